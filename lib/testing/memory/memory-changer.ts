import type { DeliveryBatch, DeliveryChanger, DeliveryFilter } from '../../durable/store/delivery-admin.js';
import { groupBy } from '../../support/group-by.js';
import { DONE } from '../../support/promises.js';
import type { MemoryState } from './memory-state.js';
import { isIn, selectDeliveries } from './memory-view.js';

/** What an operator does to the in-memory store. */
export class MemoryChanger implements DeliveryChanger {
  /** They last as long as the app. */
  private readonly questionParts = new Map<string, string>();

  constructor(
    private readonly state: MemoryState,
    private readonly wake: () => void,
  ) {}

  find(filter: DeliveryFilter): DeliveryBatch[] {
    const byListener = groupBy(selectDeliveries(this.state, filter), ({ listenerId }) => listenerId);
    return Array.from(byListener, ([listenerId, found]) => ({ listenerId, ids: found.map(({ id }) => id) }));
  }

  keepQuestionPart(questionId: string, part: number, text: string): Promise<void> {
    this.questionParts.set(`${questionId} ${part}`, text);
    return DONE;
  }

  questionPart(questionId: string, part: number): Promise<string | undefined> {
    return Promise.resolve(this.questionParts.get(`${questionId} ${part}`));
  }

  runNow(filter: DeliveryFilter): Promise<number> {
    const chosen = selectDeliveries(this.state, filter).filter(isIn('delayed', 'retrying', 'failed'));
    for (const { stored } of chosen) {
      stored.dueAt = Math.min(stored.dueAt, Date.now());
      if (stored.phase !== 'failed') continue;
      stored.phase = 'retrying';
      stored.allowedAttempts = stored.attempts + 1;
    }
    this.wake();
    return Promise.resolve(chosen.length);
  }

  hurry(listenerIds: readonly string[]): Promise<void> {
    const { state } = this;
    for (const listenerId of listenerIds) {
      state.starts.delete(listenerId);
      const deliveries = state
        .deliveriesOf(listenerId)
        .filter(({ id }) => !isNextTick(state, listenerId, id));
      // An incoming delivery may be about to replace a debounced one.
      if (deliveries.some(({ phase }) => phase === 'incoming')) continue;
      for (const delivery of deliveries) delivery.dueAt = Math.min(delivery.dueAt, Date.now());
    }
    this.wake();
    return DONE;
  }

  cancel(filter: DeliveryFilter): Promise<number> {
    const chosen = selectDeliveries(this.state, filter).filter((seen) => seen.state !== 'active');
    for (const { id } of chosen) this.state.deliveries.delete(id);
    this.wake();
    return Promise.resolve(chosen.length);
  }

  setPaused(listenerId: string, paused: boolean): Promise<void> {
    if (paused) this.state.paused.add(listenerId);
    else this.state.paused.delete(listenerId);
    this.wake();
    return DONE;
  }

  unsubscribe(listenerId: string): Promise<boolean> {
    const { state } = this;
    if (state.isPresent(listenerId)) return Promise.resolve(false);
    for (const table of [state.subscriptions, state.schedules, state.paused]) table.delete(listenerId);
    return Promise.resolve(true);
  }

  empty(): Promise<void> {
    this.state.empty();
    return DONE;
  }
}

function isNextTick({ schedules }: MemoryState, listenerId: string, deliveryId: string): boolean {
  const latest = schedules.get(listenerId);
  return latest?.id === deliveryId && latest.isOpen;
}
