import type { DurableEventsModuleOptions } from '../durable-module-options.js';
import type { Cluster } from './cluster.js';
import type { DeliveryAdmin } from './delivery-admin.js';
import type { Dispatch } from './dispatch.js';
import type { Outbox } from './outbox.js';
import type { Ticks } from './ticks.js';

export interface EventStore {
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
