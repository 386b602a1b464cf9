import { groupBy } from '../../../support/group-by.js';
import type { Limits } from '../presence.js';
import type { Guard, Request, Share } from '../driver/changes.js';
import type { ActiveRow, ClaimOfListener } from '../driver/driver.js';
import type { RecordChange, Starts } from '../driver/records.js';
import { recentStarts, type Room, roomOf } from '../rules/limits.js';
import { totalOf } from '../rules/turns.js';
import type { StoreContext } from '../store-context.js';
import type { Demand, ListenerTraits, Supply } from './exchange.js';
import type { Narrow } from './group-turns.js';

/** What counts towards the limits of a listener, or of a queue and its listeners. */
export interface Usage {
  readonly claims: readonly ClaimOfListener[];
  /** By listener, and under '' for the queue. */
  readonly starts: Readonly<Record<string, readonly Starts[]>>;
}

export interface UsageRead {
  readonly guard: Guard<Usage>;
  readonly active: readonly ActiveRow[];
  /** In seconds. */
  readonly now: number;
}

export function allLimitsOf({ limits, groupLimits, queue }: ListenerTraits): Limits[] {
  return [limits, groupLimits, queue?.limits ?? {}];
}

export function hasLimits(listener: ListenerTraits): boolean {
  return allLimitsOf(listener).some(({ globalConcurrency, rateLimit }) => globalConcurrency ?? rateLimit);
}

/** What the limits allow one listener at one moment. A claim that rests on it passes the guard that it was read from. */
export class Allowance {
  readonly own: Room;
  readonly ofQueue: Room;
  /** Until the first group that is at its `rateLimit` may go on. */
  groupRestSeconds = Infinity;
  private readonly starts: Record<string, Starts[]>;
  private readonly groupStarts = new Map<string, { stored: readonly Starts[]; recent: Starts[] }>();
  private readonly activeByGroup: Map<string, ActiveRow[]>;
  private readonly begunOn: string | undefined;

  constructor(
    private readonly context: StoreContext,
    private readonly listener: string,
    private readonly demand: Demand,
    private readonly usage: UsageRead,
  ) {
    const { guard, active, now } = usage;
    const { limits, queue } = demand.listener;
    const stored = guard.value?.starts ?? {};
    const ownActive = active.filter((row) => row.listener === listener);
    this.begunOn = demand.hasBegunAll ? this.claimant : undefined;
    const startsOf = (name: string, limits: Limits): Starts[] =>
      recentStarts(limits, Object.hasOwn(stored, name) ? stored[name]! : [], now, this.begunOn);
    this.starts = { [listener]: startsOf(listener, limits), '': startsOf('', queue?.limits ?? {}) };
    this.own = roomOf(limits, ownActive.length, this.starts[listener]!, now);
    this.ofQueue = roomOf(queue?.limits ?? {}, active.length, this.starts['']!, now);
    this.activeByGroup = groupBy(ownActive, ({ groupKey }) => groupKey);
  }

  get count(): number {
    return Math.min(this.own.count, this.ofQueue.count);
  }

  /** For a listener that has taken all of `count`. */
  get rest(): Supply['rest'] {
    const isForQueue = this.ofQueue.count < this.own.count;
    return { seconds: (isForQueue ? this.ofQueue : this.own).restSeconds, isForQueue };
  }

  readonly narrow: Narrow = async (shares) => {
    const { groupLimits } = this.demand.listener;
    await this.readGroups(shares.map(({ groupKey }) => groupKey));
    return shares.map(({ groupKey, count }) => {
      const active = this.activeByGroup.get(groupKey)?.length ?? 0;
      const room = roomOf(groupLimits, active, this.groupStarts.get(groupKey)?.recent ?? [], this.usage.now);
      this.groupRestSeconds = Math.min(this.groupRestSeconds, room.restSeconds ?? Infinity);
      return { groupKey, count: Math.min(count, room.count) };
    });
  };

  async readGroups(groupKeys: readonly string[]): Promise<void> {
    const { groupLimits } = this.demand.listener;
    if (!groupLimits.rateLimit || groupKeys.length === 0) return;
    const where = { listener: this.listener, groupKey: { oneOf: groupKeys } };
    for (const { groupKey, starts } of (await this.context.driver.records.read('groupRate', where)).rows) {
      const recent = recentStarts(groupLimits, starts, this.usage.now, this.begunOn);
      this.groupStarts.set(groupKey, { stored: starts, recent });
    }
  }

  /** Counts these shares as taken by the claim. Nothing if there are none, and no starts have to be dated either. */
  use(
    claimId: string,
    shares: readonly Share[],
  ): (Pick<Request, 'changes'> & { guard: Guard<Usage> }) | undefined {
    const { listener, demand, usage } = this;
    const { limits, queue } = demand.listener;
    const stored = usage.guard.value?.starts ?? {};
    const count = totalOf(shares);
    const records = this.groupRecords(shares);
    const hasBegun = this.isWaitingToBegin([...(stored[listener] ?? []), ...(stored[''] ?? [])]);
    if (count === 0 && records.length === 0 && !hasBegun) return undefined;

    const inUse = new Set(usage.active.map(({ claim }) => claim));
    const claims = (usage.guard.value?.claims ?? []).filter(({ id }) => inUse.has(id));
    const isCounted =
      count > 0 && allLimitsOf(demand.listener).some(({ globalConcurrency }) => globalConcurrency);
    const starts = {
      ...stored,
      [listener]: this.withStarts(limits, this.starts[listener]!, count),
      '': this.withStarts(queue?.limits ?? {}, this.starts['']!, count),
    };
    const value = { claims: isCounted ? [...claims, { listener, id: claimId }] : claims, starts };
    return { guard: { ...usage.guard, value }, changes: records.length > 0 ? [{ rows: [], records }] : [] };
  }

  /** Each listener of an instance says for itself that its attempts have begun. */
  private get claimant(): string {
    return this.demand.listener.queue
      ? `${this.context.instanceId} ${this.listener}`
      : this.context.instanceId;
  }

  private isWaitingToBegin(starts: readonly Starts[]): boolean {
    return this.begunOn !== undefined && starts.some(({ instance }) => instance === this.begunOn);
  }

  private withStarts({ rateLimit }: Limits, starts: Starts[], count: number): Starts[] {
    if (!rateLimit || count === 0) return starts;
    return [
      ...starts,
      { at: this.usage.now + this.context.timings.trustClaim, count, instance: this.claimant },
    ];
  }

  private groupRecords(shares: readonly Share[]): RecordChange[] {
    const { groupLimits } = this.demand.listener;
    if (!groupLimits.rateLimit) return [];
    const { perSeconds } = groupLimits.rateLimit;
    const counts = new Map<string, number>();
    for (const [groupKey, { stored }] of this.groupStarts)
      if (this.isWaitingToBegin(stored)) counts.set(groupKey, 0);
    for (const { groupKey, count } of shares) counts.set(groupKey, count);
    return Array.from(counts, ([groupKey, count]) => {
      const starts = this.withStarts(groupLimits, this.groupStarts.get(groupKey)?.recent ?? [], count);
      const expiresAt = (Math.max(this.usage.now, ...starts.map(({ at }) => at)) + perSeconds) * 1000;
      return { table: 'groupRate', put: { listener: this.listener, groupKey, expiresAt, starts } };
    });
  }
}
