import type { EventNames, EventOf, EventTypes } from '../events/event-type.js';
import { isObject } from '../support/check-options.js';
import type { Delivery } from './durable-options.js';
import { ownMethodMetadata, prototypeBehind } from './listener-metadata.js';
import type { DurableListenerOptions, ListenerOptions } from './listener-options.js';

// Spelled out, because without `strictFunctionTypes` a parameter that is too narrow would pass.
type Fits<E, Parameter> = [E] extends [Parameter] ? unknown : { theParameterMustAccept: E };

/** Goes on a method that accepts `E`, or on a class whose `onApplicationEvent` does. */
export interface ListenerDecorator<E, Extra extends unknown[] = []> {
  <Parameter>(
    target: {
      readonly prototype: { onApplicationEvent: (event: Parameter, ...extra: Extra) => unknown };
    } & Fits<E, Parameter>,
  ): void;
  <Parameter>(
    target: object,
    key: string | symbol,
    descriptor: { value?: (event: Parameter, ...extra: Extra) => unknown } & Fits<E, Parameter>,
  ): void;
}

/** With `durable`, the method also gets a `Delivery`. */
export function OnApplicationEvent<const T extends EventTypes>(
  types: T,
  options: DurableListenerOptions<EventOf<T>>,
): ListenerDecorator<EventOf<T>, [Delivery]>;
/** With `durable`, and the event's class taken from the first parameter. */
export function OnApplicationEvent<E = never>(
  options: DurableListenerOptions<E>,
): ListenerDecorator<E, [Delivery]>;
/**
 * Makes a provider's method hear the events of a class and its subclasses. On a class it marks
 * `onApplicationEvent`. It may be stacked.
 *
 * @example
 * ```ts
 * @OnApplicationEvent(OrderPlaced, { order: 1 })
 * reserve(event: OrderPlaced) {}
 * ```
 */
export function OnApplicationEvent<const T extends EventTypes>(
  types: T,
  options?: ListenerOptions<EventOf<T>>,
): ListenerDecorator<EventOf<T>>;
/** With `durable`, for names. */
export function OnApplicationEvent<const T extends EventNames, Payload = unknown>(
  names: T,
  options: DurableListenerOptions<EventOf<T, Payload>>,
): ListenerDecorator<EventOf<T, never>, [Delivery]>;
/**
 * Makes a provider's method hear the `NamedEvent`s that a name or a pattern matches. It gets their payloads. For a name
 * that `NamedEvents` lacks, the parameter may have any type.
 *
 * @example
 * ```ts
 * @OnApplicationEvent('order.*')
 * audit(payload: { id: string }) {}
 * ```
 */
export function OnApplicationEvent<const T extends EventNames, Payload = unknown>(
  names: T,
  options?: ListenerOptions<EventOf<T, Payload>>,
): ListenerDecorator<EventOf<T, never>>;
/**
 * Makes a provider's method hear the events of its parameter's class.
 *
 * @example
 * ```ts
 * @OnApplicationEvent()
 * warmUp(event: ContextRefreshedEvent) {}
 * ```
 */
export function OnApplicationEvent<E = never>(options?: ListenerOptions<E>): ListenerDecorator<E>;
export function OnApplicationEvent(...args: unknown[]): unknown {
  if (args.length > 2)
    throw new TypeError(`${String(args[1])}: write @OnApplicationEvent() with its parentheses.`);
  const namesTypes = args.length > 1 || (args.length === 1 && (!isObject(args[0]) || Array.isArray(args[0])));
  const options = (args[namesTypes ? 1 : 0] ?? {}) as ListenerOptions;

  return (target: object, member?: string | symbol, descriptor?: PropertyDescriptor): void => {
    const prototype = prototypeBehind(target);
    const key = member ?? 'onApplicationEvent';
    const design = (name: string): unknown => Reflect.getMetadata(`design:${name}`, prototype, key);
    const isStatic = member !== undefined && prototype !== target;
    // A decorator that binds a method turns it into a getter too, but the declared type stays `Function`.
    const isAccessor = (descriptor?.get ?? descriptor?.set) !== undefined && design('type') !== Function;

    // Stacked decorators are applied from the bottom up.
    ownMethodMetadata(prototype, key).declarations.unshift({
      named: namesTypes ? { types: args[0] } : undefined,
      parameterType: (design('paramtypes') as unknown[] | undefined)?.[0],
      options,
      misplaced: isStatic ? 'static' : isAccessor ? 'accessor' : undefined,
    });
  };
}
