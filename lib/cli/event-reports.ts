import type { FailedPublication } from '../durable/event-publications.js';
import type { KeptDelivery } from '../durable/records.js';
import type { ErrorGroup, EventDetails, EventSummary } from '../durable/stored-events.js';
import { card, type Column, countOf, type Field, number, table } from './layout.js';

/** What is kept of a submitted delivery. */
interface EndedDetails {
  readonly id: string;
  readonly listenerId: string;
  readonly state: string;
  readonly progress: unknown;
  readonly result: unknown;
}

const STACK_FRAMES = 3;

const COLUMNS: Column<EventSummary>[] = [
  { title: 'ID', cell: ({ id }) => id },
  { title: 'LISTENER', cell: ({ listenerId }) => listenerId },
  { title: 'EVENT', cell: ({ eventName }) => eventName },
  { title: 'STATE', cell: ({ state }) => state },
  { title: 'ATTEMPTS', cell: ({ attempts }) => number(attempts), alignsRight: true },
  { title: 'PUBLISHED', cell: ({ publishedAt }) => publishedAt.toISOString() },
  { title: 'NOTE', cell: noteOn },
];

const KEPT_COLUMNS: Column<KeptDelivery>[] = [
  { title: 'ID', cell: ({ id }) => id },
  { title: 'LISTENER', cell: ({ listenerId }) => listenerId },
  { title: 'EVENT', cell: ({ eventName }) => eventName },
  { title: 'ATTEMPTS', cell: ({ attempts }) => number(attempts), alignsRight: true },
  { title: 'PUBLISHED', cell: ({ publishedAt }) => publishedAt.toISOString() },
  { title: 'DELIVERED', cell: ({ deliveredAt }) => deliveredAt.toISOString() },
];

export function eventTable(events: readonly EventSummary[], limit: number): string {
  if (events.length === 0) return 'No such deliveries.';
  return [table(COLUMNS, events), ...nextPage(events, limit)].join('\n\n');
}

export function historyTable(kept: readonly KeptDelivery[], limit: number): string {
  if (kept.length === 0)
    return 'No such kept deliveries. Only a listener with the option keepSeconds keeps any.';
  return [table(KEPT_COLUMNS, kept), ...nextPage(kept, limit)].join('\n\n');
}

export function eventDetails(details: EventDetails, progress: unknown): string {
  const { id, listenerId, eventName, state, attempts, publishedAt, dueAt, blockedBy, errors, event } =
    details;
  return card(id, [
    ['Listener', [listenerId]],
    ['Instance', details.instance ? [details.instance] : []],
    ['Name', [eventName]],
    ['State', [attempts > 0 ? `${state}, ${countOf(attempts, 'attempt')}` : state]],
    ['Behind', blockedBy ? [blockedBy] : []],
    ['Published', [publishedAt.toISOString()]],
    ['Due', dueAt ? [dueAt.toISOString()] : []],
    ...errors.map(({ attempt, at, message, stack }): Field => [
      'Error',
      [`Attempt ${attempt}, ${at.toISOString()}`, ...errorLines(message, stack)],
    ]),
    valueField('Progress', progress),
    valueField('Event', event),
  ]);
}

export function endedDetails({ id, listenerId, state, progress, result }: EndedDetails): string {
  return card(id, [
    ['Listener', [listenerId]],
    ['State', [state]],
    valueField('Progress', progress),
    valueField('Result', result),
  ]);
}

export function errorGroupList(groups: readonly ErrorGroup[]): string {
  if (groups.length === 0) return 'No retrying or failed deliveries.';
  return groups.map(describeGroup).join('\n\n');
}

export function failureList(failures: readonly FailedPublication[], limit: number): string {
  if (failures.length === 0) return 'No failed deliveries.';
  return [...failures.map(describeFailure), ...nextPage(failures, limit)].join('\n\n');
}

function noteOn({ blockedBy, error, dueAt }: EventSummary): string {
  if (blockedBy) return `behind ${blockedBy}`;
  const parts = [dueAt && `due ${dueAt.toISOString()}`, error];
  return parts.filter(Boolean).join(': ');
}

function describeGroup({ fingerprint, listenerId, message, count, firstAt, lastAt }: ErrorGroup): string {
  return card(fingerprint, [
    ['Listener', [listenerId]],
    ['Deliveries', [number(count)]],
    ['First', [firstAt.toISOString()]],
    ['Last', [lastAt.toISOString()]],
    ['Error', errorLines(message)],
  ]);
}

function describeFailure(failure: FailedPublication): string {
  const { id, listenerId, event, error, stack, attempts, publishedAt, failedAt } = failure;
  return card(id, [
    ['Listener', [listenerId]],
    ['Published', [publishedAt.toISOString()]],
    ['Failed', [`${failedAt.toISOString()}, after ${countOf(attempts, 'attempt')}`]],
    ['Error', errorLines(error, stack)],
    valueField('Event', event),
  ]);
}

function errorLines(message: string, stack = ''): string[] {
  const frames = stack.split('\n').filter((line) => /^\s+at /.test(line));
  return [...message.split('\n'), ...frames.slice(0, STACK_FRAMES).map((line) => `  ${line.trim()}`)];
}

function valueField(label: string, value: unknown): Field {
  return [label, value === undefined ? [] : JSON.stringify(value, undefined, 2).split('\n')];
}

function nextPage(page: readonly { id: string }[], limit: number): string[] {
  return page.length >= limit ? [`There may be more: add --after ${page.at(-1)!.id}`] : [];
}
