import type { EventState } from '../../stored-events.js';
import type { DeliveryRow, RowState, StoreTime } from '../driver/delivery-row.js';

/** Where a delivery stands, as users see it. */
export function shownState({ state, claim, errorGroup, dueAt }: DeliveryRow, now: StoreTime): EventState {
  if (claim !== null) return 'active';
  if (state === 'failed' || state === 'blocked') return state;
  if (errorGroup !== null) return 'retrying';
  return state !== 'waiting' && dueAt > now ? 'delayed' : 'waiting';
}

/** The state of a delivery that nothing but its time holds back. */
export function stateAt(dueAt: StoreTime, now: StoreTime): RowState {
  return dueAt > now ? 'delayed' : 'waiting';
}
