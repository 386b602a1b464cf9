import type { Publication, PublishOptions } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';

/** The one way in for a feature, which asks for what it needs through `PluginHost`. Neither is exported. */
export interface EventPlugin {
  /**
   * At the publish, in the publisher's async context, also for a held event and a direct `multicastEvent`. Read it
   * back with `publication.capturedBy(plugin)`. A throw rejects the publish.
   */
  capture?(options: PublishOptions | undefined): unknown;
  /** After `capture`, for each publish that is not refused, before the event is held or delivered. */
  onAccepted?(event: unknown): void;
  /** Once, at registration. Returns the listener that takes this one's place and applies its filters, or nothing. */
  route?(listener: Listener): Listener | undefined;
  /**
   * When the plan of a class is built, with the listeners that hear it in delivery order. The result is what is
   * called. It may merge several into a new one, which has `types: [Object]` and no patterns, and so gets the bare event.
   */
  arrange?(listeners: readonly Listener[]): readonly Listener[];
  /** Around a publish, outside `capture`. */
  aroundPublish?(event: unknown, publish: () => Promise<void>): Promise<void>;
  /** Around each real call of a user's listener, and not around a step that only puts it off. */
  aroundCall?(listener: Listener, event: unknown, publication: Publication, call: () => unknown): unknown;
  /** Asked for each event. While it says no, `aroundPublish` and `aroundCall` may be left out, which is faster. */
  isActive?(): boolean;
  /** Runs background work outside of what this plugin keeps in the caller's async context. */
  detach?<T>(task: () => T): T;
  /** Before any `onModuleInit`. */
  explore?(): unknown;
  /** After every `onModuleInit`, before the held events are delivered. */
  refresh?(): unknown;
  /** After `ContextStartedEvent` of start-up. */
  bootstrap?(): unknown;
  /** When shutdown begins. It is waited for along with the accepted work. */
  stop?(): unknown;
  /** Only with no `shutdownTimeoutMs`: waits for work that has a time limit of its own, before any `onModuleDestroy`. */
  linger?(): unknown;
  /** The last moment before any `onModuleDestroy`. What still runs will have its providers destroyed under it. */
  abandon?(): unknown;
  /** At shutdown, again and again while clients keep the HTTP server from closing. */
  releaseClients?(): unknown;
  /** After the last wait. */
  close?(): unknown;
  /** Start-up failed in one of our hooks, and Nest may never call `close`. */
  abort?(): unknown;
}
