import { groupBy } from '../../../support/group-by.js';
import type { Limits } from '../presence.js';
import type { Starts } from '../driver/records.js';

/** Starts are kept in this many slices of the period, so the record stays small at any limit. */
const SLICES = 100;

/** How many attempts may begin now. */
export interface Room {
  readonly count: number;
  /** If `rateLimit` is used up: for how long. */
  readonly restSeconds?: number;
}

/** All times here are in seconds, by the store's clock. */
export function roomOf(
  { globalConcurrency = Infinity, rateLimit }: Limits,
  active: number,
  starts: readonly Starts[],
  now: number,
): Room {
  const byConcurrency = Math.max(0, globalConcurrency - active);
  if (!rateLimit) return { count: byConcurrency };
  const byRate = Math.max(0, rateLimit.limit - sumOf(starts));
  const oldest = Math.min(now, ...starts.map(({ at }) => at));
  return {
    count: Math.min(byConcurrency, byRate),
    restSeconds: byRate === 0 ? oldest + rateLimit.perSeconds - now : undefined,
  };
}

/** The starts that still count. Those that the instance `begunOn` has claimed have begun by now. */
export function recentStarts(
  { rateLimit }: Limits,
  starts: readonly Starts[],
  now: number,
  begunOn?: string,
): Starts[] {
  if (!rateLimit) return [];
  const { perSeconds } = rateLimit;
  const recent = starts
    .map((start) =>
      begunOn && start.instance === begunOn ? { at: Math.min(start.at, now), count: start.count } : start,
    )
    .filter(({ at }) => at + perSeconds > now);
  const slices = groupBy(
    recent,
    ({ at, instance }) => `${Math.floor((at * SLICES) / perSeconds)} ${instance ?? ''}`,
  );
  return Array.from(slices.values(), (slice) => ({
    at: Math.max(...slice.map(({ at }) => at)),
    count: sumOf(slice),
    instance: slice[0]!.instance ?? null,
  }));
}

function sumOf(starts: readonly Starts[]): number {
  return starts.reduce((sum, { count }) => sum + count, 0);
}
