import { types } from 'node:util';
import { DONE, isThenable } from '../support/promises.js';
import type { Interceptor, Method } from './interceptor.js';
import { type DatabaseLibrary, hasMethods, PROBE } from './database-library.js';
import { sendToSqlite } from './driver-calls.js';
import { outcomeOfFailedCommit } from './failed-commit.js';
import { requireMember } from './missing-member.js';
import type { Moments } from './moments.js';
import { throughCallbacks } from './mysql-connection.js';
import {
  hasFunctions,
  type PgClient,
  type Recognition,
  refuseOutsideTransaction,
  transactionEnded,
} from './recogniser.js';
import { TransactionReport } from './transaction-report.js';

interface KnexHandle {
  raw(text: string): PromiseLike<unknown>;
  readonly isTransaction?: boolean;
  readonly client?: {
    readonly dialect?: unknown;
    readonly driverName?: unknown;
    acquireConnection(): Promise<PgClient>;
  };
  isCompleted(): boolean;
}

interface KnexTransaction extends KnexHandle {
  readonly parentTransaction?: object;
  commit: (value?: unknown) => unknown;
  rollback: (error?: unknown) => unknown;
  /** Only this shows whether a `COMMIT` has failed. */
  readonly executionPromise: Promise<unknown>;
}

export const knex: DatabaseLibrary = {
  name: 'Knex',
  recogniseHandle: recogniseKnex,
  probe: (handle) => (hasFunctions<KnexHandle>(handle, 'raw') ? handle.raw(PROBE) : undefined),
  clients: {
    packageName: 'knex',
    find: (value, peek) =>
      hasMethods(peek, 'transaction', 'transactionProvider', 'raw') ? value : undefined,
    intercept,
  },
};

export function recogniseKnex(handle: unknown, library = 'Knex'): Recognition {
  if (!hasFunctions<KnexHandle>(handle, 'raw')) return undefined;
  const { client } = handle;
  if (typeof client?.dialect !== 'string') return undefined;
  const isMysql = client.dialect === 'mysql';
  if (!isMysql && (client.dialect !== 'postgresql' || client.driverName === 'cockroachdb'))
    return 'other-database';
  if (!handle.isTransaction) {
    const refuse = refuseOutsideTransaction('the Knex instance');
    return isMysql ? { onMysql: refuse } : refuse;
  }
  // Knex's own `raw` takes no `$1`, and hands the parameters to its listeners and its errors.
  const connect = async (): Promise<PgClient> => {
    // In a transaction this borrows nothing: it gives the transaction's connection, even after the end.
    const connection = await client.acquireConnection();
    if (handle.isCompleted()) throw transactionEnded(library);
    return connection;
  };
  return isMysql ? throughCallbacks(connect) : { pgClient: connect };
}

function intercept(instance: object, interceptor: Interceptor): void {
  const client = requireMember<{ dialect?: unknown }>(instance, 'client');
  // Every way to begin ends here. The client of a transaction is of the same class.
  interceptor.replaceInClass(client, 'transaction', (begin, self, args) =>
    aroundBegin(interceptor, begin, self, args),
  );
  if (client.dialect !== 'sqlite3') return;
  interceptor.replace(Object.getPrototypeOf(client), 'query', (query, self, args) => {
    const [connection, statement] = args as [object, string | { sql?: unknown }];
    const text = typeof statement === 'string' ? statement : statement.sql;
    return sendToSqlite(interceptor, connection, text, () => query.apply(self, args));
  });
}

function aroundBegin(
  interceptor: Interceptor,
  begin: Method,
  client: unknown,
  [callback, ...rest]: unknown[],
): unknown {
  let report: TransactionReport | undefined;
  let letGo = (): Promise<void> => DONE;
  const { watcher } = interceptor;
  const call = watcher.opening((begun) => {
    const watched = (handle: KnexTransaction): unknown => {
      const moments = begun({ handle, savepointOf: handle.parentTransaction });
      const work = (): unknown => started((callback as Method)(handle));
      if (!moments) return work();
      report = reportEnd(handle, moments);
      // One that is not async may only hand the transaction out, and whoever waits for that has to continue in it.
      const mayHandOut =
        !handle.parentTransaction && !types.isAsyncFunction(callback) && watcher.seesContinuations;
      const result = mayHandOut ? work() : moments.enter(work);
      // Knex ends the transaction of a callback that returns a promise. Any other is ended by hand.
      if (result instanceof Promise) letGo = moments.hold('for a callback');
      return result;
    };
    return begin.call(client, watched, ...rest) as Promise<unknown>;
  });
  const settled = call.then((value) => value).finally(() => report?.ended().then(letGo));
  return Object.assign(call, { then: settled.then.bind(settled), catch: settled.catch.bind(settled) });
}

/** A query builder runs when it is awaited, and Objection's then calls the user's hooks. */
function started(result: unknown): unknown {
  return isThenable(result) ? Promise.resolve(result) : result;
}

function reportEnd(handle: KnexTransaction, moments: Moments): TransactionReport {
  const report = new TransactionReport(moments);
  const { commit, rollback, executionPromise } = handle;
  const sendCommit = async (value: unknown): Promise<unknown> => {
    const wasOpen = !handle.isCompleted();
    const response = await commit(value);
    if (wasOpen)
      moments.ended(await executionPromise.then(() => 'committed' as const, outcomeOfFailedCommit));
    return response;
  };
  handle.commit = (value) => {
    const committing = report.commit(() => sendCommit(value), rollback);
    // Knex's own never rejects, so not everybody awaits it. A refusal also rejects the transaction's promise.
    committing.catch(() => {});
    return committing;
  };
  handle.rollback = (error) => report.rollback(() => rollback(error));
  return report;
}
