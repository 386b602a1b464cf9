import type { EventFilter } from '../durable/stored-events.js';
import { Refusal } from './http/answer.js';
import { FILTER_PARTS, type Query } from './http/query.js';
import { counted, cut } from './view/format.js';
import type { Visit } from './visit.js';

/** What an action did. It travels in the address of the page that says so. */
export type Outcome =
  | { readonly did: 'run-now' | 'cancel'; readonly count: number }
  | { readonly did: 'pause' | 'resume'; readonly subject: string };

/** One event by its id, or those of a filter. */
export type Target = string | EventFilter;

interface Done {
  readonly outcome: Outcome;
  readonly target: Target;
}

export const ACTIONS = new Map<string, (visit: Visit) => Promise<Done>>([
  ['run-now', runNow],
  ['cancel', cancel],
  ['pause', pause],
  ['resume', resume],
]);

async function runNow({ admin, query }: Visit): Promise<Done> {
  const target = targetIn(query);
  return { target, outcome: { did: 'run-now', count: await admin.runNow(target) } };
}

async function cancel({ admin, query }: Visit): Promise<Done> {
  const target = targetIn(query);
  return { target, outcome: { did: 'cancel', count: await admin.cancel(target) } };
}

async function pause({ admin, query }: Visit): Promise<Done> {
  const listenerId = query.required('listenerId');
  await admin.pause(listenerId);
  return { target: { listenerId }, outcome: { did: 'pause', subject: listenerId } };
}

async function resume({ admin, query }: Visit): Promise<Done> {
  const listenerId = query.required('listenerId');
  await admin.resume(listenerId);
  return { target: { listenerId }, outcome: { did: 'resume', subject: listenerId } };
}

export function targetIn(query: Query): Target {
  // A misspelt part of a filter would otherwise widen the action.
  query.allowOnly(['id', ...FILTER_PARTS, 'askedAt', 'back']);
  const id = query.optional('id');
  const filter = query.filter();
  const hasFilter = Object.keys(filter).length > 0;
  if (hasFilter === Boolean(id)) throw new Refusal(400, 'Choose the events either by "id" or by a filter.');
  return id ?? withoutLaterEvents(filter, query.optional('askedAt'));
}

/** The visitor agreed to a count, so what has been published since the question stays. */
function withoutLaterEvents(filter: EventFilter, askedAt: string | undefined): EventFilter {
  if (!askedAt) return filter;
  const secondsSince = Math.max(0, Date.now() - Number(askedAt)) / 1000;
  return { ...filter, olderThanSeconds: (filter.olderThanSeconds ?? 0) + secondsSince };
}

export function outcomeIn(query: Query): Outcome | undefined {
  const did = query.optional('did');
  if (did === 'pause' || did === 'resume') return { did, subject: query.required('subject') };
  if (did === 'run-now' || did === 'cancel') return { did, count: Number(query.required('count')) };
  return undefined;
}

export function describeOutcome(outcome: Outcome): string {
  switch (outcome.did) {
    case 'pause':
      return `Paused ${cut(outcome.subject)} on all instances. Its events are still stored.`;
    case 'resume':
      return `Resumed ${cut(outcome.subject)}.`;
    case 'cancel':
      if (outcome.count === 0) return 'Cancelled nothing: the events are active, or gone.';
      return `Cancelled ${counted(outcome.count, 'event')}.`;
    case 'run-now':
      if (outcome.count === 0) return 'Ran nothing: the events are no longer delayed, retrying or failed.';
      return `Made ${counted(outcome.count, 'event')} due now.`;
  }
}
