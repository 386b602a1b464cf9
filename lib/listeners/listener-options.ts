import { whyNotPattern } from '../events/event-name.js';
import type { EventType, Interest } from '../events/event-type.js';
import {
  aBoolean,
  aClass,
  aFunction,
  aName,
  aNumber,
  checkOptions,
  isClass,
  isObject,
  type Rules,
} from '../support/check-options.js';
import { type DurableOptions, durableRules } from './durable-options.js';
import { TransactionPhase } from './transaction-phase.js';

/** The options of `@OnApplicationEvent` and of the multicaster's `on`. */
export interface ListenerOptions<E = unknown> {
  /** Lower runs first. The default is `LOWEST_PRECEDENCE`; ties run in registration order. */
  readonly order?: number;
  /** Run on the executor: the publisher neither waits nor sees the error. */
  readonly async?: boolean;
  /** Run in line and be awaited, but leave the error to the error handler or the log, so that delivery goes on. */
  readonly isolated?: boolean;
  /** Hear only the events for which this is true. */
  readonly condition?: (event: E) => boolean | Promise<boolean>;
  /** Hear only the events whose source is an instance of this class. */
  readonly source?: EventType;
  /** The name in errors and logs. The default is `Class.method`. */
  readonly id?: string;
  /** `true` publishes any returned value and `false` none. By default only an `ApplicationEvent` or a `NamedEvent` is. */
  readonly publishResult?: boolean;
  /** Wait for this moment of the transaction in which the event was published. */
  readonly phase?: TransactionPhase;
  /** With `phase`: if no transaction is open, run at once instead of being skipped. */
  readonly fallbackExecution?: boolean;
  /** Store the event and deliver it at least once. Needs an `id` and `DurableEventsModule`. */
  readonly durable?: boolean | DurableOptions<E>;
}

/** The options of `observe`. */
export type ObserveOptions<E = unknown> = Pick<
  ListenerOptions<E>,
  'order' | 'condition' | 'phase' | 'fallbackExecution'
>;

/** The options of a listener that is durable. */
export type DurableListenerOptions<E> = ListenerOptions<E> & { readonly durable: true | DurableOptions<E> };

const rules: Rules<ListenerOptions> = {
  order: aNumber,
  async: aBoolean,
  isolated: aBoolean,
  condition: aFunction,
  source: aClass,
  id: aName,
  publishResult: aBoolean,
  phase: {
    expected: `one of ${Object.keys(TransactionPhase).join(', ')}`,
    test: (value) => Object.values<unknown>(TransactionPhase).includes(value),
  },
  fallbackExecution: aBoolean,
  durable: { expected: 'true, false or an object', test: (value) => aBoolean.test(value) || isObject(value) },
};

export function checkListenerOptions(place: string, options: ListenerOptions): void {
  checkOptions(place, options, rules);
  if ('source' in options && options.source === undefined) throw undefinedClass(place, 'its "source"');
  if (isObject(options.durable)) checkOptions(`${place}, "durable"`, options.durable, durableRules);
  const conflict = conflictIn(options);
  if (conflict) throw new TypeError(`${place}: ${conflict}.`);
}

export function checkObserveOptions(place: string, options: ObserveOptions): void {
  const { order, condition, phase, fallbackExecution } = rules;
  checkOptions(place, options, { order, condition, phase, fallbackExecution });
  checkListenerOptions(place, options);
}

/** For a listener that no plugin has taken. */
export function checkNeedsNoPlugin(id: string, { phase, durable }: ListenerOptions, inApp: boolean): void {
  if (!phase && !durable) return;
  if (!inApp)
    throw new TypeError(
      `${id}: "phase" and "durable" need an app. Add the listener to an app's multicaster.`,
    );
  throw new Error(
    `${id}: a durable listener needs a store. Import DurableEventsModule.forRoot() from 'nestjs-context-events/durable'.`,
  );
}

function conflictIn(options: ListenerOptions): string | undefined {
  const { id, async, isolated, phase, fallbackExecution, durable } = options;
  if (isolated && (async || durable))
    return 'an async or durable listener does not run in line, and never fails the publish. Remove "isolated"';
  if (fallbackExecution && !phase) return '"fallbackExecution" does nothing without "phase". Add a phase';
  if (async && phase === 'BEFORE_COMMIT')
    return 'an async listener cannot run inside the transaction. Remove "async"';
  if (!durable) return undefined;
  if (!id)
    return 'a durable listener needs an "id" under which its events are stored. Add one that will not change';
  if (phase) return 'a durable listener follows the transaction by itself. Remove "phase"';
  return async === false ? 'a durable listener never runs in line. Remove "async"' : undefined;
}

/** Parts what a listener names into classes and patterns. */
export function readInterest(place: string, oneOrMore: unknown): Interest {
  const named: unknown[] = Array.isArray(oneOrMore) ? Array.from(oneOrMore) : [oneOrMore];
  if (named.includes(undefined)) throw undefinedClass(place, 'its event type');
  const types = named.filter(isClass) as EventType[];
  const patterns = named.filter((each) => typeof each === 'string');
  if (named.length === 0 || types.length + patterns.length < named.length) {
    throw new TypeError(
      `${place}: events are matched by class or by name, but it gives none or something that is neither. ` +
        "Name the event: OrderPlaced, 'order.placed', or [OrderPlaced, OrderPaid].",
    );
  }
  const mistake = patterns.map(whyNotPattern).find(Boolean);
  if (mistake) throw new TypeError(`${place}: ${mistake}.`);
  return patterns.length > 0 ? { types, patterns } : { types };
}

function undefinedClass(place: string, what: string): TypeError {
  return new TypeError(
    `${place}: ${what} is undefined, which usually comes from a circular import. ` +
      'Move that class to a file that does not import this listener.',
  );
}
