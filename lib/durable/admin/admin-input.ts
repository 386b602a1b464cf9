// The one place where filters, selections and ids are checked: for the API, the command line and the page.

import { LONGEST_DELAY_SECONDS } from '../../listeners/durable-options.js';
import {
  aName,
  aWholeNumber,
  checkOptions,
  checkValue,
  isObject,
  isPlainObject,
  type Rule,
  type Rules,
  withoutUndefined,
} from '../../support/check-options.js';
import { describeError } from '../../support/log.js';
import type { ActivityQuery, HistoryQuery } from '../records.js';
import type { DeliveryFilter, HistoryFilter, Page } from '../store/delivery-admin.js';
import { storedKey } from '../store/stored-key.js';
import type { EventFilter, EventQuery, EventState } from '../stored-events.js';
import { AdminInputError, WrongFieldError } from './admin-errors.js';

type Ids = string | readonly string[];

/** The command line and the page have more ways to choose than `EventFilter`. */
export interface SearchFilter extends EventFilter, Pick<DeliveryFilter, 'nameContains' | 'instance'> {
  readonly id?: Ids;
}

/** Deliveries by id, or by a filter. */
export type EventSelection = Ids | SearchFilter;
export type Action = 'runNow' | 'cancel';

/** A listener's id, or all the listeners of a queue. */
export type Pausable = string | { readonly queue: string };

export type PageQuery = Pick<EventQuery, 'limit' | 'after'>;
export type SearchHistoryQuery = HistoryQuery & Pick<SearchFilter, 'nameContains' | 'id'>;

const STATES: readonly EventState[] = ['waiting', 'delayed', 'blocked', 'active', 'retrying', 'failed'];

/** The states of the deliveries that each action changes. */
export const STATES_FOR: Readonly<Record<Action, readonly EventState[]>> = {
  runNow: ['delayed', 'retrying', 'failed'],
  cancel: STATES.filter((state) => state !== 'active'),
};

const DEFAULT_LIMIT = 100;

