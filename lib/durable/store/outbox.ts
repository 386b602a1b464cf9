import type { FollowedTransaction } from '../../transactions/transaction-port.js';
import type { NewRows } from './driver/delivery-row.js';
import type { JoinedTransaction } from './driver/driver.js';
import { type Hold, Holds } from './holds.js';
import { escapeListenerId } from './listener-id.js';
import type { NewDelivery } from './new-delivery.js';
import { newRowsOf } from './rules/new-rows.js';
import type { StoreContext } from './store-context.js';
import { WriteBatcher } from './write-batcher.js';

/** Of one statement. */
const MOST_DELIVERIES = 1000;
const MOST_CHARACTERS = 2_000_000;

/** The store, as seen from inside a caller's transaction. */
export interface StoreTransaction {
  /**
   * Writes through the transaction. A store that cannot has the deliveries put on hold. `isLast` says that nothing but
   * the commit follows.
   */
  readonly append?: (deliveries: Iterable<NewDelivery>, isLast?: boolean) => Promise<void>;
  /** False if a committed transaction has recorded the delivery before. */
  markHandled(deliveryId: string, listenerId: string | undefined): Promise<boolean>;
}

/** Writes new deliveries: on the store's own connections, in a caller's transaction, or on hold. */
export class Outbox {
  private readonly batcher: WriteBatcher<NewRows>;
  private readonly holds: Holds;

  /** `whenRegistered` never rejects. An `everyInstance` listener that has just been added must get what is published next. */
  constructor(
    private readonly context: StoreContext,
    private readonly whenRegistered: () => Promise<void>,
    timeoutMs: number,
  ) {
    const store = (items: NewRows[], timeLeftMs: number): Promise<void> =>
      context.driver.inserts.insert(together(items), timeLeftMs);
    this.batcher = new WriteBatcher({ whenReady: whenRegistered, store }, timeoutMs);
    this.holds = new Holds(context, whenRegistered);
  }

  /** Stores all the deliveries or none, after those of earlier calls. */
  append(deliveries: readonly NewDelivery[]): Promise<void> {
    const rows = newRowsOf(this.context.skipsWaits ? deliveries.map(withoutDelay) : deliveries);
    return this.batcher.write(rows, charactersOf(rows));
  }

  /** Nothing if the handle is on another database. `followed` is missing for a transaction that we do not follow. */
  async join(
    handle: unknown,
    followed: FollowedTransaction | undefined,
  ): Promise<StoreTransaction | undefined> {
    const joined = await this.context.driver.inserts.join(handle, followed);
    if (!joined) return undefined;
    const { insert } = joined;
    return {
      append: insert && ((deliveries, isLast = false) => this.appendThrough(insert, deliveries, isLast)),
      markHandled: (deliveryId, listenerId) =>
        joined.markHandled(deliveryId, listenerId === undefined ? null : escapeListenerId(listenerId)),
    };
  }

  hold(deliveries: Iterable<NewDelivery>): Hold {
    return this.holds.hold(this.inParts(deliveries));
  }

  settleAbandonedHolds(): Promise<void> {
    return this.holds.settleAbandoned();
  }

  close(): void {
    this.holds.close();
  }

  private async appendThrough(
    insert: NonNullable<JoinedTransaction['insert']>,
    deliveries: Iterable<NewDelivery>,
    isLast: boolean,
  ): Promise<void> {
    await this.whenRegistered();
    let previous: NewDelivery[] | undefined;
    for (const part of this.inParts(deliveries)) {
      if (previous) await insert(newRowsOf(previous), false);
      previous = part;
    }
    if (previous) await insert(newRowsOf(previous), isLast);
  }

  /** Into those of each statement, so that a large transaction is never in memory twice. */
  private *inParts(deliveries: Iterable<NewDelivery>): Generator<NewDelivery[]> {
    let part: NewDelivery[] = [];
    let characters = 0;
    for (const delivery of deliveries) {
      if (part.length === MOST_DELIVERIES || characters > MOST_CHARACTERS) {
        yield part;
        part = [];
        characters = 0;
      }
      part.push(this.context.skipsWaits ? withoutDelay(delivery) : delivery);
      characters += delivery.data.body.length;
    }
    if (part.length > 0) yield part;
  }
}

function withoutDelay(delivery: NewDelivery): NewDelivery {
  const { plan } = delivery;
  if (!plan?.delaySeconds || plan.debounce) return delivery;
  return { ...delivery, plan: { ...plan, delaySeconds: undefined } };
}

function together(items: readonly NewRows[]): NewRows {
  return {
    deliveries: items.flatMap(({ deliveries }) => deliveries),
    bodies: items.flatMap(({ bodies }) => bodies),
  };
}

function charactersOf({ deliveries, bodies }: NewRows): number {
  let characters = 0;
  for (const { body } of bodies) characters += body.length;
  for (const { data } of deliveries) {
    characters += data.body?.length ?? 0;
    for (const captured of Object.values(data.context ?? {})) characters += captured.length;
  }
  return characters;
}
