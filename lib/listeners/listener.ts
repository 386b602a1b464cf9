import { types } from 'node:util';
import type { EventType } from '../events/event-type.js';
import type { Publication } from '../events/publication.js';
import { listenerChannels, trace } from '../support/tracing.js';
import type { ListenerOptions } from './listener-options.js';

export type Method = (this: unknown, event: unknown) => unknown;

export interface Invoke {
  (event: unknown, publication: Publication): unknown;
  /** Set if the call is only `holder[key].call(target, event)`, which the dispatch loop then makes itself. */
  readonly shortcut?: Shortcut;
}

export interface Shortcut {
  /** The value of `this`. */
  readonly target: unknown;
  readonly holder: Readonly<Record<PropertyKey, Method>>;
  readonly key: PropertyKey;
}

/** The one form that methods, classes, smart listeners and functions all take before they are registered. */
export interface Listener {
  readonly id: string;
  /** The provider, object or function that was added. */
  readonly owner: object;
  /** Tells apart the listeners of one owner. */
  readonly slot?: unknown;
  /** The class and the method that carry the decorator, if there is one. */
  readonly method?: { readonly type: EventType; readonly name: string | symbol };
  readonly types: readonly EventType[];
  readonly supportsEventType?: (type: EventType) => boolean;
  readonly supportsSourceType?: (type: EventType) => boolean;
  readonly order: number;
  readonly priority: boolean;
  /** As the user gave them. */
  readonly options: ListenerOptions;
  readonly invoke: Invoke;
  /** Set by a wrapper whose `invoke` only puts the call off: that part never goes to the executor. */
  readonly defers?: boolean;
  /** Set by a wrapper whose errors must reach the publisher, past any error handler. */
  readonly essential?: boolean;
  /** Called when the listener is removed. */
  readonly dispose?: () => void;
}

export function refuseGenerator(place: string, method: unknown): void {
  if (!types.isGeneratorFunction(method)) return;
  throw new TypeError(
    `${place}: the body of a generator would never run. Remove the *, and return an array of events.`,
  );
}

/** The arguments of a durable listener. Any other gets the event alone. */
export function withDelivery(event: unknown, { options }: Publication): unknown[] {
  return options?.delivery ? [event, options.delivery] : [event];
}

export function traced(listenerId: string, call: Invoke, shortcut?: Shortcut): Invoke {
  const invoke = (event: unknown, publication: Publication): unknown =>
    publication.traced
      ? trace(listenerChannels, { event, listenerId }, () => call(event, publication))
      : call(event, publication);
  invoke.shortcut = shortcut;
  return invoke;
}

/** Delivery order, apart from ties. */
export function compareListeners(a: Listener, b: Listener): number {
  return Number(b.priority) - Number(a.priority) || Number(a.order > b.order) - Number(a.order < b.order);
}
