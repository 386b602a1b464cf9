import type { KeptDelivery } from '../../durable/records.js';
import type { Presence, Subscription } from '../../durable/store/cluster.js';
import type { ActivityCount, AttemptError } from '../../durable/store/dispatch.js';
import type { NewDelivery, Placement } from '../../durable/store/new-delivery.js';
import type { TickState } from '../../durable/store/ticks.js';

export type PastError = AttemptError & { readonly attempt: number; readonly at: Date };

export interface MemoryDelivery extends Omit<NewDelivery, 'data' | 'plan'> {
  data: NewDelivery['data'];
  plan?: NewDelivery['plan'];
  readonly publishedAt: Date;
  /** Only if it is debounced: the end of its `maxSeconds`. */
  debounceUntil?: number;
  /** `ready` is new or put back, and `retrying` has had a failure. Either may be blocked, or not due yet. */
  phase: 'incoming' | 'ready' | 'retrying' | 'active' | 'failed';
  dueAt: number;
  attempts: number;
  allowedAttempts: number;
  errors: readonly PastError[];
  /** When it began to fail as it last did. */
  failingSince?: Date;
  /** Its last attempt ended in `RetryLater`. */
  isPostponed?: boolean;
}

/** What PostgreSQL keeps in its tables. */
export class MemoryState {
  readonly startedAt = new Date();
  /** By id, oldest first. */
  readonly deliveries = new Map<string, MemoryDelivery>();
  /** By listener id. */
  readonly subscriptions = new Map<string, Subscription>();
  /** What the app has said of itself. */
  presence: Presence | undefined;
  readonly paused = new Set<string>();
  /** For each listener with a `rateLimit`, when its latest attempts began. Infinity for one that is about to. */
  readonly starts = new Map<string, number[]>();
  /** When each idempotency key was first used for a listener. */
  readonly firstUses = new Map<string, number>();
  /** The ids of the deliveries that `markHandled` has recorded. */
  readonly handled = new Set<string>();
  /** By listener id. */
  readonly schedules = new Map<string, Omit<NonNullable<TickState['latest']>, 'data'>>();
  history: (KeptDelivery & { readonly key?: string; readonly expiresAt: number })[] = [];
  activity: ActivityCount[] = [];

  add(deliveries: readonly NewDelivery[]): void {
    for (const delivery of deliveries) {
      const copy = copyOf(delivery);
      const publishedAt = new Date();
      const fresh = {
        publishedAt,
        dueAt: firstDueAt(publishedAt, copy.plan),
        attempts: 0,
        allowedAttempts: 1,
        errors: [],
      };
      this.deliveries.set(copy.id, { ...copy, ...fresh, phase: 'incoming' });
    }
  }

  deliveriesOf(listenerId: string): MemoryDelivery[] {
    return [...this.deliveries.values()].filter((delivery) => delivery.listenerId === listenerId);
  }

  isPresent(listenerId: string): boolean {
    return this.presence?.subscriptions.some((each) => each.listenerId === listenerId) ?? false;
  }

  /** For each delivery that waits behind another of its key, the one that holds the key. */
  blockers(): Map<MemoryDelivery, MemoryDelivery> {
    const holders = new Map<string, MemoryDelivery>();
    const blockers = new Map<MemoryDelivery, MemoryDelivery>();
    for (const delivery of this.deliveries.values()) {
      if (delivery.plan?.key === undefined || delivery.phase === 'incoming') continue;
      const key = `${delivery.plan.key} ${delivery.listenerId}`;
      const holder = holders.get(key);
      if (holder) blockers.set(delivery, holder);
      else holders.set(key, delivery);
    }
    return blockers;
  }

  empty(): void {
    const { deliveries, subscriptions, paused, starts, firstUses, handled, schedules } = this;
    for (const table of [deliveries, subscriptions, paused, starts, firstUses, handled, schedules])
      table.clear();
    this.presence = undefined;
    this.history = [];
    this.activity = [];
  }
}

/** Through JSON, as into a database. The deliveries of one event go on sharing its body. */
function copyOf({ data: { body, ...data }, ...delivery }: NewDelivery): NewDelivery {
  const copy = JSON.parse(JSON.stringify({ ...delivery, data })) as NewDelivery;
  return { ...copy, data: { ...copy.data, body } };
}

/** In memory, only a debounce waits. */
export function firstDueAt(publishedAt: Date, { debounce, delaySeconds = 0 }: Placement = {}): number {
  return publishedAt.getTime() + (debounce ? delaySeconds * 1000 : 0);
}
