import type { NamedEvent } from '../../events/named-event.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { Batches } from '../../support/batches.js';
import { entryOf } from '../../support/maps.js';
import type { DurableListener } from '../durable-listener.js';
import type { ClaimedDelivery } from '../store/dispatch/exchange.js';
import type { DeliveryData } from '../store/new-delivery.js';
import type { ScheduleChange } from '../store/rules/schedule-changes.js';
import { ruleOf } from '../store/rules/ticks.js';
import type { ClaimedTick, Scheduled, Ticks } from '../store/ticks.js';
import { CronCalendar } from './cron-calendar.js';
import type { ScheduledEvent } from './scheduled-event.js';

export interface TickerParts {
  readonly ticks: Ticks;
  readonly serializer: EventSerializer;
  readonly onStored: (listenerIds: readonly string[]) => void;
}

type KeysByListener = ReadonlyMap<string, readonly (string | undefined)[]>;

interface Recorded {
  readonly listeners: readonly DurableListener[];
  readonly deliveryIds: readonly string[];
}

/** Keeps the schedules of an instance's listeners going. `listeners` are always those with a schedule that it runs. */
export class Ticker {
  private readonly calendar: CronCalendar;
  private readonly beginnings = new WeakMap<
    DurableListener,
    Batches<ClaimedTick, DeliveryData | undefined>
  >();
  private readonly recorded = new Batches<Recorded>(async (batch) => {
    const found = await this.parts.ticks.findByTicks(batch.flatMap(({ deliveryIds }) => deliveryIds));
    await this.advanceEach(found, [...new Set(batch.flatMap(({ listeners }) => listeners))]);
  });

  constructor(private readonly parts: TickerParts) {
    this.calendar = new CronCalendar(parts.serializer);
  }

  /** Stores the ticks that are missing or outdated: after these deliveries' outcomes, or else wherever it finds any. */
  async advance(listeners: readonly DurableListener[], deliveryIds?: readonly string[]): Promise<void> {
    if (listeners.length === 0) return;
    if (deliveryIds) return this.recorded.add({ listeners, deliveryIds });
    await this.applyChanges(listeners);
    await this.advanceEach(await this.parts.ticks.findUnchecked(listeners.map(scheduledOf)), listeners);
  }

  /**
   * Makes the committed changes of `Schedules`, also those for other listeners than these. Another instance may be
   * half-way through one, so it also sees to the ticks of the `awaited` listeners.
   */
  async applyChanges(
    listeners: readonly DurableListener[],
    awaited: readonly string[] | 'all' = [],
  ): Promise<void> {
    const { ticks, serializer } = this.parts;
    const changed = await ticks.applyChanges(
      (data) => (serializer.read(data, []) as NamedEvent).payload as ScheduleChange,
    );
    const listenerIds = awaited === 'all' ? undefined : [...new Set([...changed, ...awaited])];
    if (listenerIds?.length !== 0) await this.advanceEach(await ticks.findChanged(listenerIds), listeners);
  }

  /** What a claimed tick stands for, which its first attempt settles for all its retries. Nothing if it must wait. */
  async settle(
    listener: DurableListener,
    { id, claim, data }: ClaimedDelivery,
  ): Promise<DeliveryData | undefined> {
    let key: string | undefined;
    try {
      ({ key } = listener.read(data) as ScheduledEvent);
    } catch {
      // Its attempt fails with this error.
      return data;
    }
    const begin = (claimed: ClaimedTick[]): Promise<(DeliveryData | undefined)[]> =>
      this.parts.ticks.begin(scheduledOf(listener), claimed, this.calendar);
    const beginnings = entryOf(this.beginnings, listener, () => new Batches(begin, (tick) => tick.key));
    return beginnings.add({ id, claimId: claim.id, key, data });
  }

  private async advanceEach(found: KeysByListener, listeners: readonly DurableListener[]): Promise<void> {
    const { ticks, onStored } = this.parts;
    for (const [listenerId, keys] of found) {
      const listener = listeners.find(({ id }) => id === listenerId);
      const scheduled = listener ? scheduledOf(listener) : { listenerId };
      if (await ticks.advance(scheduled, keys, this.calendar)) onStored([listenerId]);
    }
  }
}

function scheduledOf({ id, recurrence }: DurableListener): Required<Scheduled> {
  const { expression, timeZone } = recurrence!;
  return { listenerId: id, rule: ruleOf(expression === false ? undefined : { expression, timeZone }) };
}
