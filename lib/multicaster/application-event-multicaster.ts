import type { Observable } from 'rxjs';
import type { EventNames, EventOf, EventTypes } from '../events/event-type.js';
import type { PublishOptions } from '../events/publication.js';
import type { SmartApplicationListener } from '../listeners/application-listener.js';
import type { Delivery } from '../listeners/durable-options.js';
import type {
  DurableListenerOptions,
  ListenerOptions,
  ObserveOptions,
} from '../listeners/listener-options.js';
import type { EventDescription, ListenerDescription } from './listener-description.js';

/**
 * Holds the listeners and delivers to them. Inject it to add and remove listeners at run time. A delivery in
 * progress keeps the listeners that it began with.
 *
 * @example
 * ```ts
 * const off = multicaster.on(OrderPlaced, (event) => console.log(event.orderId));
 * ```
 */
export abstract class ApplicationEventMulticaster {
  /** With `durable`, for names. */
  abstract on<const T extends EventNames, Payload = unknown>(
    names: T,
    handler: (payload: EventOf<T, Payload>, delivery: Delivery) => unknown,
    options: DurableListenerOptions<EventOf<T, Payload>>,
  ): () => void;

  /** For a name or a pattern. The function gets the payload. */
  abstract on<const T extends EventNames, Payload = unknown>(
    names: T,
    handler: (payload: EventOf<T, Payload>) => unknown,
    options?: ListenerOptions<EventOf<T, Payload>>,
  ): () => void;

  /** With `durable`, the function also gets a `Delivery`. */
  abstract on<const T extends EventTypes>(
    types: T,
    handler: (event: EventOf<T>, delivery: Delivery) => unknown,
    options: DurableListenerOptions<EventOf<T>>,
  ): () => void;

  /** Adds a function as a listener, and returns the function that removes it. */
  abstract on<const T extends EventTypes>(
    types: T,
    handler: (event: EventOf<T>) => unknown,
    options?: ListenerOptions<EventOf<T>>,
  ): () => void;

  /** Adds a smart listener, or an object with `@OnApplicationEvent`. Adding it twice delivers once. */
  abstract addApplicationListener(listener: SmartApplicationListener | object): void;

  /** Removes all the listeners of an object or a function. */
  abstract removeApplicationListener(listener: object): void;

  /** Removes the listeners for which `predicate` is true. */
  abstract removeApplicationListeners(predicate: (listener: ListenerDescription) => boolean): void;

  /** Removes every listener, those of providers too. */
  abstract removeAllListeners(): void;

  /**
   * Delivers to the listeners registered now. Unlike a publish, it holds nothing during start-up and tells no
   * parent. An override must pass `options` on.
   */
  abstract multicastEvent(event: unknown, options?: PublishOptions): Promise<void>;

  /** The payloads of the events that a name or a pattern matches. */
  abstract observe<const T extends EventNames, Payload = unknown>(
    names: T,
    options?: ObserveOptions<EventOf<T, Payload>>,
  ): Observable<EventOf<T, Payload>>;

  /**
   * The events of a class from the time of subscription. Completes when the app has closed. A subscription that was
   * made after start-up, such as that of an `@Sse()` route, completes earlier if clients keep the server from closing.
   */
  abstract observe<const T extends EventTypes>(
    types: T,
    options?: ObserveOptions<EventOf<T>>,
  ): Observable<EventOf<T>>;

  /** Resolves when no listener is running or queued. A listener that awaits it waits for itself. */
  abstract whenIdle(): Promise<void>;

  /** Each event class, name and pattern that a listener gives, with its listeners in delivery order. */
  abstract describeListeners(): EventDescription[];
}
