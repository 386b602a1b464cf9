import type { ListenerStatus } from '../durable/store/delivery-admin.js';
import { age, type Column, countOf, fittedName, number, table } from './layout.js';
import { fitted } from './safe-text.js';

const OBSTACLE_WIDTH = 500;

type Count = 'pending' | 'active' | 'failed' | 'instances' | 'retrying' | 'delayed' | 'blocked';

const COLUMNS: Column<ListenerStatus>[] = [
  { title: 'LISTENER', cell: ({ listenerId }) => listenerId },
  ...countColumns('pending', 'active', 'failed'),
  {
    title: 'OLDEST',
    cell: ({ oldestPendingSeconds }) => (oldestPendingSeconds > 0 ? age(oldestPendingSeconds) : '-'),
    alignsRight: true,
  },
  ...countColumns('instances', 'retrying', 'delayed', 'blocked'),
];

export function statusReport(listeners: readonly ListenerStatus[]): string {
  if (listeners.length === 0) return 'The store has no durable listener and no delivery.';
  const notes = listeners.flatMap(notesOn);
  return [table(COLUMNS, listeners), ...(notes.length > 0 ? ['', ...notes] : [])].join('\n');
}

function countColumns(...counts: Count[]): Column<ListenerStatus>[] {
  return counts.map((count) => ({
    title: count.toUpperCase(),
    cell: (listener) => number(listener[count]),
    alignsRight: true,
  }));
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
  if (obstacle) notes.push(`${name} is held up: ${fitted(obstacle, OBSTACLE_WIDTH)}`);
  if (postponed > 0)
    notes.push(`${name} is held back: it has put off ${countOf(postponed, 'delivery')} with RetryLater.`);
  if (instances === 0) notes.push(`Nobody works ${name}: no running instance has it.`);
  else if (workers === 0)
    notes.push(`Nobody works ${name}: each instance that has it leaves it out of "workers".`);
  if (globalConcurrency) notes.push(`${name} is limited to ${number(globalConcurrency)} at once.`);
  if (rateLimit) notes.push(`${name} is limited to ${number(rateLimit.limit)} in ${rateLimit.perSeconds} s.`);
  return notes;
}
