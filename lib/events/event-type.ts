import { types as is } from 'node:util';
import { ApplicationEvent } from './application-event.js';
import { NamedEvent, nameOfEvent } from './named-event.js';
import type { PayloadOfPattern } from './named-events.js';
import { anyMatches } from './pattern-set.js';
import { PayloadApplicationEvent } from './payload-application-event.js';

/** A class of events. It may be abstract or have a private constructor. */
// eslint-disable-next-line @typescript-eslint/no-unsafe-function-type -- no signature covers those
export type EventType<E = unknown> = Function & { readonly prototype: E };

/** One event class or several. */
export type EventTypes = EventType | readonly EventType[];

/** A name or a pattern, or several, which may be mixed with classes. */
export type EventNames = string | readonly (string | EventType)[];

/**
 * What a listener for `T` receives: `string` for `String`, the payload for a name, a union for an array. `Undeclared`
 * is the payload of a name that `NamedEvents` lacks.
 */
export type EventOf<T, Undeclared = unknown> = T extends readonly (infer Item)[]
  ? EventOf<Item, Undeclared>
  : T extends string
    ? PayloadOfPattern<T, Undeclared>
    : T extends StringConstructor
      ? string
      : T extends NumberConstructor
        ? number
        : T extends BooleanConstructor
          ? boolean
          : T extends BigIntConstructor
            ? bigint
            : T extends ObjectConstructor
              ? object
              : [T, typeof NamedEvent] extends [typeof NamedEvent, T]
                ? NamedEvent
                : T extends { readonly prototype: infer E }
                  ? E
                  : never;

/** The prototypes that an event is matched by. A payload has two, since it can be heard bare or wrapped. */
export interface EventShape {
  readonly bare: object;
  readonly wrapped?: object;
  /** Only of a `NamedEvent`. */
  readonly name?: string;
}

/** How a listener gets an event. `payload` is that of a `NamedEvent`, for a listener by name. */
export type EventForm = 'bare' | 'wrapped' | 'payload';

/** The events that somebody asks for. */
export interface Interest {
  readonly types: readonly EventType[];
  /** Names and patterns. Missing if there are none. */
  readonly patterns?: readonly string[];
  /** Narrows `types`. */
  readonly supportsEventType?: (type: EventType) => boolean;
}

export function prototypeOf(value: unknown): object {
  return (Object.getPrototypeOf(value) as object | null) ?? Object.prototype;
}

export function shapeOfClass(prototype: object): EventShape {
  return inherits(prototype, ApplicationEvent)
    ? { bare: prototype }
    : { bare: prototype, wrapped: PayloadApplicationEvent.prototype };
}

export function shapeOf(event: unknown): EventShape {
  const shape = wrapsPayload(event)
    ? { bare: prototypeOf(event.payload), wrapped: prototypeOf(event) }
    : shapeOfClass(prototypeOf(event));
  const name = nameOfEvent(event);
  return name === undefined ? shape : { ...shape, name };
}

/** Whether a value is an event by its class, and not merely something that can be published. */
export function isEvent(value: unknown): boolean {
  return value instanceof ApplicationEvent || value instanceof NamedEvent;
}

/** Whether the publisher wrapped a payload itself. */
export function wrapsPayload(event: unknown): event is PayloadApplicationEvent {
  return event instanceof PayloadApplicationEvent && event.payload !== null && event.payload !== undefined;
}

/** By identity along the chain. `Object` also covers objects with no prototype or from another realm. */
export function inherits(prototype: object, type: EventType): boolean {
  return (
    prototype === type.prototype ||
    type.prototype === Object.prototype ||
    Object.prototype.isPrototypeOf.call(type.prototype, prototype)
  );
}

/** The form in which an event is heard, if it is. A name decides, and else the first type that matches. */
export function formFor(
  { types, patterns, supportsEventType: supports }: Interest,
  shape: EventShape,
): EventForm | undefined {
  if (anyMatches(patterns, shape.name)) return 'payload';
  const matches = (prototype: object | undefined, type: EventType): boolean =>
    !!prototype && inherits(prototype, type) && (!supports || supports(prototype.constructor));
  for (const type of types) {
    if (matches(shape.bare, type)) return 'bare';
    if (matches(shape.wrapped, type)) return 'wrapped';
  }
  return undefined;
}

/** Throws for what cannot be published. */
export function checkEvent(event: unknown): void {
  if (typeof event !== 'object' || event === null) checkNonObject(event);
  else if (Array.isArray(event)) checkArray(event);
}

function checkNonObject(event: unknown): void {
  if (event === null || event === undefined) {
    throw new TypeError(`Cannot publish ${String(event)}. Publish an event object or a payload.`);
  }
  if (typeof event === 'function' && event.prototype !== undefined) {
    throw new TypeError(
      `Cannot publish the class ${event.name}. Publish an instance: new ${event.name}(...).`,
    );
  }
}

/** Asked only when a plan is built, so it costs a publish nothing. */
export function refusePromise(event: unknown): void {
  if (!is.isPromise(event)) return;
  throw new TypeError(
    'Cannot publish a promise, which the listeners for its value would not hear. Await it first.',
  );
}

function checkArray([first]: readonly unknown[]): void {
  if (!isEvent(first)) return;
  throw new TypeError(
    'Cannot publish an array of events, which their listeners would not hear. Publish each. For a listener ' +
      'that wants the array, publish new PayloadApplicationEvent(this, events).',
  );
}
