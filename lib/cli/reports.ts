import type { Counts } from '../durable/event-publications.js';
import type { FailedJob } from '../durable/store/job-admin.js';
import { safeLine } from './safe-text.js';

export type ListenerStatus = Counts & { readonly listenerId: string; readonly instances: number };
export type Failure = Omit<FailedJob, 'data'> & { readonly event: unknown };

const STACK_FRAMES = 3;

export function statusTable(listeners: readonly ListenerStatus[]): string {
  if (listeners.length === 0) return 'The store has no durable listener and no event.';
  const rows = listeners.map(({ listenerId, pending, active, failed, oldestPendingSeconds, instances }) => [
    safeLine(listenerId),
    ...[pending, active, failed].map((count) => count.toLocaleString('en-US')),
    oldestPendingSeconds > 0 ? age(oldestPendingSeconds) : '-',
    String(instances),
  ]);
  const header = ['LISTENER', 'PENDING', 'ACTIVE', 'FAILED', 'OLDEST', 'INSTANCES'];
  const lines = [header, ...rows];
  const widths = header.map((_, column) => Math.max(...lines.map((line) => line[column]!.length)));
  const pad = (cell: string, column: number): string =>
    column === 0 ? cell.padEnd(widths[column]!) : cell.padStart(widths[column]!);
  return lines.map((line) => line.map(pad).join('  ')).join('\n');
}

export function failureList(failures: readonly Failure[], limit: number): string {
  if (failures.length === 0) return 'No failed events.';
  const next = failures.length === limit ? [`There may be more: add --after ${failures.at(-1)!.id}`] : [];
  return [...failures.map(describeFailure), ...next].join('\n\n');
}

export function countOf(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

function describeFailure({
  id,
  listenerId,
  event,
  error,
  stack,
  attempts,
  publishedAt,
  failedAt,
}: Failure): string {
  const frames = (stack ?? '').split('\n').filter((line) => /^\s+at /.test(line));
  const fields: [string, string[]][] = [
    ['Listener', [listenerId]],
    ['Published', [publishedAt.toISOString()]],
    ['Failed', [`${failedAt.toISOString()}, after ${countOf(attempts, 'attempt')}`]],
    ['Error', [...error.split('\n'), ...frames.slice(0, STACK_FRAMES).map((line) => `  ${line.trim()}`)]],
    ['Event', JSON.stringify(event, undefined, 2).split('\n')],
  ];
  const lines = fields.flatMap(([label, values]) =>
    values.map((value, index) => `  ${(index === 0 ? label : '').padEnd(11)}${safeLine(value)}`),
  );
  return [id, ...lines].join('\n');
}

function age(seconds: number): string {
  if (seconds < 120) return `${Math.ceil(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} days`;
}
