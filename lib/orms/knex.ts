import { isThenable } from '../support/promises.js';
import type { ClientInterceptor } from './client-interceptor.js';
import { type DatabaseLibrary, hasMethods, PROBE } from './database-library.js';
import { type PgClient, rowsOf } from './pg.js';
import { hasFunctions, type Recognition, refuseOutsideTransaction, transactionEnded } from './recogniser.js';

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

interface KnexTransaction {
  commit: (value?: unknown) => unknown;
  rollback: (error?: unknown) => unknown;
  readonly executionPromise: Promise<unknown>;
}

const PROMISE_METHODS = ['setIsolationLevel', 'isCompleted', 'debug', 'asCallback', 'on', 'once'];

export const knex: DatabaseLibrary = {
  name: 'Knex',
  recogniseHandle: recogniseKnex,
  probe: (handle) => (hasFunctions<KnexHandle>(handle, 'raw') ? handle.raw(PROBE) : undefined),
  clients: {
    find: (value, peek) =>
      hasMethods(peek, 'transaction', 'transactionProvider', 'raw') ? value : undefined,
    intercept,
  },
};

export function recogniseKnex(handle: unknown, library = 'Knex'): Recognition {
  if (!hasFunctions<KnexHandle>(handle, 'raw')) return undefined;
  const { client } = handle;
  if (typeof client?.dialect !== 'string') return undefined;
  if (client.dialect !== 'postgresql' || client.driverName === 'cockroachdb') return 'other-database';
  if (!handle.isTransaction) return refuseOutsideTransaction('the Knex instance');
  // Knex's own `raw` takes no `$1`, and hands the parameters to its listeners and its errors.
  return async (text, values) => {
    // In a transaction this borrows nothing: it gives the transaction's connection, even after the end.
    const connection = await client.acquireConnection();
    if (handle.isCompleted()) throw transactionEnded(library);
    return rowsOf(connection, text, values);
  };
}

function intercept(client: object, interceptor: ClientInterceptor): void {
  const savepointOf = (client as KnexHandle).isTransaction ? client : undefined;
  interceptor.transactionCall(client, 'transaction', {
    promiseMethods: PROMISE_METHODS,
    describe: () => (handle: KnexTransaction) => {
      intercept(handle, interceptor);
      return { handle, savepointOf, run: (callback) => untilEnded(handle, callback) };
    },
  });
  if (savepointOf) return;
  interceptor.handsOut(client, 'withUserParams', (copy: object) => intercept(copy, interceptor));
}

/**
 * A callback may end its transaction by hand, and must if it returns no promise. Here that only settles the work.
 * Knex then makes the same call itself, after the `BEFORE_COMMIT` listeners.
 */
async function untilEnded(handle: KnexTransaction, callback: (handle: unknown) => unknown): Promise<unknown> {
  const { commit, rollback } = handle;
  const byHand = (settle: (outcome: unknown) => void) => (outcome: unknown) => {
    settle(outcome);
    return handle.executionPromise.catch(() => {});
  };
  try {
    return await new Promise((resolve, reject) => {
      Object.assign(handle, { commit: byHand(resolve), rollback: byHand(reject) });
      const result = callback(handle);
      if (isThenable(result)) result.then(resolve, reject);
    });
  } finally {
    Object.assign(handle, { commit, rollback });
  }
}
