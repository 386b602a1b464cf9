/** Runs one statement and resolves with its rows. Its errors may still quote the parameters. */
export type RunSql = (text: string, values: unknown[]) => Promise<unknown[]>;

export interface PgClient {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
  /** Newer versions have it: `T` in a transaction, and `E` in one that an error has aborted. */
  readonly getTransactionStatus?: () => unknown;
  readonly host?: unknown;
  readonly port?: unknown;
  readonly database?: unknown;
  readonly user?: unknown;
}

/** For a handle with a client of pg behind it, through which a statement passes none of the library's logs and hooks. */
export interface ThroughPg {
  /** Throws or rejects if the transaction has ended. */
  readonly pgClient: () => PgClient | Promise<PgClient>;
}

/** For a handle on MySQL or MariaDB. Parameters are written `?`, and their values are base64. */
export interface OnMysql {
  readonly onMysql: RunSql;
}

/** The first two are on PostgreSQL. `undefined` if the handle belongs to another library. */
export type Recognition = RunSql | ThroughPg | OnMysql | 'other-database' | undefined;

export function hasFunctions<Shape extends object>(
  value: unknown,
  ...names: (keyof Shape)[]
): value is Shape {
  const members = Object(value) as Shape;
  return names.every((name) => typeof members[name] === 'function');
}

/** For a handle that shows by itself that it is in no transaction. */
export function refuseOutsideTransaction(handleName: string): RunSql {
  const message =
    `Cannot store a durable event in this transaction, because its handle (${handleName}) is in none. ` +
    'Pass the handle that the library gives to the work of the transaction.';
  return () => Promise.reject(new Error(message));
}

export function transactionEnded(library: string): Error {
  return new Error(
    `Cannot store a durable event in this ${library} transaction, because it has ended. ` +
      'Await the publish inside the transaction.',
  );
}

export function transactionAborted(): Error {
  const message = 'current transaction is aborted, because an earlier statement in it failed';
  return Object.assign(new Error(message), { code: '25P02' });
}
