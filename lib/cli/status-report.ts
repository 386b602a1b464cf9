import type { QueueStatus } from '../durable/admin/overview.js';
import type { Counts } from '../durable/event-publications.js';
import type { ListenerStatus } from '../durable/store/delivery-admin.js';
import { age, type Column, countOf, fittedName, number, table } from './layout.js';
import { fitted } from './safe-text.js';

const LINE_WIDTH = 500;

const COUNT_COLUMNS: Column<Counts>[] = [
  ...countColumns('pending', 'active', 'failed'),
  {
    title: 'OLDEST',
    cell: ({ oldestPendingSeconds }) => (oldestPendingSeconds > 0 ? age(oldestPendingSeconds) : '-'),
    alignsRight: true,
  },
];

const LISTENER_COLUMNS: Column<ListenerStatus>[] = [
  { title: 'LISTENER', cell: ({ listenerId }) => listenerId },
  ...COUNT_COLUMNS,
  ...countColumns('instances', 'retrying', 'delayed', 'blocked'),
];

const QUEUE_COLUMNS: Column<QueueStatus>[] = [
  { title: 'QUEUE', cell: ({ queue }) => queue },
  ...COUNT_COLUMNS,
  { title: 'LISTENERS', cell: ({ listenerIds }) => number(listenerIds.length), alignsRight: true },
  ...countColumns('paused'),
  { title: 'LIMITS', cell: limitsOf },
];

/** The worst comes first. A listener of which none is true is idle. */
const CONCERNS: readonly ((listener: ListenerStatus) => boolean)[] = [
  ({ obstacle }) => obstacle !== undefined,
  ({ failed }) => failed > 0,
  ({ retrying }) => retrying > 0,
  ({ workers }) => workers === 0,
  ({ paused }) => paused,
  ({ postponed }) => postponed > 0,
  ({ pending, active }) => pending + active > 0,
];

export function statusReport(listeners: readonly ListenerStatus[], queues: readonly QueueStatus[]): string {
  if (listeners.length === 0) return 'The store has no durable listener and no delivery.';
  const idle = listeners.filter((listener) => rankOf(listener) < 0).map(({ listenerId }) => listenerId);
  const shown = listeners.filter((listener) => rankOf(listener) >= 0).sort((a, b) => rankOf(a) - rankOf(b));
  const parts = [
    shown.length > 0 && table(LISTENER_COLUMNS, shown),
    shown.flatMap(notesOn).join('\n'),
    queues.length > 0 && table(QUEUE_COLUMNS, queues),
    idle.length > 0 && `${countOf(idle.length, 'idle listener')}: ${fitted(idle.join(', '), LINE_WIDTH)}`,
  ];
  return parts.filter(Boolean).join('\n\n');
}

function rankOf(listener: ListenerStatus): number {
  return CONCERNS.findIndex((applies) => applies(listener));
}

function countColumns<Count extends string>(...counts: Count[]): Column<Record<Count, number>>[] {
  return counts.map((count) => ({
    title: count.toUpperCase(),
    cell: (row) => number(row[count]),
    alignsRight: true,
  }));
}

function limitsOf({ concurrency, globalConcurrency, rateLimit }: QueueStatus): string {
  const limits = [
    concurrency && `${number(concurrency)} on each instance`,
    globalConcurrency && `${number(globalConcurrency)} at once`,
    rateLimit && `${number(rateLimit.limit)} in ${rateLimit.perSeconds} s`,
  ];
  return limits.filter(Boolean).join(', ') || '-';
}

/** What holds a listener back, which its counts do not show. */
function notesOn({
  listenerId,
  paused,
  instances,
  workers,
  globalConcurrency,
  rateLimit,
  obstacle,
  postponed,
}: ListenerStatus): string[] {
  const name = fittedName(listenerId);
  const notes: string[] = [];
  if (paused) notes.push(`${name} is paused. The command "resume" lets it go on.`);
  if (obstacle) notes.push(`${name} is held up: ${fitted(obstacle, LINE_WIDTH)}`);
  if (postponed > 0)
    notes.push(`${name} is held back: it has put off ${countOf(postponed, 'delivery')} with RetryLater.`);
  if (instances === 0) notes.push(`Nobody works ${name}: no running instance has it.`);
  else if (workers === 0)
    notes.push(`Nobody works ${name}: each instance that has it leaves it out of "workers".`);
  if (globalConcurrency) notes.push(`${name} is limited to ${number(globalConcurrency)} at once.`);
  if (rateLimit) notes.push(`${name} is limited to ${number(rateLimit.limit)} in ${rateLimit.perSeconds} s.`);
  return notes;
}
