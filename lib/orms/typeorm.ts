import type { ClientInterceptor } from './client-interceptor.js';
import { type DatabaseLibrary, hasMethods, type Peek, PROBE } from './database-library.js';
import { type PgClient, rowsOf } from './pg.js';
import { hasFunctions, type Recognition, type RunSql, transactionEnded } from './recogniser.js';
import { transactionalContextOf } from './typeorm-transactional.js';

interface DataSource {
  readonly options?: { readonly type?: unknown };
  readonly manager?: EntityManager;
}

interface EntityManager {
  readonly queryRunner?: QueryRunner;
}

interface QueryRunner {
  readonly manager: EntityManager;
  readonly isTransactionActive: boolean;
  readonly isReleased: boolean;
  connect(): Promise<PgClient>;
}

/** An `EntityManager`, a `QueryRunner` or a `DataSource`. */
interface TypeOrmHandle extends DataSource {
  query(text: string, values?: unknown[]): Promise<unknown[]>;
  /** TypeORM 1 */
  readonly dataSource?: DataSource;
  /** TypeORM 0.3 */
  readonly connection?: DataSource;
  readonly queryRunner?: unknown;
  readonly createQueryRunner?: unknown;
}

export const typeOrm: DatabaseLibrary = {
  name: 'TypeORM',
  recogniseHandle,
  probe,
  clients: { find, intercept },
};

function recogniseHandle(handle: unknown): Recognition {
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

function probe(handle: unknown): Promise<unknown> | undefined {
  if (!hasFunctions<TypeOrmHandle>(handle, 'query')) return undefined;
  return (handle.dataSource ?? handle.connection)?.options ? handle.query(PROBE) : undefined;
}

function find(value: object, peek: Peek): object | undefined {
  if (hasMethods(peek, 'transaction', 'createEntityManager', 'createQueryRunner')) return value;
  if (!hasMethods(peek, 'transaction', 'withRepository', 'getTreeRepository')) return undefined;
  return peek('dataSource') ?? peek('connection') ?? value;
}

// The data source's own `transaction` calls its manager's, also after typeorm-transactional has replaced it.
function intercept(dataSource: DataSource, interceptor: ClientInterceptor): void {
  const describe = ({ queryRunner }: EntityManager) => {
    const savepointOf = queryRunner?.isTransactionActive ? queryRunner.manager : undefined;
    return (handle: unknown) => ({
      handle,
      savepointOf,
      context: transactionalContextOf(dataSource, handle),
    });
  };
  const call = { describe };
  const interceptManager = (manager: EntityManager): void =>
    interceptor.transactionCall(manager, 'transaction', call);
  if (dataSource.manager) interceptManager(dataSource.manager);
  interceptor.handsOut(dataSource, 'createEntityManager', interceptManager);
}
