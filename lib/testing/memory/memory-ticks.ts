import type { DeliveryData } from '../../durable/store/new-delivery.js';
import type { Tick, Ticks, TickState } from '../../durable/store/ticks.js';
import type { MemoryState } from './memory-state.js';

/** Unlike a delay, a tick keeps its time in memory too. */
export class MemoryTicks implements Ticks {
  constructor(private readonly state: MemoryState) {}

  read(listenerIds: readonly string[]): Promise<TickState[]> {
    const states = listenerIds.map((listenerId) => {
      const latest = this.state.schedules.get(listenerId);
      const delivery = latest && this.state.deliveries.get(latest.id);
      const data = delivery?.phase === 'failed' ? undefined : delivery?.data;
      return { listenerId, now: new Date(), latest: latest && { ...latest, data }, isNewestInstance: true };
    });
    return Promise.resolve(states);
  }

  add(seen: TickState, { delivery, at, rule }: Tick): Promise<boolean> {
    const { state } = this;
    if (!this.isAsSeen(seen)) return Promise.resolve(false);
    if (seen.latest?.data) state.deliveries.delete(seen.latest.id);
    state.add([delivery]);
    Object.assign(state.deliveries.get(delivery.id)!, { phase: 'ready', dueAt: at.getTime() });
    state.schedules.set(seen.listenerId, { id: delivery.id, at, rule, isOpen: true });
    return Promise.resolve(true);
  }

  close(seen: TickState, at: Date, data: DeliveryData): Promise<boolean> {
    if (!this.isAsSeen(seen)) return Promise.resolve(false);
    const { id, rule } = seen.latest!;
    const delivery = this.state.deliveries.get(id);
    if (delivery) delivery.data = data;
    this.state.schedules.set(seen.listenerId, { id, rule, at, isOpen: false });
    return Promise.resolve(true);
  }

  private isAsSeen({ listenerId, latest }: TickState): boolean {
    const now = this.state.schedules.get(listenerId);
    return now?.id === latest?.id && now?.isOpen === latest?.isOpen;
  }
}
