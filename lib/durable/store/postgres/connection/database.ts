/** A PostgreSQL server or the embedded database. */
export interface Database {
  /** With no `values`, the text may hold several statements. */
  query<Row>(text: string, values?: readonly unknown[], timeoutMs?: number): Promise<Row[]>;
  /** Only the embedded database has somebody to tell: a process that waits for its folder. */
  announceClosing?(): void;
  close(): Promise<void>;
}

/** A database, and the place of the store in it. */
export interface Connected {
  readonly database: Database;
  /** Quoted. */
  readonly schema: string;
  readonly timeoutMs: number;
}

export class UnconfirmedCommitError extends Error {
  constructor() {
    super(
      'The synchronous standby of the database of durable events has not confirmed a commit, so a failover may ' +
        'lose it. Bring the standby back, or take it out of synchronous_standby_names.',
    );
  }
}

export function sqlStateOf(error: unknown): string {
  const { code } = Object(error) as { code?: unknown };
  return typeof code === 'string' ? code : '';
}

/** A database that is not in UTF8 works until it is given a character that its encoding lacks. */
export function withEncodingAdvice(error: unknown): unknown {
  if (sqlStateOf(error) !== '22P05') return error;
  const message =
    `The encoding of the database of durable events lacks a character: ${(error as Error).message}. ` +
    "Keep the store in a database that was created with ENCODING 'UTF8'.";
  return Object.assign(new Error(message), { code: '22P05' });
}
