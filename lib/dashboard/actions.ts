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
  readonly target: Target | { readonly queue: string };
}

export const ACTIONS = new Map<string, (visit: Visit) => Promise<Done>>([
  ['run-now', runNow],
  ['cancel', cancel],
  ['skip', skip],
  ['abort', abort],
  ['pause', (visit) => setPaused('pause', visit)],
  ['resume', (visit) => setPaused('resume', visit)],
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

async function abort({ admin, query }: Visit): Promise<Done> {
  const id = query.required('id');
  query.refuseMistake();
  return { target: { id }, outcome: { did: 'abort', count: Number(await admin.abort(id)) } };
}

async function setPaused(did: 'pause' | 'resume', { admin, query }: Visit): Promise<Done> {
  const queue = query.optional('queue');
  if (queue !== undefined) {
    query.refuseMistake();
    await admin[did]({ queue });
    return { target: { queue }, outcome: { did, subject: `the queue ${queue}` } };
  }
  const listenerId = query.required('listenerId');
  await admin[did](listenerId);
  return { target: { listenerId }, outcome: { did, subject: listenerId } };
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
export function describeForLog(target: Done['target']): string {
  return JSON.stringify(target, (name, value: unknown) => (name === 'key' ? '(hidden)' : value));
}
