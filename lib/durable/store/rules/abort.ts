import type { Change } from '../driver/changes.js';
import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import { recordsOfEnd } from './results.js';
import { changeOf } from './row-change.js';

/**
 * Cancels the rows of one delivery. An active one keeps its key and its place in the limits until its attempt has
 * ended, so it is only marked. Nothing if an attempt has succeeded, since the first success ends a delivery.
 */
export function abortion(rows: readonly DeliveryRow[], now: StoreTime): Change | undefined {
  const open = rows.filter(({ ending }) => ending !== 'succeeded');
  if (open.length === 0) return undefined;
  return {
    rows: open.map((row) => changeOf(row, row.claim === null ? undefined : { ending: 'aborted' })),
    records: open.flatMap((row) =>
      row.claim === null ? recordsOfEnd(row, { state: 'cancelled' }, now) : [],
    ),
  };
}
