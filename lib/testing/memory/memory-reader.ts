import { hostname } from 'node:os';
import { knownListener } from '../../durable/store/admin-views.js';
import type {
  DeliveryDetails,
  DeliveryFilter,
  DeliveryReader,
  KnownListener,
  ListenerReadiness,
  ListenerStatus,
  Page,
  RunningInstance,
} from '../../durable/store/delivery-admin.js';
import type { ErrorGroup, EventState, EventSummary } from '../../durable/stored-events.js';
import { groupBy } from '../../support/group-by.js';
import type { MemoryState } from './memory-state.js';
import { isIn, type SeenDelivery, selectDeliveries, summaryOf } from './memory-view.js';

const MOST_GROUPS = 1000;

/** What an operator reads in the in-memory store. */
export class MemoryReader implements DeliveryReader {
  constructor(private readonly state: MemoryState) {}

  now(): Promise<Date> {
    return Promise.resolve(new Date());
  }

  isPaused(listenerId: string): Promise<boolean> {
    return Promise.resolve(this.state.paused.has(listenerId));
  }

  counts(): Promise<ListenerStatus[]> {
    const byListener = groupBy(selectDeliveries(this.state, {}), ({ listenerId }) => listenerId);
    return Promise.resolve(this.listenerIds().map((id) => this.statusOf(id, byListener.get(id) ?? [])));
  }

  readiness(): Promise<ListenerReadiness[]> {
    return Promise.resolve(this.listenerIds().map((id) => this.readinessOf(id)));
  }

  listeners(): Promise<KnownListener[]> {
    const { subscriptions } = this.state;
    return Promise.resolve(
      this.listenerIds().map((id) => knownListener(id, [subscriptions.get(id) ?? []].flat())),
    );
  }

  instances(listenerId: string): Promise<RunningInstance[]> {
    const { presence, startedAt } = this.state;
    const worked = presence?.worked.find((each) => each.listenerId === listenerId);
    const instance = {
      id: 'memory',
      host: hostname(),
      startedAt,
      seenAt: new Date(),
      isWorker: worked !== undefined,
    };
    return Promise.resolve(
      this.state.isPresent(listenerId) ? [{ ...instance, obstacle: worked?.obstacle }] : [],
    );
  }

  count(filter: DeliveryFilter): Promise<number> {
    return Promise.resolve(selectDeliveries(this.state, filter).length);
  }

  list(filter: DeliveryFilter, page: Page): Promise<EventSummary[]> {
    return Promise.resolve(this.page(filter, page).map(summaryOf));
  }

  details(filter: DeliveryFilter, page: Page): Promise<DeliveryDetails[]> {
    return Promise.resolve(this.page(filter, page).map(detailsOf));
  }

  errorGroups(filter: DeliveryFilter): Promise<ErrorGroup[]> {
    const failing = selectDeliveries(this.state, filter).filter(
      ({ fingerprint }) => fingerprint !== undefined,
    );
    const groups = [...groupBy(failing, ({ fingerprint }) => fingerprint!)].map(describeGroup);
    return Promise.resolve(groups.sort((a, b) => b.count - a.count).slice(0, MOST_GROUPS));
  }

  withUnplaced(filter: DeliveryFilter): Promise<string[]> {
    const unplanned = selectDeliveries(this.state, filter).filter(
      ({ stored }) => stored.phase === 'incoming' && !stored.plan,
    );
    return Promise.resolve([...new Set(unplanned.map(({ listenerId }) => listenerId))]);
  }

  private listenerIds(): string[] {
    const { deliveries, subscriptions, paused } = this.state;
    const withDeliveries = Array.from(deliveries.values(), ({ listenerId }) => listenerId);
    return [...new Set([...subscriptions.keys(), ...paused, ...withDeliveries])].sort();
  }

  private page(filter: DeliveryFilter, { limit, after = '' }: Page): SeenDelivery[] {
    return selectDeliveries(this.state, filter)
      .filter(({ id }) => id > after)
      .slice(0, limit);
  }

  private statusOf(listenerId: string, deliveries: readonly SeenDelivery[]): ListenerStatus {
    const countOf = (wanted: EventState): number => deliveries.filter(isIn(wanted)).length;
    const pending = deliveries.filter(isIn('waiting', 'delayed', 'blocked', 'retrying'));
    const now = Date.now();
    const oldest = pending.reduce((time, seen) => Math.min(time, waitsSince(seen)), now);
    return {
      ...this.readinessOf(listenerId),
      pending: pending.length,
      active: countOf('active'),
      failed: countOf('failed'),
      oldestPendingSeconds: (now - oldest) / 1000,
      retrying: countOf('retrying'),
      delayed: countOf('delayed'),
      blocked: countOf('blocked'),
      postponed: deliveries.filter(({ stored }) => stored.isPostponed).length,
    };
  }

  private readinessOf(listenerId: string): ListenerReadiness {
    const { state } = this;
    const worked = state.presence?.worked.find((each) => each.listenerId === listenerId);
    return {
      listenerId,
      paused: state.paused.has(listenerId),
      instances: Number(state.isPresent(listenerId)),
      workers: Number(worked !== undefined),
      obstacle: worked?.obstacle,
      ...worked?.limits,
    };
  }
}

function waitsSince({ stored }: SeenDelivery): number {
  return stored.phase === 'retrying' ? stored.publishedAt.getTime() : stored.dueAt;
}

function detailsOf(seen: SeenDelivery): DeliveryDetails {
  const errors = seen.stored.errors.map(({ group: _group, ...error }) => error);
  return { ...summaryOf(seen), errors, data: seen.stored.data };
}

function describeGroup([fingerprint, deliveries]: [string, SeenDelivery[]]): ErrorGroup {
  const { listenerId, error } = deliveries[0]!;
  const byTime = (a: Date, b: Date): number => a.getTime() - b.getTime();
  const firstAt = deliveries.map(({ stored }) => stored.failingSince!).sort(byTime)[0]!;
  const lastAt = deliveries
    .map(({ stored }) => stored.errors.at(-1)!.at)
    .sort(byTime)
    .at(-1)!;
  return { fingerprint, listenerId, message: error!, count: deliveries.length, firstAt, lastAt };
}
