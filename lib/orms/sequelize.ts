import type { ClientInterceptor } from './client-interceptor.js';
import { type DatabaseLibrary, hasMethods, PROBE } from './database-library.js';
import type { LibraryContext } from './opened-transaction.js';
import { type PgClient, rowsOf } from './pg.js';
import { hasFunctions, type Recognition, refuseOutsideTransaction, transactionEnded } from './recogniser.js';

interface Sequelize {
  getDialect(): string;
  readonly transaction: unknown;
  query(text: string, options: object): Promise<unknown>;
}

/** What `Sequelize.useCLS` was given. */
interface Namespace {
  run(task: () => void): unknown;
  get(key: string): unknown;
  set(key: string, value: unknown): unknown;
}

interface SequelizeTransaction {
  readonly commit: unknown;
  readonly sequelize?: unknown;
  readonly connection?: PgClient;
  readonly finished?: string;
  /** Set on a savepoint. */
  readonly parent?: SequelizeTransaction;
}

export const sequelize: DatabaseLibrary = {
  name: 'Sequelize',
  recogniseHandle,
  probe,
  clients: {
    find: (value, peek) => (hasMethods(peek, 'transaction', 'getDialect', 'define') ? value : undefined),
    intercept,
  },
};

function recogniseHandle(handle: unknown): Recognition {
  if (isSequelize(handle)) {
    if (handle.getDialect() !== 'postgres') return 'other-database';
    return refuseOutsideTransaction('the Sequelize instance');
  }
  if (!hasFunctions<SequelizeTransaction>(handle, 'commit') || !isSequelize(handle.sequelize))
    return undefined;
  if (handle.sequelize.getDialect() !== 'postgres') return 'other-database';
  const { connection } = handle;
  if (!connection) return undefined;
  // Sequelize's own `query` rewrites `$` in the SQL, may retry, and hands the parameters to its log and its hooks.
  return async (text, values) => {
    if (hasEnded(handle)) throw transactionEnded('Sequelize');
    return rowsOf(connection, text, values);
  };
}

function isSequelize(value: unknown): value is Sequelize {
  return hasFunctions<Sequelize>(value, 'getDialect', 'transaction');
}

function hasEnded({ finished, parent }: SequelizeTransaction): boolean {
  if (finished) return true;
  return parent ? hasEnded(parent) : false;
}

function probe(handle: unknown): Promise<unknown> | undefined {
  const owner = (Object(handle) as SequelizeTransaction).sequelize;
  if (!isSequelize(owner)) return undefined;
  const options = { transaction: handle, logging: false, retry: { max: 1 } };
  return owner.query(PROBE, options).catch((error: Error & { original?: Error }) => {
    throw error.original ?? error;
  });
}

function intercept(client: object, interceptor: ClientInterceptor): void {
  interceptor.transactionCall(client, 'transaction', {
    describe: () => (handle: SequelizeTransaction | undefined) => {
      const namespace = Reflect.get(client.constructor, '_cls') as Namespace | undefined;
      return { handle, savepointOf: handle?.parent, context: namespace && contextIn(namespace, handle) };
    },
  });
}

function contextIn(namespace: Namespace, handle: unknown): LibraryContext {
  return {
    leave<T>(task: () => T): T {
      if (namespace.get('transaction') !== handle) return task();
      let result!: T;
      namespace.run(() => {
        namespace.set('transaction', null);
        result = task();
      });
      return result;
    },
  };
}
