import type { Demand } from '../dispatch.js';
import type { Filled, Place, Start } from './exchange-messages.js';
import type { HeadCost } from './head-cost.js';

/** A delivery is dated when it is written, and seen when it commits. One that takes longer waits for a look back. */
const COMMIT_MS = 250;
const SHORTEST_HEAD_GAP_MS = 250;
/** Each look back comes this often, and goes to where the cursor was at least as long ago. */
const LOOK_BACK_MS = [1000, 4000, 16_000];
/** In a backlog with priorities, each new delivery sends the cursor to the most urgent if that takes fewer blocks. */
const URGENCY_BLOCKS = 20_000;
/** Otherwise the way there gets about a fiftieth of the time. */
const URGENCY_BLOCKS_PER_MS = 20;
/** Each costs a claim one search of the index, and spares it that priority's deleted rows. */
const PRIORITIES_KEPT = 20;

interface LookBack {
  readonly gapMs: number;
  madeAt: number;
  /** Where the cursor was after the last two, the earlier first. */
  times: readonly [number, number];
}

/**
 * Remembers how far this instance has read one listener's deliveries, so that a claim need not pass the deleted rows at
 * the head of the index. But a delivery can turn up behind the cursor. So the head is read as often as its cost allows,
 * and in between the cursor looks back: often a little way, and seldom far.
 */
export class Cursor {
  /** Whether the last claim got all that it was allowed. */
  isInBacklog = false;
  /** In a backlog, the last delivery that was taken. */
  private place: Place | undefined;
  /** By the database's clock. What was due before it has been taken. */
  private time = -Infinity;
  /** Those at which the latest claims have ended, the oldest first. */
  private priorities: readonly number[] = [];
  private headReadAt = -Infinity;
  private placeDroppedAt = -Infinity;
  private readonly lookBacks = LOOK_BACK_MS.map((gapMs): LookBack => ({
    gapMs,
    madeAt: -Infinity,
    times: [-Infinity, -Infinity],
  }));
  /** Those that the claim under way makes. */
  private making: LookBack[] = [];

  constructor(private readonly headCost: HeadCost) {}

  startFor(demand: Demand): Start {
    const { hasPriorities } = demand;
    const now = performance.now();
    this.making = this.lookBacks.filter(({ gapMs, madeAt }) => now - madeAt >= gapMs);
    if (this.needsHead(demand)) this.forget();
    else if (this.headCost.isHigh && this.making.length > 0) this.lookBack(hasPriorities);
    if (hasPriorities && this.mayMissUrgent(demand)) this.place = undefined;
    if (!this.place) this.placeDroppedAt = now;

    const since = this.time === -Infinity ? undefined : new Date(this.time).toISOString();
    if (hasPriorities) return { cursor: this.place, since, priorities: this.prioritiesToJumpAt() };
    return { cursor: this.place ?? (since === undefined ? undefined : [0, since, 0]) };
  }

  moved({ hasPriorities }: Demand, from: Start, filled: Filled, count: number): void {
    const [allowed, , place, isCutShort, beganAt] = filled;
    if (allowed === 0) return;
    const now = performance.now();
    if (!from.cursor && !from.since) this.headReadAt = now;
    this.isInBacklog = count === allowed || isCutShort;
    this.place = this.isInBacklog ? (place ?? undefined) : undefined;
    if (!this.isInBacklog) this.time = Date.parse(beganAt) - COMMIT_MS;
    else if (!hasPriorities && place?.[0] === 0) this.time = Date.parse(place[1]);
    if (hasPriorities && place) this.keepPriority(place[0]);
    for (const lookBack of this.making) {
      lookBack.madeAt = now;
      lookBack.times = [lookBack.times[1], this.time];
    }
  }

  forget(): void {
    this.place = undefined;
    this.time = -Infinity;
  }

  private keepPriority(priority: number): void {
    const others = this.priorities.filter((each) => each !== priority);
    this.priorities = [...others, priority].slice(-PRIORITIES_KEPT);
  }

  private prioritiesToJumpAt(): string | undefined {
    if (!this.headCost.isHigh) return undefined;
    return `{${[...this.priorities].sort((a, b) => a - b).join()}}`;
  }

  private lookBack(hasPriorities: boolean): void {
    this.time = Math.min(this.time, ...this.making.flatMap(({ times }) => times));
    if (!hasPriorities) this.place = undefined;
  }

  /** A new delivery may be more urgent than the one at which the cursor stands. */
  private mayMissUrgent({ news }: Demand): boolean {
    const { blocks } = this.headCost;
    if (news !== 'none' && blocks < URGENCY_BLOCKS) return true;
    return (
      performance.now() - this.placeDroppedAt > Math.max(blocks / URGENCY_BLOCKS_PER_MS, SHORTEST_HEAD_GAP_MS)
    );
  }

  private needsHead({ news, everyInstance, hasPriorities }: Demand): boolean {
    const { isHigh, gapMs } = this.headCost;
    if (news === 'anything') return true;
    if (!isHigh && (everyInstance || (hasPriorities && !this.isInBacklog))) return true;
    return performance.now() - this.headReadAt > Math.max(gapMs, SHORTEST_HEAD_GAP_MS);
  }
}
