import type { Demand, ListenerTraits } from '../dispatch/exchange.js';
import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import type { Placement } from '../new-delivery.js';
import { NO_MAX_SECONDS } from './new-rows.js';

/** An incoming delivery that may be admitted now. */
export interface Arrival {
  readonly stored: DeliveryRow;
  /** With its placement. Missing if the listener's filters have refused it. */
  readonly row: DeliveryRow | undefined;
}

export interface Sorted {
  readonly arrivals: Arrival[];
  /** The ids of those that need a placement first. */
  readonly unplacedIds: string[];
}

export interface SortingRules {
  readonly needsPlacement: ListenerTraits['needsPlacement'];
  readonly placements: NonNullable<Demand['placements']>;
  readonly skipsWaits: boolean;
  /** The incoming deliveries of these keys have been left out of the rows. */
  readonly passedKeys: readonly string[];
}

/**
 * Goes through incoming deliveries in order, so that none passes an earlier one of its key. One that has to wait keeps
 * its key waiting or, if that is not known yet, all behind it.
 */
export function sortIncoming(rows: readonly DeliveryRow[], now: StoreTime, rules: SortingRules): Sorted {
  const { needsPlacement, placements, passedKeys } = rules;
  const sorted: Sorted = { arrivals: [], unplacedIds: [] };
  const waitingKeys = new Set(passedKeys);
  for (const stored of rows) {
    const hasPlan = stored.retries !== null;
    const placement = placements[stored.id];
    const isIdempotent = stored.idempotencyHash !== null;
    if (stored.hold !== null) {
      if (!hasPlan && needsPlacement === 'all') break;
      if (stored.key !== null) waitingKeys.add(stored.key);
    } else if (
      !hasPlan &&
      !placement &&
      (needsPlacement === 'all' || (needsPlacement === 'idempotent' && isIdempotent))
    ) {
      sorted.unplacedIds.push(stored.id);
    } else if (sorted.unplacedIds.length === 0) {
      const row = dueByNow(placement ? placed(stored, placement, rules.skipsWaits) : stored, now);
      // It may repeat one that has been left out.
      const mustWait =
        (isIdempotent && passedKeys.length > 0) || (row.key !== null && waitingKeys.has(row.key));
      if (!mustWait)
        sorted.arrivals.push({ stored, row: placement?.verdict === 'refused' ? undefined : row });
      else if (row.key !== null) waitingKeys.add(row.key);
    }
  }
  return sorted;
}

/** For a delivery whose publisher lacked the listener. Its delay still counts from the publish. */
function placed(row: DeliveryRow, placement: Placement, skipsWaits: boolean): DeliveryRow {
  const { key = null, groupKey = '', isUnique = false, priority = 0, retries = null } = placement;
  const { delaySeconds = 0, debounce, verdict } = placement;
  const after = (seconds: number): StoreTime => row.publishedAt + seconds * 1000;
  return {
    ...row,
    key,
    groupKey,
    isUnique,
    priority,
    retries,
    dueAt: after(skipsWaits && !debounce ? 0 : delaySeconds),
    debounceUntil: debounce ? after(debounce.maxSeconds ?? NO_MAX_SECONDS) : null,
    idempotencyHash: verdict ? null : row.idempotencyHash,
  };
}

// The clock may have stepped back since the publish.
function dueByNow(row: DeliveryRow, now: StoreTime): DeliveryRow {
  return row.publishedAt > now ? { ...row, dueAt: row.dueAt - (row.publishedAt - now) } : row;
}
