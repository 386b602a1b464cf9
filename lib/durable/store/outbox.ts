import type { Outcome } from '../../orms/moments.js';
import type { FollowedTransaction } from '../../transactions/transaction-port.js';
import type { NewDelivery } from './new-delivery.js';

/** The store, as seen from inside a caller's transaction. */
export interface StoreTransaction {
  /** Writes through the transaction. A store that cannot has the deliveries put on hold. */
  readonly append?: (rows: readonly NewDelivery[]) => Promise<void>;
  /** False if a committed transaction has recorded the delivery before. */
  markHandled(deliveryId: string, listenerId: string | undefined): Promise<boolean>;
}

/** The deliveries of a transaction that cannot write to the store. They keep their places in their keys, and do not run. */
export interface Hold {
  /** Resolves when all are stored. */
  readonly stored: Promise<void>;
  /**
   * Releases them after a commit, and deletes them after a rollback. With an unknown outcome they are released in doubt,
   * as they are if this process ends first. If it rejects, the store goes on trying.
   */
  settle(outcome: Outcome): Promise<void>;
}

export interface Outbox {
  /** Stores all the rows or none, after those of earlier calls. */
  append(rows: readonly NewDelivery[]): Promise<void>;
  /** Nothing if the handle is on another database. `followed` is missing for a transaction that we do not follow. */
  join(handle: unknown, followed: FollowedTransaction | undefined): Promise<StoreTransaction | undefined>;
  hold(rows: readonly NewDelivery[]): Hold;
}
