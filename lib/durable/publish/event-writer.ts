import { createHash } from 'node:crypto';
import type { PluginHost } from '../../context/plugin-host.js';
import { prototypeOf } from '../../events/event-type.js';
import type { Publication } from '../../events/publication.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { classNameOf, describeError, logWarning } from '../../support/log.js';
import { entryOf } from '../../support/maps.js';
import { DONE, isThenable } from '../../support/promises.js';
import { chainOf, classOf } from '../../support/reflection.js';
import type { TransactionPlugin } from '../../transactions/transaction-plugin.js';
import type { CapturedContext, ContextCarrier } from '../propagation/context-carrier.js';
import { DurableListener } from '../durable-listener.js';
import type { JobData, Outbox, OutboxRow } from '../store/event-store.js';
import { nextJobId } from './job-id.js';
import { forJsonb } from '../store/jsonb-text.js';
import type { RemoteListener } from '../cluster/remote-listeners.js';

export type Recipient = DurableListener | RemoteListener;

export interface WriterParts {
  readonly host: PluginHost;
  readonly transactions: TransactionPlugin;
  readonly serializer: EventSerializer;
  readonly carrier: ContextCarrier;
  readonly outbox: Outbox;
  /** Called when rows for these listeners have been committed. */
  readonly onStored: (listenerIds: string[]) => void;
}

/** Stores one publish for all its durable listeners with one write, in the publisher's transaction if it can. */
export class EventWriter {
  private hasWarnedOfUnfollowed = false;

  constructor(private readonly parts: WriterParts) {}

  async write(
    recipients: readonly Recipient[],
    event: object,
    publication: Publication,
    context: CapturedContext,
  ): Promise<void> {
    const wanting: Recipient[] = [];
    for (const recipient of recipients) {
      const answer = recipient instanceof DurableListener ? recipient.wants(event, publication) : true;
      // No needless await: the event must be read, and its write queued, before the publisher goes on.
      if (isThenable(answer) ? await answer : answer) wanting.push(recipient);
    }
    if (wanting.length > 0) await this.store(this.rowsFor(wanting, event, publication, context), publication);
  }

  private rowsFor(
    recipients: readonly Recipient[],
    event: object,
    publication: Publication,
    context: CapturedContext,
  ): OutboxRow[] {
    const { serializer, carrier } = this.parts;
    const types = recipients.flatMap((each) =>
      each instanceof DurableListener ? each.listener.types : prototypeOf(event).constructor,
    );
    const data = carrier.write(serializer.write(event, types), context);
    const key = publication.options?.idempotencyKey;
    const idempotencyHash =
      key &&
      createHash('sha256')
        .update(JSON.stringify([data.event, key]))
        .digest('base64url');
    return recipients.map((recipient) => {
      const isLocal = recipient instanceof DurableListener;
      return {
        listenerId: recipient.id,
        id: nextJobId(),
        data: isLocal ? data : unfiltered(data, recipient, publication),
        plan: isLocal ? recipient.planFor(event) : undefined,
        idempotencyHash,
      };
    });
  }

  private store(rows: OutboxRow[], publication: Publication): Promise<void> {
    const { outbox, transactions, onStored } = this.parts;
    const captured = transactions.transactionOf(publication);
    if (!captured) return this.storeNow(rows);
    if (!captured.transaction) return this.storeThroughUnfollowed(captured.handle, rows, publication);

    const transaction = captured.transaction.successor;
    if (!transaction.isOpen) return this.storeAfterCommit(rows, publication);
    return transaction.join(async () => {
      const joined = await outbox.join(transaction.handle, transaction);
      if (!joined) return this.storeAfterCommit(rows, publication);
      await joined.append(rows);
      const ids = idsOf(rows);
      return transactions.afterCommit(publication, ids.join(', '), () => {
        onStored(ids);
        return DONE;
      });
    });
  }

  private async storeNow(rows: readonly OutboxRow[]): Promise<void> {
    await this.parts.outbox.append(rows);
    this.parts.onStored(idsOf(rows));
  }

  private storeAfterCommit(rows: readonly OutboxRow[], publication: Publication): Promise<void> {
    const { host, transactions } = this.parts;
    const publishedAt = performance.now();
    return transactions.afterCommit(publication, idsOf(rows).join(', '), async () => {
      try {
        await this.storeNow(rows.map((row) => withDelayLess(row, (performance.now() - publishedAt) / 1000)));
      } catch (cause) {
        const message = `The transaction committed, but the event could not be stored: ${describeError(cause).message}`;
        const error = new Error(`${message}. Publish it again.`, { cause });
        for (const id of idsOf(rows)) await host.reportError(error, publication.bare, id);
      }
    });
  }

  // Nothing tells us of its commit, so workers find the rows by polling.
  private async storeThroughUnfollowed(
    handle: unknown,
    rows: OutboxRow[],
    { bare }: Publication,
  ): Promise<void> {
    const joined = await this.parts.outbox.join(handle, undefined);
    if (joined) return joined.append(rows);
    if (!this.hasWarnedOfUnfollowed) {
      logWarning(
        `${classNameOf(bare)} is stored at once for ${idsOf(rows).join(', ')}, and a rollback will not take it back, ` +
          "because its transaction is not on the store's database. Keep the store in that database, or open the " +
          'transaction through EventTransactions.run(). This is logged once.',
      );
    }
    this.hasWarnedOfUnfollowed = true;
    return this.storeNow(rows);
  }
}

function idsOf(rows: readonly OutboxRow[]): string[] {
  return rows.map(({ listenerId }) => listenerId);
}

const sourceClasses = new WeakMap<object, string[]>();

// A reader of format 1 would not apply the filters.
function unfiltered(data: JobData, remote: RemoteListener, { bare, wrapped }: Publication): JobData {
  const source = prototypeOf(wrapped.source);
  const names = entryOf(sourceClasses, source, () =>
    chainOf(source).map((link) => forJsonb(String(classOf([link])?.name))),
  );
  const heardAs = forJsonb(remote.heardAs(prototypeOf(bare).constructor) ?? data.event);
  const v = remote.listenerVersions.some(({ hasFilters }) => hasFilters) ? 2 : data.v;
  return { ...data, v, unfiltered: { sourceClasses: names, heardAs } };
}

function withDelayLess(row: OutboxRow, seconds: number): OutboxRow {
  if (!row.plan?.delaySeconds) return row;
  return { ...row, plan: { ...row.plan, delaySeconds: Math.max(0, row.plan.delaySeconds - seconds) } };
}
