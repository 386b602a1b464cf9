import type { EventType } from '../events/event-type.js';
import type { Publication } from '../events/publication.js';
import { listenerChannels, trace } from '../support/tracing.js';
import type { ListenerOptions } from './listener-options.js';

export type Invoke = (event: unknown, publication: Publication) => unknown;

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

/** The arguments of a durable listener. Any other gets the event alone. */
export function withDelivery(event: unknown, { options }: Publication): unknown[] {
  return options?.delivery ? [event, options.delivery] : [event];
}

export function traced(listenerId: string, invoke: Invoke): Invoke {
  const callTraced: Invoke = (event, publication) =>
    trace(listenerChannels, { event, listenerId }, () => invoke(event, publication));
  return (event, publication) => (publication.traced ? callTraced : invoke)(event, publication);
}

/** Delivery order, apart from ties. */
export function compareListeners(a: Listener, b: Listener): number {
  return Number(b.priority) - Number(a.priority) || Number(a.order > b.order) - Number(a.order < b.order);
}