const anId = aStringLike(/^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i, 'the id of a delivery');
const anIdOrItsEnd = aStringLike(
  /^([0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{4})?[0-9a-f]{8}$/i,
  'the id of a delivery, or its last eight characters',
);
const aSelection: Rule = {
  expected: 'an id, an array of ids or a filter that is a plain object',
  test: (value) => isIds(value) || isPlainObject(value),
};
const aPlainObject: Rule = { expected: 'a plain object', test: isPlainObject };

const FILTER_RULES: Rules<SearchFilter> = {
  listenerId: aName,
  eventName: aName,
  nameContains: aName,
  key: { expected: 'a string', test: (value) => typeof value === 'string' },
  state: aStateAmong(STATES),
  error: aStringLike(/^[0-9a-f]{16}$/, 'the fingerprint of an error group, which is 16 hex digits'),
  olderThanSeconds: {
    expected: `a number of seconds from 0 to ${LONGEST_DELAY_SECONDS}`,
    test: (value) => typeof value === 'number' && value >= 0 && value <= LONGEST_DELAY_SECONDS,
  },
  id: { ...anId, test: (value) => isIds(value) && listOf(value).every(anId.test) },
  instance: { ...anId, expected: 'the id of an instance' },
};
const PAGE_RULES: Rules<PageQuery> = { limit: aWholeNumber(1, 10_000), after: anId };

export function readId(place: string, id: string): string {
  checkField(place, 'id', id, anId);
  return id.toLowerCase();
}

/** The page's lists show only the end of an id. */
export function readIdOrItsEnd(place: string, id: string): HistoryFilter {
  checkField(place, 'id', id, anIdOrItsEnd);
  return anId.test(id) ? { ids: [id.toLowerCase()] } : { idEndsWith: id.toLowerCase() };
}

export function readQuestionId(place: string, id: string): string {
  checkField(place, 'question', id, { ...anId, expected: 'the id of a question' });
  return id.toLowerCase();
}

export function readListenerId(place: string, listenerId: string): string {
  checkField(place, 'listenerId', listenerId, aName);
  return listenerId;
}

export function readQueue(place: string, given: { readonly queue: string }): string {
  checkFields(place, given, { queue: aName });
  checkField(place, 'queue', given.queue, aName);
  return given.queue;
}

/** For reading, where a field that is `undefined` counts as not given. */
export function readFilter(place: string, filter: SearchFilter): DeliveryFilter {
  checkFields(place, filter, FILTER_RULES);
  return asStored(filter);
}

export function readQuery(
  place: string,
  query: SearchFilter & PageQuery,
): { filter: DeliveryFilter; page: Page } {
  checkFields(place, query, { ...FILTER_RULES, ...PAGE_RULES });
  return { filter: asStored(query), page: pageOf(query) };
}

export function readHistoryQuery(
  place: string,
  query: SearchHistoryQuery,
): { filter: HistoryFilter; page: Page } {
  const { listenerId, eventName, nameContains, key, id } = FILTER_RULES;
  checkFields(place, query, { listenerId, eventName, nameContains, key, id, ...PAGE_RULES });
  return { filter: asStored(query), page: pageOf(query) };
}

export function readActivityQuery(place: string, query: ActivityQuery): ActivityQuery & { minutes: number } {
  checkFields(place, query, { listenerId: aName, minutes: aWholeNumber(1, 24 * 60) });
  return { listenerId: query.listenerId, minutes: query.minutes ?? 60 };
}

/** For changing. The result is narrowed to the states that the action changes. */
export function readSelection(action: Action, selection: EventSelection): DeliveryFilter {
  const place = `${action}()`;
  const states = STATES_FOR[action];
  const filter = asStored(checkSelection(place, selection, { ...FILTER_RULES, state: aStateAmong(states) }));
  if (action === 'cancel' && Object.keys(filter).length === 0) {
    throw new AdminInputError(
      `${place}: an empty filter would delete every delivery. Give ids, or one of: listenerId, eventName, key, state, error, olderThanSeconds.`,
    );
  }
  return { states, ...filter };
}

/** The query of `failed`, as one for `list`. */
export function failedQuery(query: Pick<EventQuery, 'listenerId'> & PageQuery): EventQuery {
  checkFields('failed()', query, { listenerId: aName, ...PAGE_RULES });
  return { ...query, state: 'failed' };
}

/** The selection of `resubmit` or `discard`, as one for `runNow` or `cancel`. */
export function failedSelection(place: string, selection: EventSelection, moreRules = {}): SearchFilter {
  const { id, listenerId } = checkSelection(place, selection, { listenerId: aName, ...moreRules });
  return id ? { id, state: 'failed' } : { listenerId: readListenerId(place, listenerId!), state: 'failed' };
}

// In `{ listenerId, key: order.id }`, an id that is missing would otherwise choose all the listener's deliveries.
// So a field that is there must have a value. A Set or a promise has no fields, and would choose everything.
function checkSelection(place: string, selection: EventSelection, rules: Record<string, Rule>): SearchFilter {
  checkField(place, 'selection', selection, aSelection);
  if (isIds(selection)) return { id: listOf(selection).map((id) => readId(place, id)) };
  checkFields(place, selection, rules);
  for (const [name, rule] of Object.entries(rules)) {
    if (name in selection) checkField(place, name, Reflect.get(selection, name), rule);
  }
  return selection;
}

function checkFields(place: string, fields: object, rules: Readonly<Record<string, Rule>>): void {
  if (isObject(fields)) checkField(place, 'filter', fields, aPlainObject);
  for (const [name, rule] of Object.entries(rules)) {
    const value: unknown = Reflect.get(Object(fields) as object, name);
    if (value !== undefined) checkField(place, name, value, rule);
  }
  try {
    checkOptions(place, fields, rules);
  } catch (error) {
    throw new AdminInputError(describeError(error).message);
  }
}

function checkField(place: string, name: string, value: unknown, rule: Rule): void {
  try {
    checkValue(place, name, value, rule);
  } catch (error) {
    throw new WrongFieldError(describeError(error).message, name, value, rule.expected);
  }
}

function asStored(filter: SearchFilter): DeliveryFilter {
  const { id, instance, listenerId, eventName, nameContains, key, state, error, olderThanSeconds } = filter;
  return withoutUndefined({
    ids: id === undefined ? undefined : [...new Set(listOf(id).map((each) => each.toLowerCase()))],
    instance: instance?.toLowerCase(),
    listenerId,
    eventName,
    nameContains,
    key: key === undefined ? undefined : storedKey(key),
    states: state && [state],
    error,
    olderThanSeconds,
  });
}

function pageOf({ limit = DEFAULT_LIMIT, after }: PageQuery): Page {
  return { limit, after: after?.toLowerCase() };
}

function isIds(value: unknown): value is Ids {
  return typeof value === 'string' || Array.isArray(value);
}

function listOf(ids: Ids): string[] {
  return typeof ids === 'string' ? [ids] : Array.from(ids);
}

function aStringLike(form: RegExp, expected: string): Rule {
  return { expected, test: (value) => typeof value === 'string' && form.test(value) };
}

function aStateAmong(states: readonly EventState[]): Rule {
  return { expected: `one of ${states.join(', ')}`, test: (value) => states.includes(value as EventState) };
}
