// What an operator's actions do to a delivery.

import type { Change } from '../driver/changes.js';
import type { DeliveryRow, StoreTime } from '../driver/delivery-row.js';
import { recordsOfEnd } from './results.js';
import { changeOf } from './row-change.js';
import { isSuspect } from './takeover.js';

/** Gives nothing for a delivery that stays as it is. */
export type OperatorRule = (row: DeliveryRow, now: StoreTime) => Change | undefined;

export const cancelled: OperatorRule = (row, now) => {
  if (row.claim !== null || row.ending !== null) return undefined;
  // The copies of an `everyInstance` delivery share its id, so the end of one says nothing of it.
  const records = row.instance ? [] : recordsOfEnd(row, { state: 'cancelled' }, now);
  return { rows: [changeOf(row)], records };
};

/** A failed delivery gets one more attempt. */
export const madeDue: OperatorRule = (row, now) => {
  const { state, attempts, crashesInARow } = row;
  const dueAt = Math.min(row.dueAt, now);
  if (state === 'incoming') return { rows: [changeOf(row, { dueAt })] };
  const oneMore = { retries: attempts, isSuspect: isSuspect({ crashesInARow, attempts, retries: attempts }) };
  return { rows: [changeOf(row, { state: 'waiting', dueAt, ...(state === 'failed' && oneMore) })] };
};

/** Ends the wait of a debounced or a postponed delivery, and of no other. */
export const hurried: OperatorRule = (row, now) => {
  const isDebounced = row.debounceUntil !== null && row.errorGroup === null;
  return row.state === 'delayed' && (isDebounced || row.isPostponed) ? madeDue(row, now) : undefined;
};
