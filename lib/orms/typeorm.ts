import { type PgClient, rowsOf } from './pg.js';
import { hasFunctions, type Recognition, type RunSql, transactionEnded } from './recogniser.js';

interface DataSource {
  readonly options?: { readonly type?: unknown };
}

interface QueryRunner {
  readonly isReleased: boolean;
  connect(): Promise<PgClient>;
}

/** An `EntityManager`, a `QueryRunner` or a `DataSource`. */
interface TypeOrmHandle extends DataSource {
  query(text: string, values: unknown[]): Promise<unknown[]>;
  /** TypeORM 1 */
  readonly dataSource?: DataSource;
  /** TypeORM 0.3 */
  readonly connection?: DataSource;
  readonly queryRunner?: unknown;
  readonly createQueryRunner?: unknown;
}

export function recogniseTypeOrm(handle: unknown): Recognition {
  if (!hasFunctions<TypeOrmHandle>(handle, 'query')) return undefined;
  const dataSource = handle.createQueryRunner ? handle : (handle.dataSource ?? handle.connection);
  const driver = dataSource?.options?.type;
  if (typeof driver !== 'string') return undefined;
  if (!driver.includes('postgres')) return 'other-database';
  const runner = handle.queryRunner ?? handle;
  const hasPgClient = driver === 'postgres' && dataSource !== handle;
  if (hasPgClient && hasFunctions<QueryRunner>(runner, 'connect')) return throughPgClient(runner);
  return throughQuery(handle);
}

// TypeORM's own `query` hands the parameters to its logger and its subscribers.
function throughPgClient(runner: QueryRunner): RunSql {
  return async (text, values) => {
    // Checked first because `connect` would borrow a client, and again because the release can come meanwhile.
    if (runner.isReleased) throw transactionEnded('TypeORM');
    const client = await runner.connect();
    if (runner.isReleased) throw transactionEnded('TypeORM');
    return rowsOf(client, text, values);
  };
}

function throughQuery(handle: TypeOrmHandle): RunSql {
  return async (text, values) => {
    const result = await handle.query(text, values);
    // UPDATE and DELETE give [rows, count].
    return Array.isArray(result[0]) ? (result[0] as unknown[]) : result;
  };
}
