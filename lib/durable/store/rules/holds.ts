import type { RowChange } from '../driver/changes.js';
import type { DeliveryRow, RowWithData, StoreTime } from '../driver/delivery-row.js';
import { stateAt } from './shown-state.js';

// What becomes of a delivery on hold when its transaction has ended.

/** After a commit. One that needs no admission can be claimed at once, and is due from now at the earliest. */
export function released(row: DeliveryRow, needsAdmission: boolean, now: StoreTime): RowChange {
  if (needsAdmission) return { row, set: { hold: null } };
  return { row, set: { hold: null, state: stateAt(row.dueAt, now), dueAt: Math.max(row.dueAt, now) } };
}

/** After a rollback nothing stays, not even the end of a submitted delivery. */
export function rolledBack(row: DeliveryRow): RowChange {
  return { row };
}

/** With an unknown outcome. It replaces no earlier delivery, and no later one is dropped as its repeat. */
export function releasedInDoubt(row: RowWithData): RowChange {
  return {
    row,
    set: {
      hold: null,
      data: { ...row.data, inDoubt: true },
      debounceUntil: null,
      idempotencyHash: null,
      ...(row.isUnique && { isUnique: false, key: null }),
    },
  };
}
