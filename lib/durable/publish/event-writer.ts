import { labelOf } from '../../events/named-event.js';
import type { Publication } from '../../events/publication.js';
import { classNameOf } from '../../support/log.js';
import { DONE, isThenable } from '../../support/promises.js';
import type { FollowedTransaction, TransactionPort } from '../../transactions/transaction-port.js';
import type { CapturedContext } from '../propagation/context-carrier.js';
import { listenersOf } from '../store/new-delivery.js';
import { type PendingWrite, type Published, type Reading, rowsToWrite } from './commit-batch.js';
import { type CommitParts, CommitWriter } from './commit-writer.js';
import type { Recipient, DeliveryMaker } from './delivery-maker.js';
import { isUnawaited, UnawaitedWrites } from './unawaited-writes.js';

export interface WriterParts extends CommitParts {
  readonly transactions: TransactionPort;
  readonly deliveryMaker: DeliveryMaker;
}

const REFUSED: PendingWrite = { finish: () => DONE, cancel: () => false };

/** Stores one publish for all its durable listeners with one write, in the publisher's transaction if it can. */
export class EventWriter {
  private readonly commits: CommitWriter;
  private readonly storeFailures = new WeakSet<object>();
  private readonly unawaited: UnawaitedWrites;

  constructor(private readonly parts: WriterParts) {
    this.commits = new CommitWriter(parts);
    this.unawaited = new UnawaitedWrites(parts.host);
  }

  begin(recipients: readonly Recipient[], publication: Publication, context: CapturedContext): PendingWrite {
    const transaction = this.parts.transactions.transactionOf(publication);
    if (transaction?.root.isOpen) {
      const read = (): Reading => this.read(recipients, publication, context);
      return this.commits.batchOf(transaction).add(transaction, read, !isUnawaited(publication));
    }
    if (!transaction && this.unawaited.refuses(recipients, publication)) return REFUSED;
    const finish = async (): Promise<void> => {
      const reading = this.read(recipients, publication, context);
      // No needless await: the event must be read, and its write queued, before the publisher goes on.
      const published = isThenable(reading) ? await reading : reading;
      if (published.rows.length === 0) return;
      await (transaction ? this.storeIn(transaction, published) : this.store(published, publication));
    };
    return { finish, cancel: () => true };
  }

  isStoreFailure(error: unknown): boolean {
    return this.storeFailures.has(Object(error) as object);
  }

  /** Stays on the caller's stack unless a condition returns a promise. */
  private read(
    recipients: readonly Recipient[],
    publication: Publication,
    context: CapturedContext,
  ): Reading {
    const at = performance.now();
    const encode = (answers: readonly unknown[]): Published => {
      const wanting = recipients.filter((_, index) => answers[index]);
      const rows =
        wanting.length > 0 ? this.parts.deliveryMaker.deliveriesFor(wanting, publication, context) : [];
      return { event: publication.bare, rows, at };
    };
    const answers: unknown[] = [];
    const askRest = (): Reading => {
      while (answers.length < recipients.length) {
        const answer = recipients[answers.length]!.wants(publication);
        if (isThenable(answer))
          return Promise.resolve(answer)
            .then((yes) => answers.push(yes))
            .then(askRest);
        answers.push(answer);
      }
      return encode(answers);
    };
    return askRest();
  }

  private storeIn(transaction: FollowedTransaction, published: Published): Promise<void> {
    if (!transaction.root.isOpen) return this.commits.storeLate(transaction, published);
    return this.commits
      .batchOf(transaction)
      .add(transaction, () => published, true)
      .finish();
  }

  private store(published: Published, publication: Publication): Promise<void> {
    const handle = this.parts.transactions.unknownHandleOf(publication);
    if (handle) return this.storeByHandle(handle, published);
    return this.unawaited.admit(published.rows, publication, () => this.storeNow(published));
  }

  private async storeNow(published: Published): Promise<void> {
    const rows = [...rowsToWrite([published])];
    try {
      await this.parts.outbox.append(rows);
    } catch (error) {
      this.storeFailures.add(Object(error) as object);
      throw error;
    }
    this.parts.onStored(listenersOf(rows));
  }

  private async storeByHandle(handle: unknown, published: Published): Promise<void> {
    const found = await this.parts.transactions.identify(handle);
    if (typeof found === 'object') return this.storeIn(found, published);
    if (found === 'no transaction') return this.storeNow(published);
    // Nothing tells us of its commit, so workers find the rows by polling.
    const joined = await this.parts.outbox.join(handle, undefined);
    if (joined?.append) return joined.append(rowsToWrite([published]));
    throw new Error(
      `Cannot store ${labelOf(published.event)} with the transaction of this ${classNameOf(handle)}, because that is ` +
        'not on the store\'s database and we do not see how it ends. Put its client in the option "follow", or use ' +
        'EventTransactions.run(). For no transaction, pass null.',
    );
  }
}
