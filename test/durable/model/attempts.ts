// What the rules ask about attempts.
import { TIMINGS } from '../../../lib/durable/timings.js';
import type { Attempt } from './journal.js';

export const TIME_SCALE = 0.2;
/** The database reads another clock than the journal. */
export const CLOCKS_MS = 2;
/** An attempt has its delivery to itself for at least this long, even if its process stands still. */
const SURELY_HELD_MS = (TIMINGS.claimLease - TIMINGS.trustClaim) * TIME_SCALE * 1000;

/** An attempt holds its key and its place in a limit until it ends or is released, whatever its timeout. */
export function isHeldAt(
  { at, endedAt = Infinity, releasedAt = Infinity }: Attempt<unknown>,
  time: number,
): boolean {
  return time < Math.min(endedAt, Math.max(releasedAt, at + SURELY_HELD_MS - CLOCKS_MS));
}

export function tooMany(attempts: readonly Attempt[], most: number): string[] {
  let held: Attempt[] = [];
  return attempts.flatMap((attempt) => {
    held = [...held.filter((each) => isHeldAt(each, attempt.at)), attempt];
    return held.length > most
      ? `${attempt.listener} had ${held.length} in hand with ${attempt.event.id}`
      : [];
  });
}

export function tooOften(
  attempts: readonly Attempt[],
  { limit, perSeconds }: { limit: number; perSeconds: number },
): string[] {
  return pairsOf(attempts, limit).flatMap(([first, last]) => {
    const ms = last.at - first.at;
    if (ms >= perSeconds * 1000 - CLOCKS_MS) return [];
    return `${last.listener} began ${limit + 1} attempts in ${Math.round(ms)} ms, up to ${last.event.id}`;
  });
}

/** Each item with the one that comes `distance` later. */
export function pairsOf<Item>(items: readonly Item[], distance = 1): [Item, Item][] {
  return items.slice(distance).map((item, index) => [items[index], item]);
}

export const idsOf = (attempts: readonly Attempt[]) => new Set(attempts.map(({ event }) => event.id));
export const deliveriesOf = (attempts: readonly Attempt<unknown>[]) =>
  new Set(attempts.map(({ delivery }) => delivery));
