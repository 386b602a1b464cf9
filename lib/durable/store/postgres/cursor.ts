import type { Choice } from '../driver/changes.js';
import type { StoreTime } from '../driver/delivery-row.js';
import { toTimestamp } from './columns.js';
import { HeadCost } from './head-cost.js';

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

/** An entry of the index of waiting deliveries. */
export interface IndexEntry {
  readonly priority: number;
  readonly dueAt: string;
  readonly position: number;
}

/** Where a search begins. With no part, at the head. */
export interface Start {
  /** In a backlog, the last delivery that was taken. */
  readonly after?: IndexEntry;
  /** Nothing is due before this. */
  readonly since?: string;
  /** Set if all deliveries have this one. */
  readonly priority?: 0;
  /** The text of an array, in rising order: some of those that deleted rows have. */
  readonly priorities?: string;
}

/** What a search tells the cursor. */
export interface Progress {
  readonly beganAt: StoreTime;
  readonly hasEndedDelays: boolean;
  readonly last?: IndexEntry;
}

export interface Search {
  readonly start: Start;
  /** `isInBacklog` says that it has left some. */
  ended(progress: Progress, isInBacklog: boolean): void;
}

interface LookBack {
  readonly gapMs: number;
  madeAt: number;
  /** Where the cursor was after the last two, the earlier first. */
  times: readonly [number, number];
}

/**
 * Remembers how far this instance has read one listener's deliveries, so that a claim need not pass the deleted rows at
 * the head of the index. But a delivery can turn up behind the cursor. So the head is read as often as its cost allows,
 * and in between the cursor looks back: often a little way, and seldom far. No key's order and no limit rests on it.
 */
export class Cursor {
  readonly headCost: HeadCost;
  private after: IndexEntry | undefined;
  /** What was due before it has been taken. */
  private time: StoreTime = -Infinity;
  private hasPriorities = false;
  /** A search that began before the latest of these must not move the cursor past what it was for. */
  private rewinds = 0;
  /** Those at which the latest claims have ended, the oldest first. */
  private priorities: readonly number[] = [];
  private headReadAt = -Infinity;
  private mostUrgentReadAt = -Infinity;
  private readonly lookBacks = LOOK_BACK_MS.map((gapMs): LookBack => ({
    gapMs,
    madeAt: -Infinity,
    times: [-Infinity, -Infinity],
  }));

  constructor(surveyMs: number) {
    this.headCost = new HeadCost(surveyMs);
  }

  begin(choice: Choice): Search {
    const now = performance.now();
    const making = this.lookBacks.filter(({ gapMs, madeAt }) => now - madeAt >= gapMs);
    this.hasPriorities = choice.hasPriorities;
    if (this.needsHead(choice)) this.rewind(-Infinity);
    else if (this.headCost.isHigh && making.length > 0)
      this.rewind(Math.min(...making.flatMap(({ times }) => times)));
    if (this.hasPriorities && this.mayMissUrgent(choice)) this.dropEntry();
    if (!this.after) this.mostUrgentReadAt = now;
    const { start, rewinds } = this;
    const ended: Search['ended'] = (progress, isInBacklog) => {
      if (rewinds !== this.rewinds) return;
      if (!start.after && !start.since) this.headReadAt = performance.now();
      this.move(progress, isInBacklog);
      for (const lookBack of making) {
        lookBack.madeAt = performance.now();
        lookBack.times = [lookBack.times[1], this.time];
      }
    };
    return { start, ended };
  }

  /** A delivery that is due at this time has become waiting. */
  rewind(dueAt: StoreTime): void {
    if (dueAt === Infinity) return;
    this.rewinds++;
    if (this.hasPriorities || this.time === -Infinity || dueAt <= this.time + 1) this.dropEntry();
    this.time = Math.min(this.time, dueAt - 1);
  }

  /** The next search begins at the cursor's time, with the most urgent. */
  dropEntry(): void {
    this.after = undefined;
  }

  private get start(): Start {
    const { after, time, hasPriorities, headCost } = this;
    const since = time === -Infinity ? undefined : toTimestamp(time);
    if (!hasPriorities) return { after, since, priority: since === undefined ? undefined : 0 };
    const priorities = headCost.isHigh ? `{${this.priorities.toSorted((a, b) => a - b).join()}}` : undefined;
    return { after, since, priorities };
  }

  private move({ beganAt, last }: Progress, isInBacklog: boolean): void {
    this.after = isInBacklog ? last : undefined;
    if (!isInBacklog) this.time = beganAt - COMMIT_MS;
    else if (!this.hasPriorities && last?.priority === 0) this.time = Date.parse(last.dueAt);
    if (!this.hasPriorities || !last) return;
    const others = this.priorities.filter((each) => each !== last.priority);
    this.priorities = [...others, last.priority].slice(-PRIORITIES_KEPT);
  }

  /** A new delivery may be more urgent than the one at which the cursor stands. */
  private mayMissUrgent({ news }: Choice): boolean {
    const { blocks } = this.headCost;
    if (news !== 'none' && blocks < URGENCY_BLOCKS) return true;
    const gapMs = Math.max(blocks / URGENCY_BLOCKS_PER_MS, SHORTEST_HEAD_GAP_MS);
    return performance.now() - this.mostUrgentReadAt > gapMs;
  }

  private needsHead({ news, instance, hasPriorities, suspects }: Choice): boolean {
    const { isHigh, gapMs } = this.headCost;
    if (news === 'anything' || suspects > 0) return true;
    if (!isHigh && (instance !== undefined || (hasPriorities && !this.after))) return true;
    return performance.now() - this.headReadAt > Math.max(gapMs, SHORTEST_HEAD_GAP_MS);
  }
}
