import { Refusal } from './http/answer.js';
import { type Filter, isEmpty, type Query } from './http/query.js';
import type { Outcome } from './outcome.js';
import { formatTime } from './view/format.js';
import type { Visit } from './visit.js';

/** A delivery. With `everyInstance` it has a copy for each instance. */
export interface OneDelivery {
  readonly id: string;
  readonly instance?: string;
}

export type Target = OneDelivery | Filter;

interface Done {
  readonly outcome: Outcome;
  readonly target: Target;
}

export const ACTIONS = new Map<string, (visit: Visit) => Promise<Done>>([
  ['run-now', runNow],
  ['cancel', cancel],
  ['skip', skip],
  ['pause', pause],
  ['resume', resume],
]);

async function runNow({ admin, query }: Visit): Promise<Done> {
  const question = query.optional('question');
  const target = targetIn(query);
  return { target, outcome: { did: 'run-now', count: await admin.runNow(target, question) } };
}

async function cancel({ admin, query }: Visit): Promise<Done> {
  const question = query.optional('question');
  const target = targetIn(query);
  if (!question && !('id' in target)) {
    throw new Refusal(400, 'No count was agreed, so nothing was cancelled. Open the question again.');
  }
  return { target, outcome: { did: 'cancel', count: await admin.cancel(target, question) } };
}

async function skip({ admin, query }: Visit): Promise<Done> {
  const target = { id: query.required('id'), state: 'delayed' } as const;
  const [tick] = await admin.list(target);
  const isSkipped = tick?.dueAt !== undefined && (await admin.cancel(target)) > 0;
  return { target, outcome: { did: 'skip', subject: isSkipped ? formatTime(tick.dueAt) : '' } };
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

/** Read all else first: it refuses what is left in the query. */
export function targetIn(query: Query): Target {
  const id = query.optional('id');
  const instance = id && query.optional('instance');
  const filter = query.filter();
  query.refuseMistake();
  if (isEmpty(filter) !== Boolean(id)) {
    throw new Refusal(400, 'Choose the deliveries either by "id" or by a filter.');
  }
  if (!id) return filter;
  return instance ? { id, instance } : { id };
}

/** A key is made of an event's fields, which stay out of the log. */
export function describeForLog(target: Target): string {
  return JSON.stringify(target, (name, value: unknown) => (name === 'key' ? '(hidden)' : value));
}
