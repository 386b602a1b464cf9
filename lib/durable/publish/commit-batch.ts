import { AsyncResource } from 'node:async_hooks';
import { describeError } from '../../support/log.js';
import { DONE, isThenable } from '../../support/promises.js';
import type { FollowedTransaction } from '../../transactions/transaction-port.js';
import type { NewDelivery } from '../store/new-delivery.js';
import { risingId } from '../store/rising-id.js';

/** The deliveries of one publish, which may have to wait for their write. `rowsToWrite` gives them their ids. */
export interface Published {
  readonly event: unknown;
  readonly rows: readonly NewDelivery[];
  /** By `performance.now()`. */
  readonly at: number;
}

/** A publish that has its place in its transaction, and whose event has not been read yet. */
export interface PendingWrite {
  finish(): Promise<void>;
  /** False if the event is stored all the same. */
  cancel(): boolean;
}

export type Reading = Published | Promise<Published>;

/** One publish in a transaction. It lets go of its publisher once the event has been read. */
class Entry {
  private state: Reading | (() => Reading);

  constructor(
    readonly origin: FollowedTransaction,
    read: () => Reading,
  ) {
    const publisherContext = new AsyncResource('DurablePublish');
    this.state = () => publisherContext.runInAsyncScope(read);
  }

  /** Only the first call reads. It does not throw, and is a promise only if it has to wait or has failed. */
  read(): Reading {
    if (typeof this.state !== 'function') return this.state;
    try {
      this.state = this.state();
    } catch (error) {
      this.state = Promise.reject(error);
    }
    return this.state;
  }
}

/**
 * The durable publishes of one transaction and its savepoints, in publish order. They are written together just before
 * the commit, when no stream holds the connection and the fate of each savepoint is known.
 */
export class CommitBatch {
  private readonly entries = new Set<Entry>();
  private isTaken = false;

  /** `read` encodes the event. It is called at the durable listeners' turn, or at the commit if that comes first. */
  add(origin: FollowedTransaction, read: () => Reading, isAwaited: boolean): PendingWrite {
    const entry = new Entry(origin, read);
    this.entries.add(entry);
    // A publisher that is told of an error may go on without its event. For any other, the rows must not.
    const withdraw = (): boolean => isAwaited && !this.isTaken && this.entries.delete(entry);
    return {
      finish() {
        const reading = entry.read();
        if (!isThenable(reading)) return DONE;
        return reading.then(
          () => {},
          (error: unknown) => {
            withdraw();
            throw error;
          },
        );
      },
      cancel() {
        if (withdraw()) return true;
        // Read now, before the publisher can change it. An error is for the commit.
        Promise.resolve(entry.read()).catch(() => {});
        return false;
      },
    };
  }

  /** What is to be stored. Rejects if an event cannot be, and its publisher has not been told. */
  async take(): Promise<Published[]> {
    this.isTaken = true;
    const batch: Published[] = [];
    try {
      for (const entry of this.entries) {
        if (entry.origin.isRolledBack) continue;
        const reading = entry.read();
        batch.push(isThenable(reading) ? await reading : reading);
      }
    } catch (cause) {
      const reason = describeError(cause).message;
      throw new Error(`The transaction is rolled back, because it would lose a durable event: ${reason}`, {
        cause,
      });
    }
    this.entries.clear();
    return batch.filter(({ rows }) => rows.length > 0);
  }

  /** For a transaction that has ended already. The publisher of an event that cannot be stored has been told. */
  async takeStorable(): Promise<Published[]> {
    const reads = [...this.entries]
      .filter(({ origin }) => !origin.isRolledBack)
      .map(async (entry) => entry.read());
    const results = await Promise.allSettled(reads);
    return results.flatMap((result) =>
      result.status === 'fulfilled' && result.value.rows.length > 0 ? result.value : [],
    );
  }
}

/**
 * As of now: a delay has run since the publish, and the ids give the order among rows that are written in one instant.
 * A submitted delivery keeps its id, which somebody has already.
 */
export function* rowsToWrite(batch: readonly Published[]): Generator<NewDelivery> {
  for (const { rows, at } of batch) {
    const seconds = (performance.now() - at) / 1000;
    for (const row of rows)
      yield { ...row, id: row.isSubmitted ? row.id : risingId(), plan: withDelayLess(row.plan, seconds) };
  }
}

export function listenersIn(batch: readonly Published[]): string[] {
  const listenerIds = new Set<string>();
  for (const { rows } of batch) for (const { listenerId } of rows) listenerIds.add(listenerId);
  return [...listenerIds];
}

function withDelayLess(plan: NewDelivery['plan'], seconds: number): NewDelivery['plan'] {
  return plan?.delaySeconds ? { ...plan, delaySeconds: Math.max(0, plan.delaySeconds - seconds) } : plan;
}
