import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import type { RecordChange, Records } from '../driver/records.js';

const KEPT_SECONDS = 86_400;

type End = Pick<Records['result'], 'state'> & Partial<Pick<Records['result'], 'standsFor' | 'value'>>;

/** What stays of a delivery that is deleted: nothing, unless it was submitted. */
export function recordsOfEnd(
  { id, listener, isSubmitted }: Pick<DeliveryRow, 'id' | 'listener' | 'isSubmitted'>,
  { state, standsFor = null, value = null }: End,
  now: StoreTime,
  keepSeconds = 0,
): RecordChange[] {
  if (!isSubmitted) return [];
  const expiresAt = now + (keepSeconds || KEPT_SECONDS) * 1000;
  return [{ table: 'result', put: { id, listener, expiresAt, state, standsFor, value } }];
}
