import { inDoubt, type NewDelivery } from '../../durable/store/new-delivery.js';
import type { Hold, Outbox, StoreTransaction } from '../../durable/store/outbox.js';
import { DONE } from '../../support/promises.js';
import type { FollowedTransaction } from '../../transactions/transaction-port.js';
import type { MemoryState } from './memory-state.js';

/** Takes part in any followed transaction, as if that were on the store's database. */
export class MemoryOutbox implements Outbox {
  /** The records of open transactions, by delivery id. */
  private readonly marking = new Map<string, { readonly by: object; readonly ended: Promise<void> }>();

  constructor(private readonly state: MemoryState) {}

  append(rows: readonly NewDelivery[]): Promise<void> {
    this.state.add(rows);
    return DONE;
  }

  join(_handle: unknown, followed: FollowedTransaction | undefined): Promise<StoreTransaction | undefined> {
    return Promise.resolve(
      followed && { markHandled: (deliveryId) => this.markHandled(followed, deliveryId) },
    );
  }

  hold(rows: readonly NewDelivery[]): Hold {
    return {
      stored: DONE,
      settle: (outcome) =>
        outcome === 'rolled back' ? DONE : this.append(outcome === 'unknown' ? rows.map(inDoubt) : rows),
    };
  }

  private async markHandled(transaction: FollowedTransaction, id: string): Promise<boolean> {
    for (let other = this.marking.get(id); other; other = this.marking.get(id)) {
      if (other.by === transaction.root) return false;
      await other.ended;
    }
    if (this.state.handled.has(id)) return false;
    const ended = new Promise<void>((resolve) => {
      void transaction.whenEnded((outcome) => {
        if (outcome === 'committed') this.state.handled.add(id);
        this.marking.delete(id);
        resolve();
        return DONE;
      });
    });
    this.marking.set(id, { by: transaction.root, ended });
    return true;
  }
}
