import type { Cluster, Presence, Subscription } from '../../durable/store/cluster.js';
import { DONE } from '../../support/promises.js';
import type { MemoryState } from './memory-state.js';

const DAY_MS = 24 * 60 * 60 * 1000;

/** A cluster of one instance, which has nobody to wake, outlive or clear up after. */
export class MemoryCluster implements Cluster {
  readonly isShared = false;
  private onWake: ((listenerIds: undefined) => void) | undefined;
  private lastSeen: string | undefined;

  constructor(private readonly state: MemoryState) {}

  readonly wakeItself = (): void => this.onWake?.(undefined);

  register(presence: Presence): Promise<boolean> {
    for (const subscription of presence.subscriptions)
      this.state.subscriptions.set(subscription.listenerId, subscription);
    this.state.presence = presence;
    return Promise.resolve(true);
  }

  stayAlive(): Promise<boolean> {
    return Promise.resolve(true);
  }

  leave(): Promise<void> {
    return DONE;
  }

  changedSubscriptions(): Promise<Subscription[] | undefined> {
    const subscriptions = [...this.state.subscriptions.values()];
    const before = this.lastSeen;
    this.lastSeen = JSON.stringify(subscriptions);
    return Promise.resolve(this.lastSeen === before ? undefined : subscriptions);
  }

  isReadElsewhere(): Promise<boolean> {
    return Promise.resolve(false);
  }

  heldKeys(listenerId: string, keys: readonly string[]): Promise<string[]> {
    const own = [...this.state.deliveries.values()].filter((each) => each.listenerId === listenerId);
    const held = new Set(own.map(({ plan }) => plan?.key));
    return Promise.resolve(keys.filter((key) => held.has(key)));
  }

  orphans(): Promise<string[]> {
    return Promise.resolve([...this.state.subscriptions.keys()].filter((id) => !this.state.isPresent(id)));
  }

  wake(): void {}

  listen(onWake: (listenerIds: undefined) => void): void {
    this.onWake = onWake;
  }

  markDead(): Promise<void> {
    return DONE;
  }

  tidy(): Promise<void> {
    const { deliveries, subscriptions, presence } = this.state;
    for (const { id, listenerId, phase } of deliveries.values()) {
      const isUnheard =
        subscriptions.get(listenerId)?.everyInstance && !presence?.broadcasts.includes(listenerId);
      if (isUnheard && phase === 'incoming') deliveries.delete(id);
    }
    return DONE;
  }

  sweep(): Promise<void> {
    const { state } = this;
    state.history = state.history.filter(({ expiresAt }) => expiresAt > Date.now());
    state.activity = state.activity.filter(({ minute }) => Date.now() - minute.getTime() < DAY_MS);
    return DONE;
  }
}
