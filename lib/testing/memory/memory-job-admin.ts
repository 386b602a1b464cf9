import type { FailedQuery } from '../../durable/event-publications.js';
import type { FailedJob, JobAdmin, JobFilter } from '../../durable/store/event-store.js';
import type { MemoryJob, MemoryState } from './memory-state.js';

/** What `EventPublications` asks of the in-memory store. */
export class MemoryJobAdmin implements JobAdmin {
  constructor(
    private readonly state: MemoryState,
    private readonly wake: () => void,
  ) {}

  counts(): ReturnType<JobAdmin['counts']> {
    const { outbox, jobs, subscriptions, present } = this.state;
    const all = [...outbox.map((row) => ({ ...row, state: 'pending' })), ...jobs.values()];
    const ids = [...new Set([...subscriptions.keys(), ...all.map(({ listenerId }) => listenerId)])].sort();
    const counts = ids.map((listenerId) => {
      const inState = (state: MemoryJob['state']): typeof all =>
        all.filter((job) => job.listenerId === listenerId && job.state === state);
      const pending = inState('pending');
      const now = Date.now();
      const oldest = pending.reduce((time, { publishedAt }) => Math.min(time, publishedAt.getTime()), now);
      return {
        listenerId,
        pending: pending.length,
        active: inState('active').length,
        failed: inState('failed').length,
        oldestPendingSeconds: (now - oldest) / 1000,
        instances: Number(present.has(listenerId)),
      };
    });
    return Promise.resolve(counts);
  }

  failed({ listenerId, limit, after = '' }: FailedQuery & { limit: number }): Promise<FailedJob[]> {
    const page = [...this.state.jobs.values()]
      .filter((job) => job.state === 'failed' && job.id > after.toLowerCase())
      .filter((job) => listenerId === undefined || job.listenerId === listenerId)
      .sort((a, b) => (a.id < b.id ? -1 : 1))
      .slice(0, limit);
    return Promise.resolve(page.map(describeFailure));
  }

  resubmit(filter: JobFilter): Promise<number> {
    const jobs = this.select(filter, 'failed');
    for (const job of jobs) {
      job.state = 'pending';
      job.allowedAttempts++;
    }
    this.wake();
    return Promise.resolve(jobs.length);
  }

  discard(filter: JobFilter): Promise<number> {
    const { state } = this;
    const before = state.outbox.length + state.jobs.size;
    if ('pending' in filter && filter.pending) {
      if (!state.present.has(filter.listenerId)) state.subscriptions.delete(filter.listenerId);
      state.outbox = state.outbox.filter(({ listenerId }) => listenerId !== filter.listenerId);
      for (const { id } of this.select(filter, 'pending')) state.jobs.delete(id);
    }
    for (const { id } of this.select(filter, 'failed')) state.jobs.delete(id);
    this.wake();
    return Promise.resolve(before - state.outbox.length - state.jobs.size);
  }

  private select(filter: JobFilter, state: MemoryJob['state']): MemoryJob[] {
    const isSelected = ({ id, listenerId }: MemoryJob): boolean =>
      'ids' in filter
        ? filter.ids.some((each) => each.toLowerCase() === id)
        : listenerId === filter.listenerId;
    return [...this.state.jobs.values()].filter((job) => job.state === state && isSelected(job));
  }
}

function describeFailure({ id, listenerId, data, attempts, publishedAt, failure }: MemoryJob): FailedJob {
  const { message, stack, at } = failure!;
  return {
    id,
    listenerId,
    data,
    eventName: data.event,
    error: message,
    stack,
    attempts,
    publishedAt,
    failedAt: at,
  };
}
