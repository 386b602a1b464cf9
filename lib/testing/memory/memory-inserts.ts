import type { NewRows } from '../../durable/store/driver/delivery-row.js';
import type { Inserts, JoinedTransaction } from '../../durable/store/driver/driver.js';
import { DONE } from '../../support/promises.js';
import type { FollowedTransaction } from '../../transactions/transaction-port.js';
import type { MemoryTables } from './memory-tables.js';

const HOUR_MS = 3_600_000;

/** Takes part in any followed transaction, as if that were on the store's database. */
export class MemoryInserts implements Inserts {
  /** The records of open transactions, by delivery id. */
  private readonly marking = new Map<string, { readonly by: object; readonly ended: Promise<void> }>();

  constructor(private readonly tables: MemoryTables) {}

  insert(rows: NewRows): Promise<void> {
    this.tables.deliveries.insert(rows, this.tables.now());
    return DONE;
  }

  join(_handle: unknown, followed: FollowedTransaction | undefined): Promise<JoinedTransaction | undefined> {
    return Promise.resolve(
      followed && { markHandled: (id, listener) => this.markHandled(followed, id, listener) },
    );
  }

  private async markHandled(
    transaction: FollowedTransaction,
    id: string,
    listener: string | null,
  ): Promise<boolean> {
    const { records, now } = this.tables;
    for (let other = this.marking.get(id); other; other = this.marking.get(id)) {
      if (other.by === transaction.root) return false;
      await other.ended;
    }
    if (records.select('handled', { id }).length > 0) return false;
    const ended = new Promise<void>((resolve) => {
      void transaction.whenEnded((outcome) => {
        if (outcome === 'committed')
          records.store('handled', { id, listener, jobIsGone: false, checkAt: now() + HOUR_MS });
        this.marking.delete(id);
        resolve();
        return DONE;
      });
    });
    this.marking.set(id, { by: transaction.root, ended });
    return true;
  }
}
