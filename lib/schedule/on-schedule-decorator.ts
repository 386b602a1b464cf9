import { CronRecurrence } from '../durable/ticks/cron-recurrence.js';
import { RECURRENCE, type Recurrence } from '../durable/ticks/recurrence.js';
import { ScheduledEvent } from '../durable/ticks/scheduled-event.js';
import { TimeZone } from '../durable/ticks/time-zone.js';
import {
  type Delivery,
  type DurableOptions,
  durableRules,
  someRetries,
} from '../listeners/durable-options.js';
import { prototypeBehind } from '../listeners/listener-metadata.js';
import { type ListenerDecorator, OnApplicationEvent } from '../listeners/on-application-event-decorator.js';
import { aName, anObject, checkOptions, checkValue, isObject, type Rule } from '../support/check-options.js';
import { describeError } from '../support/log.js';

const DURABLE_OPTIONS = [
  'retryDelaySeconds',
  'retryIf',
  'timeoutSeconds',
  'keepSeconds',
  'concurrency',
  'globalConcurrency',
  'rateLimit',
  'queue',
] as const;

/** The options of `@OnSchedule`. */
export interface ScheduleOptions {
  /** The id of the durable listener. The store keeps the schedule under it, so it must not change. */
  readonly id: string;
  /** An IANA name, such as `Europe/Berlin`. The default is `UTC`. */
  readonly timeZone?: string;
  /** As for any durable listener. The limits are for the ticks of all its keys together. */
  readonly durable?: Pick<DurableOptions<ScheduledEvent>, (typeof DURABLE_OPTIONS)[number]> & {
    readonly retries?: number;
  };
}

/** Goes on a method of `Provider` that accepts a tick. */
export type ScheduleDecorator<Provider> = (
  target: Provider,
  key: string | symbol,
  descriptor: { value?: (tick: ScheduledEvent, delivery: Delivery) => unknown },
) => void;

type Expression = string | false | ((provider: never) => string | false);

const anExpression: Rule = {
  expected: 'a cron expression, or false for none',
  test: (value) => value === false || aName.test(value),
};

/**
 * Makes a provider's method a durable listener whose events come from the store's clock. Each tick is delivered once,
 * however many instances run, and never beside the tick before. The expression has five fields, or six with the seconds
 * first. With `false`, the listener has only the ticks that `Schedules.set` gives it.
 *
 * @example
 * ```ts
 * @OnSchedule('0 3 * * *', { id: 'reports.nightly', timeZone: 'Europe/Berlin' })
 * nightly(tick: ScheduledEvent) {}
 * ```
 */
export function OnSchedule(
  expression: string | false,
  options: ScheduleOptions,
): ListenerDecorator<ScheduledEvent, [Delivery]>;
/**
 * With a function that is called once, at start-up, with the provider.
 *
 * @example
 * ```ts
 * @OnSchedule((self) => self.config.get('CRON') ?? false, { id: 'reports.nightly' })
 * nightly(tick: ScheduledEvent) {}
 * ```
 */
export function OnSchedule<Provider>(
  expression: (provider: Provider) => string | false,
  options: ScheduleOptions,
): ScheduleDecorator<Provider>;
export function OnSchedule(expression: Expression, options: ScheduleOptions): unknown {
  return (target: object, member?: string | symbol, descriptor?: PropertyDescriptor): void => {
    const method = member ?? 'onApplicationEvent';
    const place = `${prototypeBehind(target).constructor.name}.${String(method)}`;
    const durable = {
      ...(isObject(options?.durable) && options.durable),
      [RECURRENCE]: (provider: object) =>
        readSchedule(place, askProvider(place, expression, provider, method), options),
    };
    OnApplicationEvent(ScheduledEvent, { id: options?.id, durable })(target, member!, descriptor!);
  };
}

function askProvider(place: string, expression: Expression, provider: object, method: PropertyKey): unknown {
  if (typeof expression !== 'function') return expression;
  if (expression.length > 0 && !(method in provider)) {
    throw new TypeError(
      `${place}: its expression needs the provider at start-up, and a scoped provider has no instance then. Make ` +
        'the provider a singleton, or use Schedules.set().',
    );
  }
  try {
    return expression(provider as never);
  } catch (cause) {
    throw new Error(
      `${place}: the function for its expression threw "${describeError(cause).message}". It is called before ` +
        'onModuleInit. For an expression that is loaded later, use Schedules.set().',
      { cause },
    );
  }
}

function readSchedule(place: string, given: unknown, options: ScheduleOptions): Recurrence {
  const rulesOfDurable = Object.fromEntries(DURABLE_OPTIONS.map((name) => [name, durableRules[name]]));
  checkValue(place, 'expression', given, anExpression);
  checkOptions(place, options, { id: aName, timeZone: aName, durable: anObject });
  checkOptions(`${place}, "durable"`, options.durable ?? {}, { retries: someRetries, ...rulesOfDurable });
  const [expression, timeZone] = [given as string | false, options.timeZone ?? 'UTC'];
  // Each throws if it is wrong.
  if (expression === false) new TimeZone(place, timeZone);
  else new CronRecurrence(place, expression, timeZone);
  return { expression, timeZone };
}
