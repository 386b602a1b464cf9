// What an operator sees of deliveries.

import type { EventSummary } from '../../stored-events.js';
import type { DeliveryDetails } from '../delivery-admin.js';
import type { DeliveryRow, RowWithData, StoreTime } from '../driver/delivery-row.js';
import type { Listed } from '../driver/queries.js';
import { unescapeListenerId } from '../listener-id.js';
import { shownState } from './shown-state.js';

export function summaryOf(row: Listed<DeliveryRow>, now: StoreTime): EventSummary {
  const { id, instance, eventName, attempts, blockedBy } = row;
  const state = shownState(row, now);
  const error = row.errors?.at(-1)?.message;
  return {
    id,
    listenerId: unescapeListenerId(row.listener),
    ...(instance && { instance }),
    eventName,
    state,
    attempts,
    publishedAt: new Date(row.publishedAt),
    ...((state === 'delayed' || state === 'retrying') && { dueAt: new Date(row.dueAt) }),
    ...(error !== undefined && { error }),
    ...(blockedBy && blockedBy !== id && { blockedBy }),
  };
}

export function detailsOf(row: Listed<RowWithData>, now: StoreTime): DeliveryDetails {
  const errors = (row.errors ?? []).map(({ attempt, at, message, stack }) => ({
    attempt,
    at: new Date(at),
    message,
    ...(stack && { stack }),
  }));
  return { ...summaryOf(row, now), data: row.data, errors };
}

/** From what `storedGroup` gives. */
export function readableGroup(groupKey: string): string {
  return groupKey === '/' ? '' : unescapeListenerId(groupKey);
}
