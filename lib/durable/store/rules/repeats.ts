import { entryOf } from '../../../support/maps.js';
import type { Change } from '../driver/changes.js';
import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import type { Records } from '../driver/records.js';
import type { Arrival } from './arrivals.js';
import { recordsOfEnd } from './results.js';
import { changeOf } from './row-change.js';

const IDEMPOTENT_MS = 24 * 60 * 60 * 1000;

type FirstUse = Records['idempotency'];

export interface Repeats {
  /** The arrivals that are no repeats. */
  readonly others: Arrival[];
  /** By the id of its delivery, each idempotency key that those use up. */
  readonly firstUses: Map<string | null, FirstUse>;
  /** By the id of the first delivery, if that is known. */
  readonly repeats: Map<string | null, DeliveryRow[]>;
}

/** An `idempotencyKey` is used up for 24 hours from its first publish. */
export function findRepeats(arrivals: readonly Arrival[], stored: readonly FirstUse[]): Repeats {
  const uses = new Map(stored.map((use) => [use.hash, use]));
  const found: Repeats = { others: [], firstUses: new Map(), repeats: new Map() };
  for (const arrival of arrivals) {
    const { listener, id, publishedAt } = arrival.stored;
    const hash = arrival.row?.idempotencyHash;
    const earlier = hash ? uses.get(hash) : undefined;
    if (earlier && earlier.expiresAt > publishedAt) {
      entryOf(found.repeats, earlier.delivery, () => []).push(arrival.stored);
      continue;
    }
    found.others.push(arrival);
    if (!hash) continue;
    const use = { listener, hash, expiresAt: publishedAt + IDEMPOTENT_MS, delivery: id };
    if (earlier) found.firstUses.delete(earlier.delivery);
    found.firstUses.set(id, use);
    uses.set(hash, use);
  }
  return found;
}

/** Deletes the repeats of one delivery. `first` are its rows, if somebody waits for a repeat and so now for it. */
export function dropRepeats(
  repeats: readonly DeliveryRow[],
  standsFor: string | null,
  first: readonly DeliveryRow[],
  now: StoreTime,
): Change {
  return {
    rows: [
      ...repeats.map((row) => changeOf(row)),
      ...first.map((row) => changeOf(row, { isSubmitted: true })),
    ],
    records: repeats.flatMap((row) => recordsOfEnd(row, { state: 'merged', standsFor }, now)),
  };
}
