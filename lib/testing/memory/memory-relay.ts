import type { JobRequest, RetrySettings, Schedule } from '../../durable/store/event-store.js';
import { type MemoryJob, type MemoryRow, type MemoryState, newJob } from './memory-state.js';

const DAY_MS = 24 * 60 * 60 * 1000;

/** Turns a listener's outbox rows into jobs, and returns the rows that need a schedule first. */
export function relay(state: MemoryState, request: JobRequest): MemoryRow[] {
  const { listenerId, settings, schedules, everyInstance } = request;
  if (!settings) return [];
  const isUnheard = everyInstance && !state.broadcasts.has(listenerId);
  const rows = state.outbox.filter((row) => row.listenerId === listenerId);
  const moved = new Set<MemoryRow>();
  for (const row of rows) {
    if (lacksSchedule(row, request)) break;
    moved.add(row);
    const plan = row.plan ?? { ...settings, ...schedules[row.id] };
    if (plan.verdict === 'refused' || isRepeat(state, row)) continue;
    if (plan.verdict !== 'undecided') useIdempotencyKey(state, row);
    if (!isUnheard) addJob(state, row, plan);
  }
  state.outbox = state.outbox.filter((row) => !moved.has(row));
  return rows.filter((row) => lacksSchedule(row, request));
}

function lacksSchedule(row: MemoryRow, { needsSchedule, schedules }: JobRequest): boolean {
  if (row.plan || schedules[row.id]) return false;
  return needsSchedule === 'all' || (needsSchedule === 'idempotent' && row.idempotencyHash !== undefined);
}

function isRepeat({ firstUses }: MemoryState, row: MemoryRow): boolean {
  const firstUse = firstUses.get(idempotencyKeyOf(row));
  return firstUse !== undefined && row.publishedAt.getTime() - firstUse < DAY_MS;
}

function useIdempotencyKey({ firstUses }: MemoryState, row: MemoryRow): void {
  if (row.idempotencyHash) firstUses.set(idempotencyKeyOf(row), row.publishedAt.getTime());
}

function idempotencyKeyOf({ idempotencyHash, listenerId }: MemoryRow): string {
  return `${idempotencyHash} ${listenerId}`;
}

function addJob(state: MemoryState, row: MemoryRow, plan: RetrySettings & Schedule): void {
  const job: MemoryJob = { ...newJob(row), key: plan.key, allowedAttempts: plan.retries + 1 };
  state.jobs.set(job.id, plan.debounce ? replaceEarlier(state, job, plan.debounce) : job);
}

function replaceEarlier(
  state: MemoryState,
  job: MemoryJob,
  { seconds, maxSeconds = Infinity }: NonNullable<Schedule['debounce']>,
): MemoryJob {
  const publishedAt = job.publishedAt.getTime();
  let burstBeganAt = publishedAt;
  for (const earlier of state.jobsOf(job.listenerId)) {
    if (earlier.key !== job.key || earlier.burstBeganAt === undefined || earlier.phase === 'active') continue;
    if (earlier.phase === 'new') burstBeganAt = Math.min(burstBeganAt, earlier.burstBeganAt);
    state.jobs.delete(earlier.id);
  }
  const dueAt = Math.min(publishedAt + seconds * 1000, burstBeganAt + maxSeconds * 1000);
  return { ...job, burstBeganAt, dueAt };
}
