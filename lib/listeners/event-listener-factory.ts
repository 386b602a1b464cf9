import type { EventType } from '../events/event-type.js';
import type { ListenerOptions } from './listener-options.js';
import type { Listener } from './listener.js';
import { anObjectWith, checkValue } from '../support/check-options.js';

/** A method that carries `@OnApplicationEvent`. */
export interface ListenerMethod {
  readonly id: string;
  /** The provider's class. */
  readonly type: EventType;
  readonly methodName: string | symbol;
  readonly eventTypes: readonly EventType[];
  /** The names and patterns that it hears. Missing if it has none. */
  readonly eventNames?: readonly string[];
  readonly options: ListenerOptions;
}

/**
 * Decides how decorated methods are called. The decorator's options still apply around what it makes.
 *
 * @example
 * ```ts
 * const trimming: EventListenerFactory = {
 *   supportsMethod: ({ eventTypes }) => eventTypes.includes(String),
 *   createApplicationListener: () => ({ onApplicationEvent: (text, invoke) => invoke(String(text).trim()) }),
 * };
 * ```
 */
export interface EventListenerFactory {
  /** The first factory that says yes makes the method's listener. */
  supportsMethod(method: ListenerMethod): boolean;
  /** `invoke` calls the method, on the right instance for this event, and returns its result. */
  createApplicationListener(method: ListenerMethod): {
    onApplicationEvent(event: unknown, invoke: (event: unknown) => unknown): unknown;
  };
}

export function applyFactories(factories: readonly EventListenerFactory[], listener: Listener): Listener {
  const { id, declaredIn, key, types, patterns, options } = listener;
  if (!declaredIn) return listener;
  const description: ListenerMethod = {
    id,
    type: declaredIn,
    methodName: key!,
    eventTypes: types,
    ...(patterns && { eventNames: patterns }),
    options,
  };
  const factory = factories.find((each) => each.supportsMethod(description));
  if (!factory) return listener;

  const made = factory.createApplicationListener(description);
  checkValue(id, 'createApplicationListener()', made, anObjectWith('onApplicationEvent'));
  return {
    ...listener,
    invoke: (event, publication) =>
      made.onApplicationEvent(event, (passed) => listener.invoke(passed, publication)),
  };
}
