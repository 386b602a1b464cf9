import { types } from 'node:util';
import { BuiltInEvent } from '../events/built-in-event.js';
import { type EventShape, type EventType, inherits, type Interest } from '../events/event-type.js';
import { labelOf, NamedEvent } from '../events/named-event.js';
import { anyMatches } from '../events/pattern-set.js';
import type { Publication } from '../events/publication.js';
import type { ListenerOptions } from './listener-options.js';

export type Invoke = (event: unknown, publication: Publication) => unknown;
export type Handler = (...args: unknown[]) => unknown;
export type Methods = Record<PropertyKey, Handler>;

/** The one form that methods, classes, smart listeners and functions all take before they are registered. */
export interface Listener extends Interest {
  readonly id: string;
  /** The provider, object or function that was added. */
  readonly owner: object;
  /** Tells apart the listeners of one owner. */
  readonly slot?: unknown;
  /** The name of the method. A function has none. */
  readonly key?: string | symbol;
  /** The class that carries the decorator, if there is one. */
  readonly declaredIn?: EventType;
  /** The declared type of the method's first parameter, if the compiler has recorded it. */
  readonly parameterType?: unknown;
  readonly supportsSourceType?: (type: EventType) => boolean;
  readonly order: number;
  readonly priority: boolean;
  /** As the user gave them. */
  readonly options: ListenerOptions;
  readonly invoke: Invoke;
  /** While this is still `invoke`, nothing has wrapped the listener, and a plan may call `owner` itself. */
  readonly plainInvoke?: Invoke;
  /** Set by a wrapper whose `invoke` only puts the call off: that part never goes to the executor. */
  readonly defers?: boolean;
  /** Set by a wrapper whose errors must go past any error handler. */
  readonly errorsReachPublisher?: boolean;
  /** Of a plugin's own listener: whether somebody learns of the event through it. A durable one needs none. */
  readonly reaches?: (event: unknown) => boolean;
  /** Called when an error ends a delivery before this listener. False if its work is done all the same. */
  readonly skip?: (publication: Publication) => boolean;
  /** Called when the listener is removed. */
  readonly dispose?: () => void;
}

/** Calls the user's code. A method is looked up each time, so that whatever replaces it is not passed over. */
export function callTarget(
  listener: Listener,
  target: object,
  event: unknown,
  publication: Publication,
): unknown {
  const { callWrapper, delivery } = publication;
  if (!callWrapper) return callMember(target, listener.key, event, delivery);
  const call = callMember.bind(undefined, target, listener.key, event, delivery);
  return callWrapper.aroundCall(listener, event, publication, call);
}

function callMember(target: object, key: Listener['key'], event: unknown, delivery: unknown): unknown {
  if (key === undefined) return delivery ? (target as Handler)(event, delivery) : (target as Handler)(event);
  return delivery ? (target as Methods)[key]!(event, delivery) : (target as Methods)[key]!(event);
}

export function refuseGenerator(place: string, method: unknown): void {
  if (!types.isGeneratorFunction(method)) return;
  throw new TypeError(
    `${place}: the body of a generator would never run. Remove the *, and return an array of events.`,
  );
}

/** What a listener gets of a bare event that it hears. */
export function argumentFor({ patterns }: Listener, event: unknown): unknown {
  return event instanceof NamedEvent && anyMatches(patterns, event.name) ? event.payload : event;
}

export function runsAsync({ options }: Listener, shape: EventShape, asyncByDefault = false): boolean {
  if (options.durable || options.isolated || options.phase === 'BEFORE_COMMIT') return false;
  return options.async ?? (asyncByDefault && !inherits(shape.bare, BuiltInEvent));
}

/** Delivery order, apart from ties. */
export function compareListeners(a: Listener, b: Listener): number {
  return Number(b.priority) - Number(a.priority) || Number(a.order > b.order) - Number(a.order < b.order);
}

export function describeCall(listener: Listener, publication: Publication): string {
  return `${listener.id} on ${labelOf(publication.event)}`;
}
