import type { Interceptor } from './interceptor.js';
import { type DatabaseLibrary, hasMethods, type Peek, PROBE } from './database-library.js';
import { sendToSqlite } from './driver-calls.js';
import { requireMember } from './missing-member.js';
import { throughCallbacks } from './mysql-connection.js';
import {
  hasFunctions,
  type PgClient,
  type Recognition,
  type RunSql,
  transactionEnded,
} from './recogniser.js';
import { interceptRunners, standsFor, type QueryRunner as WatchedRunner } from './typeorm-query-runner.js';
import { transactionalContextOf, transactionalPackageOf } from './typeorm-transactional.js';

const WATCHED_TYPES = ['postgres', 'cockroachdb', 'mysql', 'mariadb'];
const SQLITE_TYPES = /sqlite|sqljs|capacitor|cordova|expo|nativescript|react-native/;

interface DataSource {
  readonly options?: { readonly type?: unknown };
  readonly manager?: EntityManager;
}

interface EntityManager {
  readonly queryRunner?: QueryRunner;
  /** TypeORM 1 */
  readonly dataSource?: DataSource;
  /** TypeORM 0.3 */
  readonly connection: DataSource;
}

interface QueryRunner extends WatchedRunner {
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
  clients: { packageName: 'typeorm', find, intercept },
};

function recogniseHandle(handle: unknown): Recognition {
  if (!hasFunctions<TypeOrmHandle>(handle, 'query')) return undefined;
  const dataSource = handle.createQueryRunner ? handle : (handle.dataSource ?? handle.connection);
  const driver = dataSource?.options?.type;
  if (typeof driver !== 'string') return undefined;
  const runner = handle.queryRunner ?? handle;
  const hasConnection = dataSource !== handle && hasFunctions<QueryRunner>(runner, 'connect');
  if (driver === 'mysql' || driver === 'mariadb')
    return hasConnection ? throughCallbacks(() => connectionOf(runner)) : { onMysql: throughQuery(handle) };
  if (!driver.includes('postgres')) return 'other-database';
  if (driver === 'postgres' && hasConnection) return { pgClient: () => connectionOf(runner) };
  return throughQuery(handle);
}

// TypeORM's own `query` hands the parameters to its logger and its subscribers.
async function connectionOf(runner: QueryRunner): Promise<PgClient> {
  // Checked first because `connect` would borrow a client, and again because the release can come meanwhile.
  if (runner.isReleased) throw transactionEnded('TypeORM');
  const client = await runner.connect();
  if (runner.isReleased) throw transactionEnded('TypeORM');
  return client;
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
function intercept(dataSource: DataSource, interceptor: Interceptor): void {
  transactionalPackageOf(dataSource);
  const describe = (manager: EntityManager) => {
    const { queryRunner } = manager;
    const savepointOf = queryRunner?.isTransactionActive ? queryRunner : undefined;
    return (handle: EntityManager) => {
      const context = transactionalContextOf(manager.dataSource ?? manager.connection, handle);
      const isNamedBy = (value: unknown): boolean => standsFor(handle.queryRunner!, value);
      return { handle, isNamedBy, savepointOf, context };
    };
  };
  interceptor.replaceInClass(dataSource.manager, 'transaction', interceptor.aroundCall(describe));

  // A runner takes no connection before its first query. MongoDB's is not there before the data source has connected.
  const runner = requireMember<{ createQueryRunner(mode: string): object | undefined }>(
    dataSource,
    'driver',
  ).createQueryRunner('master');
  if (!runner) return;
  const prototype = Object.getPrototypeOf(runner) as object;
  const type = String(dataSource.options?.type);
  const isSqlite = SQLITE_TYPES.test(type);
  interceptRunners(prototype, interceptor, {
    isShared: isSqlite,
    isSeenByDriver: isSqlite || WATCHED_TYPES.includes(type),
  });
  if (!isSqlite) return;
  interceptor.replace(prototype, 'query', (query, self: object, args) =>
    sendToSqlite(interceptor, self, args[0], () => query.apply(self, args)),
  );
}
