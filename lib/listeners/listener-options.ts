import type { EventType } from '../events/event-type.js';
import {
  aBoolean,
  aClass,
  aFunction,
  aName,
  aNumber,
  checkOptions,
  isClass,
  type Rules,
} from '../support/check-options.js';

/** The options of `@OnApplicationEvent` and of the multicaster's `on`. */
export interface ListenerOptions<E = unknown> {
  /** Lower runs first. The default is `LOWEST_PRECEDENCE`; ties run in registration order. */
  readonly order?: number;
  /** Run on the executor: the publisher neither waits nor sees the error. */
  readonly async?: boolean;
  /** Hear only the events for which this is true. */
  readonly condition?: (event: E) => boolean | Promise<boolean>;
  /** Hear only the events whose source is an instance of this class. */
  readonly source?: EventType;
  /** The name in errors and logs. The default is `Class.method`. */
  readonly id?: string;
  /** `true` publishes any returned value and `false` none. By default only an `ApplicationEvent` is published. */
  readonly publishResult?: boolean;
}

const rules: Rules<ListenerOptions> = {
  order: aNumber,
  async: aBoolean,
  condition: aFunction,
  source: aClass,
  id: aName,
  publishResult: aBoolean,
};

export function checkListenerOptions(place: string, options: ListenerOptions): void {
  checkOptions(place, options, rules);
  if ('source' in options && options.source === undefined) throw undefinedClass(place, 'its "source"');
}

export function checkEventTypes(place: string, typeOrTypes: unknown): EventType[] {
  const types: unknown[] = Array.isArray(typeOrTypes) ? Array.from(typeOrTypes) : [typeOrTypes];
  if (types.includes(undefined)) throw undefinedClass(place, 'its event type');
  if (types.length === 0 || !types.every(isClass)) {
    throw new TypeError(
      `${place}: events are matched by class, but it names no class or something that is not one. ` +
        'Name the event: OrderPlaced, or [OrderPlaced, OrderPaid].',
    );
  }
  return types as EventType[];
}

function undefinedClass(place: string, what: string): TypeError {
  return new TypeError(
    `${place}: ${what} is undefined, which usually comes from a circular import. ` +
      'Move that class to a file that does not import this listener.',
  );
}
