import type { DurableEventsModuleOptions } from '../durable-module-options.js';
import type { EventStore } from './event-store.js';

export interface Access {
  /** Opening writes and migrates nothing, and needs only the right to read. A standby will do. */
  readonly readOnly?: boolean;
}

/** Opens and migrates the stores on one kind of database. If a call rejects, nothing is left open. */
export interface DatabaseOpener {
  open(options: DurableEventsModuleOptions, access?: Access): Promise<EventStore>;
  migrate(options: DurableEventsModuleOptions): Promise<void>;
  /** The SQL that would bring the store up to date. It changes nothing. */
  migrationSql(options: DurableEventsModuleOptions): Promise<string>;
}
