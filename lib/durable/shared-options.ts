import { type DurableOptions, durableRules } from '../listeners/durable-options.js';
import { checkOptions, checkValue, type Rule, withoutUndefined } from '../support/check-options.js';
import { checkFlowOptions, conflictsOf } from './listener-checks.js';
import type { Limits } from './store/presence.js';

/** The module's `defaults` and `queues`. */
export interface SharedOptions {
  readonly defaults?: DurableOptions<never>;
  readonly queues?: Readonly<Record<string, DurableOptions<never>>>;
}

/** What the listeners of a queue share. */
export interface Queue {
  readonly name: string;
  /** On one instance. */
  readonly concurrency: number | undefined;
  readonly limits: Limits;
}

const aQueueName: Rule = {
  expected: 'from 1 to 100 letters, digits and other visible ASCII characters, with no space',
  test: (value) => /^[!-~]{1,100}$/.test(value as string),
};

export function checkSharedOptions(place: string, shared: SharedOptions): void {
  const { defaults = {}, queues = {} } = shared;
  checkLayer(`${place}, "defaults"`, defaults, ['everyInstance']);
  for (const [name, options] of Object.entries(queues)) {
    checkValue(`${place}, "queues"`, 'name', name, aQueueName);
    checkLayer(`${place}, queue "${name}"`, options, ['everyInstance', 'queue']);
  }
  if (defaults.queue !== undefined) optionsOfQueue(`${place}, "defaults"`, defaults.queue, shared);
}

/** A listener's own options, over those of its queue, over the module's defaults. */
export function resolveOptions(
  id: string,
  own: DurableOptions,
  shared: SharedOptions,
  /** False if its events are of our making. */
  hearsApp: boolean,
): { options: DurableOptions; queue: Queue | undefined } {
  const defaults = hearsApp ? (shared.defaults ?? {}) : ofAttempts(shared.defaults);
  const name = own.queue ?? defaults.queue;
  if (name === undefined) return { options: over(own, defaults), queue: undefined };

  const ofQueue = optionsOfQueue(id, name, shared);
  const { concurrency, globalConcurrency, rateLimit } = ofQueue;
  const limits = withoutUndefined({ globalConcurrency, rateLimit });
  const inherited = without(over(ofQueue, defaults), Object.keys(limits));
  const options = over(own, hearsApp ? inherited : ofAttempts(inherited));
  return { options, queue: { name, concurrency, limits } };
}

/** An option of `below` is left out if `above` sets it, or sets one that does not go with it. */
function over(above: DurableOptions<never>, below: DurableOptions<never>): DurableOptions {
  const given = Object.keys(withoutUndefined(above));
  const taken = withoutUndefined(without(below, [...given, ...given.flatMap(conflictsOf)]));
  return { ...above, ...taken } as DurableOptions;
}

/** What a schedule or a broker's receiver inherits. A function of the app's events could not read theirs. */
function ofAttempts(options: DurableOptions<never> = {}): DurableOptions<never> {
  const { retries, retryDelaySeconds, retryIf, timeoutSeconds, keepSeconds } = options;
  const fixedRetries = typeof retries === 'number' ? retries : undefined;
  return { retries: fixedRetries, retryDelaySeconds, retryIf, timeoutSeconds, keepSeconds };
}

function optionsOfQueue(place: string, name: string, { queues = {} }: SharedOptions): DurableOptions<never> {
  if (Object.hasOwn(queues, name)) return queues[name]!;
  const names = Object.keys(queues);
  const others = names.length > 0 ? `, or use one of: ${names.join(', ')}` : '';
  throw new TypeError(
    `${place}: there is no queue ${JSON.stringify(name)}. Add it to the "queues" of DurableEventsModule${others}.`,
  );
}

function checkLayer(place: string, options: DurableOptions<never>, refused: (keyof DurableOptions)[]): void {
  checkOptions(place, options, without(durableRules, refused));
  checkFlowOptions(place, options as DurableOptions);
}

function without<T extends object>(object: T, names: readonly string[]): T {
  return Object.fromEntries(Object.entries(object).filter(([name]) => !names.includes(name))) as T;
}
