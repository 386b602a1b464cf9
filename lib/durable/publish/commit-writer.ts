import type { PluginHost } from '../../context/plugin-host.js';
import type { Outcome } from '../../orms/moments.js';
import { describeError, logError } from '../../support/log.js';
import { andThen, attempt, DONE } from '../../support/promises.js';
import type { FollowedTransaction } from '../../transactions/transaction-port.js';
import { inDoubt, listenersOf } from '../store/new-delivery.js';
import type { Hold } from '../store/holds.js';
import type { Outbox } from '../store/outbox.js';
import { CommitBatch, listenersIn, type Published, rowsToWrite } from './commit-batch.js';

export interface CommitParts {
  readonly host: PluginHost;
  readonly outbox: Outbox;
  /** Called when rows for these listeners have been committed. */
  readonly onStored: (listenerIds: string[]) => void;
}

/** Gives the deliveries of a transaction its fate: they are written through it, or are on hold until it has ended. */
export class CommitWriter {
  private readonly batches = new WeakMap<FollowedTransaction, CommitBatch>();

  constructor(private readonly parts: CommitParts) {}

  /** For a transaction that is open. */
  batchOf({ root }: FollowedTransaction): CommitBatch {
    const existing = this.batches.get(root);
    if (existing) return existing;
    const batch = new CommitBatch();
    this.batches.set(root, batch);
    let writing: Promise<Written> | undefined;
    let written: Written | undefined;
    root.writeLast(async () => {
      writing = this.write(root, batch);
      written = await writing;
      if (written.hold) await written.hold.stored;
      return !written.hold && written.listenerIds.length > 0;
    });
    void this.whenEnded(root, (outcome) => {
      if (written) return this.settle(written, outcome);
      if (writing) return writing.then((late) => this.settle(late, outcome), ignore);
      // It has ended with no moment for us, as a synchronous driver's does.
      if (outcome === 'rolled back') return DONE;
      return batch.takeStorable().then((published) => this.storeAfterwards(published, outcome));
    });
    return batch;
  }

  /** For a publish that has reached its durable listeners after the commit began, as one that was held at start-up. */
  storeLate(transaction: FollowedTransaction, published: Published): Promise<void> {
    return this.whenEnded(transaction, (outcome) =>
      outcome === 'rolled back' ? DONE : this.storeAfterwards([published], outcome),
    );
  }

  private async write(root: FollowedTransaction, batch: CommitBatch): Promise<Written> {
    const { outbox } = this.parts;
    const published = await batch.take();
    if (published.length === 0) return NOTHING;
    const joined = await outbox.join(root.handle, root);
    const listenerIds = listenersIn(published);
    if (!joined?.append) return { listenerIds, hold: outbox.hold(rowsToWrite(published)) };
    await joined.append(rowsToWrite(published), true);
    return { listenerIds };
  }

  private settle({ listenerIds, hold }: Written, outcome: Outcome): Promise<void> {
    const settling = hold ? hold.stored.catch(ignore).then(() => hold.settle(outcome)) : DONE;
    return andThen(settling, () => {
      if (outcome !== 'rolled back' && listenerIds.length > 0) this.parts.onStored(listenerIds);
      return DONE;
    });
  }

  // Each by itself, so that one which the database refuses does not take the others with it.
  private async storeAfterwards(batch: readonly Published[], outcome: Outcome): Promise<void> {
    const { host, outbox, onStored } = this.parts;
    const storing = batch.map(async (published) => {
      const rows = [...rowsToWrite([published])];
      try {
        await outbox.append(outcome === 'unknown' ? rows.map(inDoubt) : rows);
        onStored(listenersOf(rows));
      } catch (cause) {
        const message = `The transaction committed, but the event could not be stored: ${describeError(cause).message}`;
        const error = new Error(`${message}. Publish it again.`, { cause });
        for (const id of listenersOf(rows)) await host.reportError(error, published.event, id);
      }
    });
    await Promise.all(storing);
  }

  /** Shutdown waits for the transaction. The result waits for `task` only if that has ended already. */
  private whenEnded(
    transaction: FollowedTransaction,
    task: (outcome: Outcome) => Promise<void>,
  ): Promise<void> {
    const end = this.parts.host.beginWork(() => 'a transaction with durable events');
    return transaction.whenEnded((outcome) => {
      const settling = attempt(() => task(outcome));
      if (settling !== DONE) return settling.catch(reportUnsettled).finally(end);
      end();
      return DONE;
    });
  }
}

interface Written {
  readonly listenerIds: string[];
  readonly hold?: Hold;
}

const NOTHING: Written = { listenerIds: [] };

function ignore(): void {}

function reportUnsettled(error: unknown): void {
  logError(
    'A transaction has ended, and the store could not be told. Those of its deliveries that are on hold will be settled later',
    error,
  );
}
