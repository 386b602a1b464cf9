import type { Delivery } from '../../listeners/durable-options.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import {
  aBoolean,
  aName,
  aWholeNumber,
  checkOptions,
  checkValue,
  type Rule,
} from '../../support/check-options.js';
import type { TransactionPlugin } from '../../transactions/transaction-plugin.js';
import { listenerIdOf } from '../worker/attempt.js';
import type { DurableListener } from '../durable-listener.js';
import {
  type Counts,
  EventPublications,
  type FailedPublication,
  type FailedQuery,
  type PublicationCounts,
  type Selection,
} from '../event-publications.js';
import type { EventStore, JobFilter } from '../store/event-store.js';

export const anId: Rule = {
  expected: 'the id of a failed event',
  test: (value) => typeof value === 'string' && /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i.test(value),
};
export const NO_COUNTS: Counts = { pending: 0, active: 0, failed: 0, oldestPendingSeconds: 0 };

/** Checks what users ask of the store, and reads the events in its answers. */
export class StoredPublications extends EventPublications {
  constructor(
    private readonly open: () => Promise<EventStore>,
    private readonly listeners: ReadonlyMap<string, DurableListener>,
    private readonly serializer: EventSerializer,
    private readonly transactions: TransactionPlugin,
  ) {
    super();
  }

  async counts(): Promise<PublicationCounts> {
    const rows = await (await this.open()).admin.counts();
    const byId = new Map(rows.map((row) => [row.listenerId, row]));
    const listeners = [...new Set([...this.listeners.keys(), ...byId.keys()])].map((listenerId) => ({
      listenerId,
      registered: this.listeners.has(listenerId),
      ...addCounts(NO_COUNTS, byId.get(listenerId) ?? NO_COUNTS),
    }));
    return { ...rows.reduce(addCounts, NO_COUNTS), listeners };
  }

  async failed(query: FailedQuery = {}): Promise<FailedPublication[]> {
    checkOptions('failed()', query, { listenerId: aName, limit: aWholeNumber(1, 10_000), after: anId });
    const jobs = await (await this.open()).admin.failed({ ...query, limit: query.limit ?? 100 });
    return jobs.map(({ data, ...failure }) => {
      const types = this.listeners.get(failure.listenerId)?.listener.types;
      try {
        return { ...failure, event: types && this.serializer.read(data, types) };
      } catch {
        return failure; // Its `error` says why.
      }
    });
  }

  async resubmit(selection: Selection): Promise<number> {
    const filter = filterFor('resubmit()', selection, {});
    return (await this.open()).admin.resubmit(filter);
  }

  async discard(selection: Selection): Promise<number> {
    const filter = filterFor('discard()', selection, { pending: aBoolean });
    return (await this.open()).admin.discard(filter);
  }

  override async markHandled(delivery: Delivery): Promise<boolean> {
    if (!aName.test(delivery?.id)) {
      throw new TypeError(
        'markHandled(): pass the delivery, which is the second argument of a durable listener.',
      );
    }
    const transaction = this.transactions.current();
    if (!transaction) {
      throw new Error(
        'markHandled(): no transaction is open, so the record would not commit with your writes. Call it inside ' +
          'EventTransactions.run(), or inside @Transactional() with withTransactionEvents().',
      );
    }
    let isFirst = false;
    await transaction.join(async () => {
      const joined = await (await this.open()).outbox.join(transaction.handle, transaction);
      if (!joined) {
        throw new Error(
          "markHandled(): the open transaction is not on the store's database, so the record would not commit with " +
            'your writes. Give DurableEventsModule the connectionString of that database.',
        );
      }
      isFirst = await joined.markHandled(delivery.id, listenerIdOf(delivery));
    });
    // Records outlive their jobs by the longest timeout, so an attempt that is past its own cannot trust their absence.
    if (isFirst) delivery.signal?.throwIfAborted();
    return isFirst;
  }
}

function filterFor(place: string, selection: Selection, moreRules: Record<string, Rule>): JobFilter {
  if (typeof selection === 'string' || Array.isArray(selection)) {
    const ids = [selection].flat() as string[];
    for (const id of ids) checkValue(place, 'id', id, anId);
    return { ids };
  }
  checkOptions(place, selection, { listenerId: aName, ...moreRules });
  const { listenerId, pending = false } = selection as { listenerId: string; pending?: boolean };
  checkValue(place, 'listenerId', listenerId, aName);
  return { listenerId, pending };
}

export function addCounts(a: Counts, b: Counts): Counts {
  return {
    pending: a.pending + b.pending,
    active: a.active + b.active,
    failed: a.failed + b.failed,
    oldestPendingSeconds: Math.max(a.oldestPendingSeconds, b.oldestPendingSeconds),
  };
}
