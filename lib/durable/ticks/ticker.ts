import type { EventSerializer } from '../../serialization/event-serializer.js';
import type { DurableListener } from '../durable-listener.js';
import { risingId } from '../store/rising-id.js';
import type { ClaimedDelivery } from '../store/dispatch.js';
import type { DeliveryData } from '../store/new-delivery.js';
import type { Ticks, TickState } from '../store/ticks.js';
import type { Recurrence } from './recurrence.js';

export interface TickerParts {
  readonly ticks: Ticks;
  readonly serializer: EventSerializer;
  readonly onStored: (listenerIds: readonly string[]) => void;
}

/**
 * A schedule has one pending delivery, and gets the next when that has gone. So no tick runs beside the one before,
 * and the ticks that pass meanwhile are counted when the next begins. Any instance may do any of this at any time.
 */
export class Ticker {
  constructor(private readonly parts: TickerParts) {}

  /** Gives each of these listeners its next tick if it has none, and moves one that a deploy has outdated. */
  async advance(listeners: readonly DurableListener[]): Promise<void> {
    if (listeners.length === 0) return;
    const { ticks, onStored } = this.parts;
    for (const state of await ticks.read(listeners.map(({ id }) => id))) {
      const listener = listeners.find(({ id }) => id === state.listenerId)!;
      const recurrence = listener.recurrence!;
      const rule = JSON.stringify([recurrence.expression, recurrence.timeZone]);
      const after = startOfNext(state, rule);
      const at = after && recurrence.next(after);
      if (!at) continue;
      const data = this.dataFor(listener, at, 0);
      // With no plan, so that it takes the settings of the instance that claims it, which a deploy may have changed.
      const delivery = { listenerId: listener.id, id: risingId(), data, needsAdmission: false };
      if (await ticks.add(state, { delivery, at, rule })) onStored([listener.id]);
    }
  }

  /** What a claimed tick stands for. Its first attempt settles that, for all its retries. */
  async settle(listener: DurableListener, delivery: ClaimedDelivery): Promise<DeliveryData> {
    const { ticks } = this.parts;
    for (;;) {
      const state = (await ticks.read([listener.id]))[0]!;
      if (state.latest?.id !== delivery.id) return delivery.data;
      if (!state.latest.isOpen) return state.latest.data ?? delivery.data;
      const { dueAt, missed, coversUntil } = runOf(listener.recurrence!, state.latest.at, state.now);
      const data = this.dataFor(listener, dueAt, missed);
      if (await ticks.close(state, coversUntil, data)) return data;
    }
  }

  private dataFor({ recurrence, listener }: DurableListener, dueAt: Date, missed: number): DeliveryData {
    return this.parts.serializer.write(recurrence!.eventFor(dueAt, missed), listener.types);
  }
}

/** What a delivery that was made for `tickAt` stands for, if it begins `now`. The next tick comes after `coversUntil`. */
function runOf(
  recurrence: Recurrence,
  tickAt: Date,
  now: Date,
): { dueAt: Date; missed: number; coversUntil: Date } {
  // Only `runNow` begins it early. That is an extra run, so its tick is still to come.
  if (tickAt > now) return { dueAt: now, missed: 0, coversUntil: new Date(tickAt.getTime() - 1) };
  const { dueAt, missed } = recurrence.latest(tickAt, now);
  return { dueAt, missed, coversUntil: dueAt };
}

/** The time after which the next tick comes. Nothing if this instance has no tick to store. */
function startOfNext({ latest, now, isNewestInstance }: TickState, rule: string): Date | undefined {
  if (!latest) return now;
  if (latest.rule === rule) return latest.data ? undefined : latest.at;
  // In a deploy the instance that started last decides. A tick that is due by the old rule still runs.
  if (!isNewestInstance) return undefined;
  if (!latest.data) return latest.isOpen && latest.at > now ? latest.at : now;
  return latest.isOpen && latest.at > now ? now : undefined;
}
