import type { PluginHost } from '../core/plugin.js';
import type { Publication } from '../events/publication.js';
import { filtered } from '../listeners/listener-filters.js';
import type { Listener } from '../listeners/listener.js';
import { describeError } from '../support/log.js';
import type { TransactionPlugin } from '../transactions/transaction-plugin.js';
import type { DurableListener } from './durable.listener.js';
import type { OpenStore } from './open-store.js';

/** The listener that takes a durable one's place in the multicaster: it stores a job for each event. */
export function storingListener(
  durable: DurableListener,
  host: PluginHost,
  transactions: TransactionPlugin,
  opened: () => OpenStore | undefined,
): Listener {
  const { listener } = durable;

  const invoke = async (event: unknown, publication: Publication): Promise<void> => {
    const { store, codec, connector } = opened() ?? notOpen(listener);
    // Made now, so that later changes to the event are not stored, and a bad event can still reject the publish.
    const job = durable.jobFor(event as object, codec);
    const followed = transactions.transactionOf(publication)?.transaction;
    if (!followed) return store.send(job);

    const reportLoss = (cause: unknown): Promise<void> => {
      const message = `The transaction committed, but the event could not be stored: ${describeError(cause).message}`;
      const error = new Error(`${message}. Publish it again.`, { cause });
      return host.reportError(error, event, listener.id);
    };
    const afterCommit = (): Promise<void> =>
      transactions.afterCommit(publication, listener.id, () => store.send(job).catch(reportLoss));
    const transaction = followed.successor;
    if (!transaction.isOpen) return afterCommit();
    return transaction.join(async () => {
      const db = await connector.executorFor(transaction);
      await (db ? store.send(job, db) : afterCommit());
    });
  };

  // The filters apply at the publish: the source is not stored, and an event that they pass over needs no job.
  return filtered({ ...listener, invoke, defers: true, errorsReachPublisher: true });
}

function notOpen({ id }: Listener): never {
  throw new Error(
    `${id}: the store is not open before the app is refreshed. Use publishEvent, which waits for that.`,
  );
}
