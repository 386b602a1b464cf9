import type { ApplicationContext } from '../context/application-context.js';
import type { Publication, PublishOptions } from '../events/publication.js';
import type { Delivery } from '../listeners/durable-options.js';
import type { Listener } from '../listeners/listener.js';
import type { DeliveryAttempt, Limits } from './multicaster-options.js';

/** The one way in for a feature. It is not exported from the package. */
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
   * called. It may merge several into a new one, which has `types: [Object]` and so gets the bare event.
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
  /** After the last wait. */
  close?(): unknown;
  /** Start-up failed in one of our hooks, and Nest may never call `close`. */
  abort?(): unknown;
}

/** All that a plugin may ask of its app. Inject it by type. */
export abstract class PluginHost {
  abstract readonly context: ApplicationContext;
  abstract readonly limits: Limits;
  /** The events that wait for the app to be refreshed. Nothing once it holds no more. */
  abstract readonly heldEvents: readonly unknown[] | undefined;
  /** The tasks that wait in the built-in pool. */
  abstract readonly executorQueueLength: number;
  /** What is left of `shutdownTimeoutMs`; all of it before shutdown. */
  abstract readonly shutdownTimeLeftMs: number;
  /** Returns the function that takes the plugin out. Plugins are asked in the order in which they were added. */
  abstract use(plugin: EventPlugin): () => void;
  /** Adds a plugin's own listener: it is not routed, filtered or described, and only the result removes it. */
  abstract addListener(listener: Listener): () => void;
  /** Registers listeners on a user's behalf, in place of any that `owner` has. */
  abstract replaceListeners(owner: object, listeners: readonly Listener[]): void;
  /** Makes a call that `route` had put off, on the executor if the listener is async. Else it rejects with its error. */
  abstract call(listener: Listener, event: unknown, publication: Publication): Promise<void>;
  /** Like `call`, but always through `detach`, and the error is only reported. */
  abstract callDetached(listener: Listener, event: unknown, publication: Publication): Promise<void>;
  /** Calls a listener with an event from outside a publish, and publishes its replies. Rejects, and reports nothing. */
  abstract deliver(listener: Listener, event: unknown, delivery: Delivery): Promise<void>;
  /** To the error handler or the log. Never rejects. */
  abstract reportError(
    error: unknown,
    event: unknown,
    listenerId: string,
    delivery?: DeliveryAttempt,
  ): Promise<void>;
  /** Work that shutdown waits for and names, and with `asListener` also `whenIdle`. The result ends it. */
  abstract beginWork(describe: () => string, asListener?: boolean): () => void;
  /** The listeners and the registered work that are under way, by name. */
  abstract describeWork(): string[];
}
