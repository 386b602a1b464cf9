import type { ExchangeResult, Job, JobQueue, JobRequest, Outcome } from '../../durable/store/event-store.js';
import { withError } from './error-history.js';
import { relay } from './memory-relay.js';
import type { MemoryJob, MemoryState } from './memory-state.js';

type Demand = Pick<JobRequest, 'listenerId' | 'freeSlots' | 'limits'>;

/** A worker sits out a rest even if it is woken, and `hurry` may lift a rate limit meanwhile. */
const LONGEST_REST_SECONDS = 0.02;

/** Hands out jobs by the rules of the real store, except that `delaySeconds` and retries are due at once. */
export class MemoryJobQueue implements JobQueue {
  constructor(private readonly state: MemoryState) {}

  exchange(outcomes: readonly Outcome[], requests: readonly JobRequest[]): Promise<ExchangeResult> {
    for (const outcome of outcomes) this.record(outcome);
    const unscheduled = requests.flatMap((request) => relay(this.state, request));
    const jobs = requests.flatMap((request) => this.claim(request));
    const resting = requests.flatMap((request) => this.restOf(request));
    return Promise.resolve({ jobs, unscheduled, resting, unfinished: [], unrecorded: [], troubles: [] });
  }

  keep(jobs: readonly Job[]): ReturnType<JobQueue['keep']> {
    const isStored = ({ id }: Job): boolean => this.state.jobs.has(id);
    return Promise.resolve({ kept: jobs.filter(isStored), lost: jobs.filter((job) => !isStored(job)) });
  }

  due(listeners: readonly Demand[]): Promise<string[]> {
    const inOutbox = new Set(this.state.outbox.map(({ listenerId }) => listenerId));
    const hasWork = (demand: Demand): boolean =>
      inOutbox.has(demand.listenerId) || (this.allowance(demand) > 0 && this.ready(demand).length > 0);
    return Promise.resolve(listeners.filter(hasWork).map(({ listenerId }) => listenerId));
  }

  private record(outcome: Outcome): void {
    const { jobs } = this.state;
    const job = jobs.get(outcome.job.id);
    if (!job) return;
    if (outcome.result === 'returned') {
      job.attempts--;
      job.phase = 'postponed';
      job.dueAt = Date.now() + outcome.delaySeconds * 1000;
    } else if (outcome.result === 'completed' || this.isSuperseded(job)) {
      jobs.delete(job.id);
    } else {
      if (!outcome.mayRetry) job.allowedAttempts = job.attempts;
      job.errors = withError(job.errors, { ...outcome.error, attempt: job.attempts, at: new Date() });
      job.phase = job.attempts < job.allowedAttempts ? 'retrying' : 'failed';
      job.dueAt = Date.now();
    }
  }

  private isSuperseded(job: MemoryJob): boolean {
    const isDebounced = ({ burstBeganAt }: MemoryJob): boolean => burstBeganAt !== undefined;
    const isLater = (other: MemoryJob): boolean =>
      other !== job && other.key === job.key && isDebounced(other);
    return isDebounced(job) && this.state.jobsOf(job.listenerId).some(isLater);
  }

  private claim(request: JobRequest): Job[] {
    const { listenerId, skippedIds, limits } = request;
    const wanted = this.ready(request).filter(({ id }) => !skippedIds.includes(id));
    const claimed = wanted.slice(0, this.allowance(request));
    if (limits.rateLimit)
      this.state.starts.set(listenerId, [...this.recentStarts(request), ...claimed.map(() => Date.now())]);
    return claimed.map(activate);
  }

  private ready({ listenerId }: Demand): MemoryJob[] {
    const blockers = this.state.blockers();
    const now = Date.now();
    return this.state
      .jobsOf(listenerId)
      .filter((job) => job.phase !== 'active' && job.phase !== 'failed')
      .filter((job) => job.dueAt <= now && !blockers.has(job));
  }

  /** How many attempts may begin now. */
  private allowance(demand: Demand): number {
    const { listenerId, freeSlots, limits } = demand;
    if (this.state.paused.has(listenerId)) return 0;
    const inHand = this.state.jobsOf(listenerId).filter(({ phase }) => phase === 'active').length;
    const byConcurrency = (limits.globalConcurrency ?? Infinity) - inHand;
    const byRate = (limits.rateLimit?.limit ?? Infinity) - this.recentStarts(demand).length;
    return Math.max(0, Math.min(freeSlots, byConcurrency, byRate));
  }

  private recentStarts({ listenerId, limits }: Demand): number[] {
    const since = Date.now() - (limits.rateLimit?.perSeconds ?? 0) * 1000;
    return (this.state.starts.get(listenerId) ?? []).filter((time) => time > since);
  }

  // `globalConcurrency` needs no rest: only this instance can free a place, and it then asks again.
  private restOf(demand: Demand): ExchangeResult['resting'] {
    const { listenerId } = demand;
    const { rateLimit } = demand.limits;
    if (this.state.paused.has(listenerId)) return [{ listenerId }];
    const starts = this.recentStarts(demand);
    if (!rateLimit || starts.length < rateLimit.limit) return [];
    const seconds = rateLimit.perSeconds - (Date.now() - starts[0]!) / 1000;
    return [{ listenerId, seconds: Math.min(seconds, LONGEST_REST_SECONDS) }];
  }
}

function activate(job: MemoryJob): Job {
  job.phase = 'active';
  job.attempts++;
  const { listenerId, id, data, attempts } = job;
  return {
    listenerId,
    id,
    data,
    attempt: attempts,
    isLastAttempt: attempts >= job.allowedAttempts,
    wasInHandAtCrash: false,
  };
}
