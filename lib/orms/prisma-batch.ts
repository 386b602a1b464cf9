import type { Interceptor, Method } from './interceptor.js';

/** Each request awaits it, and it lets them go when all have. */
interface Lock {
  then(onReady?: Method): unknown;
}

interface BatchedQuery {
  readonly requestTransaction?: (transaction: { readonly lock: Lock }) => unknown;
}

/**
 * Goes around `$transaction([...])`. The query extensions run before anything is sent, and are its work. The batch then
 * goes out in one piece with others of the same tick, so its events are never written through it.
 */
export function aroundBatch(
  interceptor: Interceptor,
  method: Method,
  client: unknown,
  args: unknown[],
): unknown {
  const call = args[0] as { readonly promises: readonly (BatchedQuery | undefined)[] };
  const arrivals: (() => unknown)[] = [];
  let batch: unknown;
  const work = (): Promise<unknown> =>
    new Promise((resolve, reject) => {
      const heldBack = (lock: Lock): Lock => ({
        then(onReady) {
          if (arrivals.push(() => lock.then(onReady)) === call.promises.length) resolve(undefined);
        },
      });
      const promises = call.promises.map((query) =>
        query?.requestTransaction ? withLock(query, heldBack) : query,
      );
      batch = method.call(client, { ...call, promises });
      Promise.resolve(batch).then(resolve, reject);
    });
  const open = async (prepare: (handle: undefined) => unknown): Promise<unknown> => {
    await prepare(undefined);
    for (const arrive of arrivals) arrive();
    return batch;
  };
  return interceptor.called(open, work, () => ({ cannotAbort: true }));
}

function withLock(query: BatchedQuery, replace: (lock: Lock) => Lock): BatchedQuery {
  const requestTransaction: BatchedQuery['requestTransaction'] = (transaction) =>
    query.requestTransaction!({ ...transaction, lock: replace(transaction.lock) });
  return Object.create(query, { requestTransaction: { value: requestTransaction } }) as BatchedQuery;
}
