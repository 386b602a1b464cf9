import { groupBy } from '../../support/group-by.js';
import type { ErrorGroup, EventSummary } from '../stored-events.js';
import {
  type DeliveryDetails,
  type DeliveryFilter,
  type GroupSize,
  type KnownListener,
  type ListenerReadiness,
  type ListenerStatus,
  NO_COUNTS,
  type Page,
  type RunningInstance,
} from './delivery-admin.js';
import type { Driver } from './driver/driver.js';
import type { Records } from './driver/records.js';
import { escapeListenerId } from './listener-id.js';
import { detailsOf, readableGroup, summaryOf } from './rules/delivery-views.js';
import { knownListener, readinessOf, runningInstance } from './rules/listener-views.js';
import { readRunning } from './running-instances.js';
import type { StoreContext } from './store-context.js';

const NO_DELIVERIES = { ...NO_COUNTS, postponed: 0 };

interface Known {
  /** In byte order. */
  readonly listeners: readonly string[];
  readonly subscriptions: readonly Records['subscription'][];
  readonly paused: ReadonlySet<string>;
}

/** What an operator reads in a store. It writes nothing, so a read-only role can use it. */
export class DeliveryReader {
  private readonly driver: Driver;

  constructor(private readonly context: StoreContext) {
    this.driver = context.driver;
  }

  /** By the store's clock. It is rounded up, so that all which has happened is before it. */
  async now(): Promise<Date> {
    return new Date(Math.floor(await this.driver.now()) + 1);
  }

  /** For each listener that has a subscription or a delivery, or is paused. */
  async counts(): Promise<ListenerStatus[]> {
    const counted = await this.driver.queries.counts();
    const byListener = new Map(counted.map(({ listener, ...counts }) => [listener, counts]));
    return (await this.readinessWith([...byListener.keys()])).map((readiness) => ({
      ...readiness,
      ...(byListener.get(escapeListenerId(readiness.listenerId)) ?? NO_DELIVERIES),
    }));
  }

  /** For the same listeners as `counts`. It counts nothing. */
  async readiness(): Promise<ListenerReadiness[]> {
    return this.readinessWith(await this.driver.queries.listeners());
  }

  /** The same listeners as those of `counts`. */
  async listeners(): Promise<KnownListener[]> {
    const { listeners, subscriptions } = await this.readKnown(await this.driver.queries.listeners());
    const versions = groupBy(subscriptions, ({ listener }) => listener);
    return listeners.map((listener) => knownListener(listener, versions.get(listener) ?? []));
  }

  async isPaused(listenerId: string): Promise<boolean> {
    const { rows } = await this.driver.records.read('pause', { listener: escapeListenerId(listenerId) });
    return rows.length > 0;
  }

  async instances(listenerId: string): Promise<RunningInstance[]> {
    const listener = escapeListenerId(listenerId);
    return (await readRunning(this.context))
      .filter(({ listeners }) => listeners.includes(listener))
      .map((instance) => runningInstance(instance, listener));
  }

  count(filter: DeliveryFilter): Promise<number> {
    return this.driver.queries.count(filter);
  }

  /** In the order of their ids. The copies of one `everyInstance` delivery share a page, even beyond its limit. */
  async list(filter: DeliveryFilter, page: Page): Promise<EventSummary[]> {
    const { now, rows } = await this.driver.queries.list(filter, page);
    return rows.map((row) => summaryOf(row, now));
  }

  /** The same page, with events and errors. */
  async details(filter: DeliveryFilter, page: Page): Promise<DeliveryDetails[]> {
    const { now, rows } = await this.driver.queries.listWithData(filter, page);
    return rows.map((row) => detailsOf(row, now));
  }

  /** The 1,000 largest. A fingerprint is 16 hex digits, and depends on the listener too. */
  errorGroups(filter: DeliveryFilter): Promise<ErrorGroup[]> {
    return this.driver.queries.errorGroups(filter);
  }

  async largestGroups(listenerId: string, limit: number): Promise<GroupSize[]> {
    const groups = await this.driver.queries.largestGroups(escapeListenerId(listenerId), limit);
    return groups.map(({ groupKey, count }) => ({ group: readableGroup(groupKey), count }));
  }

  /** The listeners with such deliveries whose keys and delays no worker has worked out yet. */
  withUnplaced(filter: DeliveryFilter): Promise<string[]> {
    return this.driver.queries.withUnplaced(filter);
  }

  private async readinessWith(withDeliveries: readonly string[]): Promise<ListenerReadiness[]> {
    const { listeners, paused } = await this.readKnown(withDeliveries);
    return readinessOf(listeners, paused, await readRunning(this.context));
  }

  private async readKnown(withDeliveries: readonly string[]): Promise<Known> {
    const { records } = this.driver;
    const subscriptions = (await records.read('subscription', {})).rows;
    const paused = new Set((await records.read('pause', {})).rows.map(({ listener }) => listener));
    const listeners = new Set([
      ...withDeliveries,
      ...paused,
      ...subscriptions.map(({ listener }) => listener),
    ]);
    return { listeners: [...listeners].sort(), subscriptions, paused };
  }
}
