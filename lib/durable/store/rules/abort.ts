import type { Change } from '../driver/changes.js';
import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import { recordsOfEnd } from './results.js';

/**
 * Cancels the copies of one delivery. An active one keeps its key and its place in the limits until its attempt has
 * ended, so it is only marked. Nothing if an attempt has succeeded, since the first success ends a delivery.
 */
export function abortion(copies: readonly DeliveryRow[], now: StoreTime): Change | undefined {
  const open = copies.filter(({ ending }) => ending !== 'succeeded');
  if (open.length === 0) return undefined;
  const deleted = open.find(({ claim }) => claim === null);
  return {
    rows: open.map((row) => (row.claim === null ? { row } : { row, set: { ending: 'aborted' } })),
    records: deleted && recordsOfEnd(deleted, { state: 'cancelled' }, now),
  };
}
