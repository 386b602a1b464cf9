import { randomUUID } from 'node:crypto';
import type { DurableEventsModuleOptions } from '../durable-module-options.js';
import { timingsOf } from '../timings.js';
import { Cluster } from './cluster.js';
import type { RecordReader } from './delivery-admin.js';
import { DeliveryChanger } from './delivery-changer.js';
import { DeliveryReader } from './delivery-reader.js';
import { Dispatch } from './dispatch.js';
import type { Driver } from './driver/driver.js';
import { Outbox } from './outbox.js';
import { Results } from './results.js';
import type { StoreContext } from './store-context.js';
import { SubscriptionCache } from './subscription-cache.js';
import { Ticks } from './ticks.js';
import { Upkeep } from './upkeep.js';

/** The parts that an operator uses. */
export interface DeliveryAdmin {
  readonly reader: DeliveryReader;
  readonly records: RecordReader;
  readonly changer: DeliveryChanger;
  readonly results: Pick<Results, 'find' | 'progressOf'>;
  readonly schedules: Pick<Ticks, 'list'>;
}

export interface EventStore {
  readonly context: StoreContext;
  readonly outbox: Outbox;
  readonly dispatch: Dispatch;
  readonly cluster: Cluster;
  readonly ticks: Ticks;
  readonly admin: DeliveryAdmin;
  /** For a store that one process has at a time: tells the next that it is worth the wait. */
  announceClosing?(): void;
  close(): Promise<void>;
}

/** The store cannot be opened now, for a reason that may pass by itself. */
export class StoreNotReadyError extends Error {}

/** The provider that decides which store an app gets. */
export abstract class StoreOpener {
  /** If it rejects, nothing is left open. */
  abstract open(options: DurableEventsModuleOptions): Promise<EventStore>;
}

export interface StoreMode {
  /** Opening writes nothing. */
  readonly readOnly?: boolean;
  /** See `StoreContext`. */
  readonly skipsWaits?: boolean;
}

/** Puts the store's parts together, on a database whose tables are up to date. If it rejects, the driver is still open. */
export async function assembleStore(
  driver: Driver,
  options: DurableEventsModuleOptions,
  { readOnly = false, skipsWaits = false }: StoreMode = {},
): Promise<EventStore> {
  const context: StoreContext = { driver, instanceId: randomUUID(), timings: timingsOf(options), skipsWaits };
  const subscriptions = new SubscriptionCache(driver);
  const upkeep = new Upkeep(context, subscriptions, () => outbox.settleAbandonedHolds());
  if (!readOnly && !driver.isShared) await upkeep.forgetEarlierProcesses();
  const cluster = new Cluster(context, subscriptions, upkeep);
  const timeoutMs = (options.queryTimeoutSeconds ?? 10) * 1000;
  const outbox: Outbox = new Outbox(context, () => cluster.whenRegistered, timeoutMs);
  const ticks = new Ticks(context);
  return {
    context,
    outbox,
    cluster,
    dispatch: new Dispatch(context),
    ticks,
    admin: {
      reader: new DeliveryReader(context),
      records: driver.queries,
      changer: new DeliveryChanger(context, cluster.wakeAll),
      results: new Results(context),
      schedules: ticks,
    },
    announceClosing: () => driver.announceClosing?.(),
    async close() {
      cluster.close();
      outbox.close();
      await driver.close();
    },
  };
}
