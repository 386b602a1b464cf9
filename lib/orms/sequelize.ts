import type { Interceptor } from './interceptor.js';
import { type DatabaseLibrary, hasMethods, PROBE } from './database-library.js';
import { requireMember } from './missing-member.js';
import type { LibraryContext, Moments } from './moments.js';
import { throughCallbacks, throughQuery } from './mysql-connection.js';
import { NamedSavepoints } from './named-savepoints.js';
import {
  hasFunctions,
  type PgClient,
  type Recognition,
  refuseOutsideTransaction,
  transactionEnded,
} from './recogniser.js';
import { TransactionReport } from './transaction-report.js';

const MYSQL_DIALECTS = ['mysql', 'mariadb'];

interface Sequelize {
  getDialect(): string;
  readonly transaction: unknown;
  query(text: string, options: object): Promise<unknown>;
  getQueryInterface(): object;
}

/** What `Sequelize.useCLS` was given. */
interface Namespace {
  run(task: () => void): unknown;
  get(key: string): unknown;
  set(key: string, value: unknown): unknown;
}

interface SequelizeTransaction {
  commit(): Promise<void>;
  rollback(): Promise<void>;
  readonly sequelize?: unknown;
  readonly connection?: PgClient;
  readonly finished?: string;
  readonly name?: string;
  /** Set on a savepoint. */
  readonly parent?: SequelizeTransaction;
}

export const sequelize: DatabaseLibrary = {
  name: 'Sequelize',
  recogniseHandle,
  probe,
  clients: {
    packageName: 'sequelize',
    find: (value, peek) => (hasMethods(peek, 'transaction', 'getDialect', 'define') ? value : undefined),
    intercept,
  },
};

function recogniseHandle(handle: unknown): Recognition {
  if (isSequelize(handle)) {
    const refuse = refuseOutsideTransaction('the Sequelize instance');
    if (handle.getDialect() === 'postgres') return refuse;
    return MYSQL_DIALECTS.includes(handle.getDialect()) ? { onMysql: refuse } : 'other-database';
  }
  if (!hasFunctions<SequelizeTransaction>(handle, 'commit') || !isSequelize(handle.sequelize))
    return undefined;
  const dialect = handle.sequelize.getDialect();
  if (dialect !== 'postgres' && !MYSQL_DIALECTS.includes(dialect)) return 'other-database';
  const { connection } = handle;
  if (!connection) return undefined;
  // Sequelize's own `query` rewrites `$` in the SQL, may retry, and hands the parameters to its log and its hooks.
  const connect = (): PgClient => {
    if (hasEnded(handle)) throw transactionEnded('Sequelize');
    return connection;
  };
  if (dialect === 'postgres') return { pgClient: connect };
  // The package `mariadb` resolves with the rows.
  return dialect === 'mysql' ? throughCallbacks(connect) : throughQuery((text) => connect().query(text));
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

/** Of the transactions that no driver sees. */
const unseen = new WeakMap<object, { readonly moments: Moments; readonly savepoints: NamedSavepoints }>();

function intercept(client: object, interceptor: Interceptor): void {
  if (isVersion7(client as Sequelize)) return;
  const { watcher } = interceptor;
  const { prototype } = requireMember<{ prototype: object }>(client.constructor, 'Transaction');
  // Every way to begin passes here, also a `transaction` that was bound before start-up.
  interceptor.replace(prototype, 'prepareEnvironment', (prepare, handle: SequelizeTransaction, args) =>
    watcher.opening(async (begun) => {
      const result = await prepare.apply(handle, args);
      const beginning = { handle, savepointOf: handle.parent };
      const savepoints = handle.parent && unseen.get(rootOf(handle))?.savepoints;
      if (savepoints) {
        savepoints.begin(handle.name, () => watcher.begun(beginning));
        reportRollbackTo(handle, savepoints);
      } else {
        const moments = begun(beginning);
        if (moments && !handle.parent) reportEnd(handle, moments);
      }
      return result;
    }),
  );

  const describe = () => (handle: SequelizeTransaction) => {
    const namespace = Reflect.get(client.constructor, '_cls') as Namespace | undefined;
    return { handle, savepointOf: handle.parent, context: namespace && contextIn(namespace, handle) };
  };
  interceptor.replaceInClass(client, 'transaction', interceptor.aroundCall(describe));

  // A transaction's own `commit` goes on to the user's hooks, and rejects if one throws.
  const queryInterface = (client as Sequelize).getQueryInterface();
  interceptor.replaceInClass(queryInterface, 'commitTransaction', (commit, self, args) => {
    const committing = commit.apply(self, args) as Promise<unknown>;
    const moments = unseen.get(args[0] as object)?.moments;
    return moments ? committing.then(() => moments.ended('committed')) : committing;
  });
}

function reportEnd(handle: SequelizeTransaction, moments: Moments): void {
  if (!moments.isSeenByDriver) unseen.set(handle, { moments, savepoints: new NamedSavepoints() });
  const report = new TransactionReport(moments);
  const commit = handle.commit.bind(handle);
  const rollback = handle.rollback.bind(handle);
  handle.commit = () => report.commit(commit, rollback);
  handle.rollback = () => report.rollback(rollback) as Promise<void>;
}

/**
 * Sequelize never releases a savepoint. It also gives one the name of the last that was made inside it, and then
 * rolls back only that far. So only the name tells which rows are gone.
 */
function reportRollbackTo(handle: SequelizeTransaction, savepoints: NamedSavepoints): void {
  const rollback = handle.rollback.bind(handle);
  handle.rollback = async () => {
    const { name } = handle;
    await rollback();
    await savepoints.rolledBackTo(name);
  };
}

function rootOf(handle: SequelizeTransaction): SequelizeTransaction {
  return handle.parent ? rootOf(handle.parent) : handle;
}

/** Its calls differ, so it is left to the driver. Throws if that is none of ours. */
function isVersion7(client: Sequelize): boolean {
  const version = String(Reflect.get(client.constructor, 'version'));
  if (!(Number.parseInt(version) >= 7)) return false;
  if (['postgres', 'mysql'].includes(client.getDialect())) return true;
  throw new TypeError(
    `Cannot follow Sequelize ${version} on ${client.getDialect()}, because only version 6 is known there. Set the ` +
      'option follow: [], and open the outermost transactions through EventTransactions.run().',
  );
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
