import {
  type DurableOptions,
  durableRules,
  LONGEST_DELAY_SECONDS,
  secondsOrFunction,
} from '../listeners/durable-options.js';
import { aFunction, aWholeNumber, checkOptions, checkValue, type Rule } from '../support/check-options.js';
import { escapeListenerId } from './store/listener-id.js';

/** What is left for it in an entry of PostgreSQL's indexes. */
const LONGEST_ESCAPED_ID = 2400;

const aPeriod: Rule = {
  expected: `a number from 0.001 to ${LONGEST_DELAY_SECONDS}`,
  test: (value) => typeof value === 'number' && value >= 0.001 && value <= LONGEST_DELAY_SECONDS,
};

const CONFLICTS = [
  ['key', 'delaySeconds', 'a delayed event would hold up its key'],
  ['key', 'debounce', '"key" delivers every event of a key, and "debounce" only the last'],
  ['key', 'priority', 'the events of a key keep their order, whatever their priority'],
  ['delaySeconds', 'debounce', '"debounce" has a delay of its own'],
  ['key', 'unique', '"key" delivers every event of a key, and "unique" only the first'],
  ['debounce', 'unique', '"debounce" delivers the last event of a key, and "unique" the first'],
  ['key', 'group', '"key" keeps an order, and groups take turns in none'],
] as const;

const rateLimitRules = { limit: aWholeNumber(1), perSeconds: aPeriod };

/** The options that do not go with this one. */
export function conflictsOf(name: string): (keyof DurableOptions)[] {
  return CONFLICTS.flatMap(([one, other]) => (one === name ? [other] : other === name ? [one] : []));
}

export function checkListenerId(id: string): void {
  if (escapeListenerId(id).length <= LONGEST_ESCAPED_ID) return;
  throw new TypeError(
    `${id.slice(0, 60)}…: this id is too long to be stored. Keep to ${LONGEST_ESCAPED_ID} characters, where one that is ` +
      'not among A-Z a-z 0-9 _ . - counts as five.',
  );
}

export function checkFlowOptions(id: string, options: DurableOptions): void {
  for (const [one, other, reason] of CONFLICTS) {
    if (options[one] === undefined || options[other] === undefined) continue;
    throw new TypeError(`${id}: ${reason}. Remove "${one}" or "${other}".`);
  }
  const { rateLimit, debounce, group } = options;
  if (rateLimit) checkParts(`${id}, "rateLimit"`, rateLimit, rateLimitRules);
  if (debounce) checkDebounce(`${id}, "debounce"`, debounce);
  if (group) checkGroup(id, group);
}

function checkGroup(id: string, group: NonNullable<DurableOptions['group']>): void {
  const limits = { concurrency: durableRules.globalConcurrency, rateLimit: durableRules.rateLimit };
  checkParts(`${id}, "group"`, group, { key: aFunction }, limits);
  if (group.rateLimit) checkParts(`${id}, "group.rateLimit"`, group.rateLimit, rateLimitRules);
}

function checkDebounce(place: string, debounce: NonNullable<DurableOptions['debounce']>): void {
  checkParts(
    place,
    debounce,
    { key: aFunction, seconds: secondsOrFunction },
    { maxSeconds: secondsOrFunction },
  );
  const { seconds, maxSeconds } = debounce;
  if (typeof seconds === 'number' && typeof maxSeconds === 'number' && seconds > maxSeconds) {
    throw new TypeError(`${place}: "maxSeconds" is less than "seconds". Raise it, or leave it out.`);
  }
}

function checkParts(place: string, option: object, required: Record<string, Rule>, optional = {}): void {
  checkOptions(place, option, { ...required, ...optional });
  for (const [name, rule] of Object.entries(required))
    checkValue(place, name, Reflect.get(option, name), rule);
}
