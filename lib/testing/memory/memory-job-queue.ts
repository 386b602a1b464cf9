import type { ExchangeResult, Job, JobQueue, JobRequest, Outcome } from '../../durable/store/event-store.js';
import type { MemoryJob, MemoryRow, MemoryState } from './memory-state.js';

const DAY_MS = 24 * 60 * 60 * 1000;

/** Hands out jobs by the rules of the real store, except that delays and retries are due at once. */
export class MemoryJobQueue implements JobQueue {
  /** When each idempotency key was first used for a listener. */
  private readonly firstUses = new Map<string, number>();

  constructor(private readonly state: MemoryState) {}

  exchange(outcomes: readonly Outcome[], requests: readonly JobRequest[]): Promise<ExchangeResult> {
    for (const outcome of outcomes) this.settle(outcome);
    const unplaced = requests.flatMap((request) => this.relay(request));
    const jobs = requests.flatMap((request) => this.claim(request));
    return Promise.resolve({ jobs, unplaced, unfinished: [] });
  }

  keep(): Promise<Job[]> {
    return Promise.resolve([]);
  }

  due(listeners: readonly Pick<JobRequest, 'listenerId'>[]): Promise<string[]> {
    const waiting = [...this.state.outbox, ...this.state.jobs.values()];
    const ids = new Set(waiting.map(({ listenerId }) => listenerId));
    return Promise.resolve(listeners.map(({ listenerId }) => listenerId).filter((id) => ids.has(id)));
  }

  private settle(outcome: Outcome): void {
    const job = this.state.jobs.get(outcome.job.id)!;
    if (outcome.result === 'completed') {
      this.state.jobs.delete(job.id);
    } else if (outcome.result === 'returned') {
      job.attempts--;
      job.state = 'pending';
    } else {
      if (!outcome.mayRetry) job.allowedAttempts = job.attempts;
      job.failure = { ...outcome.error, at: new Date() };
      job.state = job.attempts < job.allowedAttempts ? 'pending' : 'failed';
    }
  }

  /** Returns the rows that need a placement. */
  private relay({ listenerId, settings, placements, everyInstance }: JobRequest): MemoryRow[] {
    if (!settings) return [];
    const rows = this.state.outbox.filter((row) => row.listenerId === listenerId);
    const isUnplaced = (row: MemoryRow): boolean =>
      !row.plan && placements !== undefined && !placements[row.id];
    const moved = new Set<MemoryRow>();
    for (const row of rows) {
      if (isUnplaced(row)) break;
      moved.add(row);
      if (!this.isFirst(row) || (everyInstance && !this.state.broadcasts.has(listenerId))) continue;
      const { key, retries } = row.plan ?? { ...settings, ...placements?.[row.id] };
      const { id, data, publishedAt } = row;
      const allowedAttempts = retries + 1;
      this.state.jobs.set(id, {
        listenerId,
        id,
        data,
        key,
        publishedAt,
        state: 'pending',
        attempts: 0,
        allowedAttempts,
      });
    }
    this.state.outbox = this.state.outbox.filter((row) => !moved.has(row));
    return rows.filter(isUnplaced);
  }

  private isFirst({ listenerId, idempotencyHash, publishedAt }: MemoryRow): boolean {
    if (!idempotencyHash) return true;
    const key = `${idempotencyHash} ${listenerId}`;
    if (publishedAt.getTime() - (this.firstUses.get(key) ?? -Infinity) < DAY_MS) return false;
    this.firstUses.set(key, publishedAt.getTime());
    return true;
  }

  private claim({ listenerId, freeSlots, skippedIds }: JobRequest): Job[] {
    const claimed: Job[] = [];
    const takenKeys = new Set<string>();
    for (const job of this.state.jobs.values()) {
      if (claimed.length === freeSlots) break;
      if (job.listenerId !== listenerId || (job.key !== undefined && takenKeys.has(job.key))) continue;
      if (job.key !== undefined) takenKeys.add(job.key);
      if (job.state === 'pending' && !skippedIds.includes(job.id)) claimed.push(activate(job));
    }
    return claimed;
  }
}

function activate(job: MemoryJob): Job {
  job.state = 'active';
  job.attempts++;
  const { listenerId, id, data, attempts } = job;
  return {
    listenerId,
    id,
    data,
    attempt: attempts,
    isLastAttempt: attempts >= job.allowedAttempts,
    isSuspect: false,
  };
}
