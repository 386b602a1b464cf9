import {
  type ActivityCount,
  type Appetite,
  type Claim,
  type ClaimedDelivery,
  type Demand,
  type Dispatch,
  emptyResult,
  type ExchangeResult,
  type Outcome,
} from '../../durable/store/dispatch.js';
import { DONE } from '../../support/promises.js';
import { admit } from './memory-admission.js';
import { record } from './memory-outcomes.js';
import type { MemoryDelivery, MemoryState } from './memory-state.js';

/** A worker sits out a rest even if it is woken, and `hurry` may lift a rate limit meanwhile. */
const LONGEST_REST_SECONDS = 0.02;

/** Hands out deliveries by the rules of the real store, except that `delaySeconds` and retries are due at once. */
export class MemoryDispatch implements Dispatch {
  constructor(private readonly state: MemoryState) {}

  exchange(outcomes: readonly Outcome[], demands: readonly Demand[]): Promise<ExchangeResult> {
    const result = emptyResult();
    for (const outcome of outcomes) {
      if (record(this.state, outcome) && outcome.result === 'failed') result.failedForGood.push(outcome);
    }
    for (const demand of demands) {
      result.unplaced.push(...admit(this.state, demand));
      this.claim(demand, result);
      result.resting.push(...this.restOf(demand));
      result.unfinished.push(...this.nextDueOf(demand));
    }
    return Promise.resolve(result);
  }

  renew(claims: readonly Claim[]): ReturnType<Dispatch['renew']> {
    return Promise.resolve({ kept: [...claims], lost: [] });
  }

  due(appetites: readonly Appetite[]): Promise<string[]> {
    const hasWork = ({ listenerId }: Appetite): boolean =>
      this.state.deliveriesOf(listenerId).some(({ phase }) => phase !== 'active' && phase !== 'failed');
    return Promise.resolve(appetites.filter(hasWork).map(({ listenerId }) => listenerId));
  }

  takeOver(): Promise<ClaimedDelivery[]> {
    return Promise.resolve([]);
  }

  addActivity(counts: readonly ActivityCount[]): Promise<void> {
    this.state.activity.push(...counts);
    return DONE;
  }

  private claim(demand: Demand, result: ExchangeResult): void {
    const { listenerId, skippedIds, limits, hasBegunAll } = demand;
    const now = Date.now();
    const starts = this.recentStarts(demand).map((time) => (hasBegunAll ? Math.min(time, now) : time));
    const priorityOf = ({ plan }: MemoryDelivery): number => plan?.priority ?? 0;
    const allowed = this.unblocked(demand)
      .filter(({ id, dueAt }) => dueAt <= now && !skippedIds.includes(id))
      .sort((a, b) => priorityOf(a) - priorityOf(b) || placeOf(a) - placeOf(b))
      .slice(0, this.allowance(demand));
    const chosen = upToBytes(allowed, demand.freeBytes);
    if (chosen.length < allowed.length) result.unfinished.push({ listenerId });
    if (limits.rateLimit) this.state.starts.set(listenerId, [...starts, ...chosen.map(() => Infinity)]);
    const claim = { listenerId, id: '', keptAt: performance.now() };
    result.claimed.push(...chosen.map((delivery) => activate(delivery, claim, demand)));
  }

  private unblocked({ listenerId }: Appetite): MemoryDelivery[] {
    const blockers = this.state.blockers();
    return this.state
      .deliveriesOf(listenerId)
      .filter(
        (delivery) =>
          (delivery.phase === 'ready' || delivery.phase === 'retrying') && !blockers.has(delivery),
      );
  }

  /** How many attempts may begin now. */
  private allowance(appetite: Appetite): number {
    const { listenerId, freeSlots, limits } = appetite;
    if (this.state.paused.has(listenerId)) return 0;
    const active = this.state.deliveriesOf(listenerId).filter(({ phase }) => phase === 'active').length;
    const byConcurrency = (limits.globalConcurrency ?? Infinity) - active;
    const byRate = (limits.rateLimit?.limit ?? Infinity) - this.recentStarts(appetite).length;
    return Math.max(0, Math.min(freeSlots, byConcurrency, byRate));
  }

  // The clock has whole milliseconds, so a start counts for one more.
  private recentStarts({ listenerId, limits }: Appetite): number[] {
    const since = Date.now() - (limits.rateLimit?.perSeconds ?? 0) * 1000;
    return (this.state.starts.get(listenerId) ?? []).filter((time) => time >= since);
  }

  // `globalConcurrency` needs no rest: only this instance can free a place, and it then asks again.
  private restOf(appetite: Appetite): ExchangeResult['resting'] {
    const { listenerId, limits } = appetite;
    if (this.state.paused.has(listenerId)) return [{ listenerId }];
    const isAtLimit = this.recentStarts(appetite).length >= (limits.rateLimit?.limit ?? Infinity);
    return isAtLimit ? [{ listenerId, seconds: LONGEST_REST_SECONDS }] : [];
  }

  private nextDueOf(appetite: Appetite): ExchangeResult['unfinished'] {
    const now = Date.now();
    const next = this.unblocked(appetite).reduce(
      (time, { dueAt }) => (dueAt > now ? Math.min(time, dueAt) : time),
      Infinity,
    );
    return next < Infinity ? [{ listenerId: appetite.listenerId, seconds: (next - now) / 1000 }] : [];
  }
}

/** A debounced delivery may have taken the place of an older one. */
function placeOf({ debounceUntil, dueAt, publishedAt }: MemoryDelivery): number {
  return debounceUntil === undefined ? publishedAt.getTime() : dueAt;
}

function upToBytes(deliveries: readonly MemoryDelivery[], freeBytes: number): MemoryDelivery[] {
  const taken: MemoryDelivery[] = [];
  for (const delivery of deliveries) {
    taken.push(delivery);
    freeBytes -= delivery.data.body.length;
    if (freeBytes <= 0) break;
  }
  return taken;
}

function activate(delivery: MemoryDelivery, claim: Claim, { settings }: Demand): ClaimedDelivery {
  if (!delivery.plan) Object.assign(delivery, { plan: settings, allowedAttempts: settings.retries + 1 });
  delivery.phase = 'active';
  delivery.attempts++;
  const { listenerId, id, data, attempts, allowedAttempts, plan } = delivery;
  return {
    listenerId,
    id,
    claim,
    data,
    attempt: attempts,
    isLastAttempt: attempts >= allowedAttempts,
    timeoutSeconds: plan!.timeoutSeconds,
    hasKey: plan!.key !== undefined,
    isSuspect: false,
  };
}
