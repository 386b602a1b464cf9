import type { NewRow, NewRows, RowState } from '../driver/delivery-row.js';
import { escapeListenerId } from '../listener-id.js';
import type { NewDelivery } from '../new-delivery.js';

/** From about here a database moves a value out of its row anyway. */
const SHORTEST_SHARED_BODY = 2000;

/** A thousand years. */
export const NO_MAX_SECONDS = 31_557_600_000;

/** The rows with which deliveries begin. On a hold they are all `incoming`. */
export function newRowsOf(newDeliveries: readonly NewDelivery[], hold?: string): NewRows {
  const bodyIds = new Map<string, string>();
  const deliveries = newDeliveries.map((delivery) => {
    const { body } = delivery.data;
    if (body.length < SHORTEST_SHARED_BODY) return newRowOf(delivery, undefined, hold);
    // Ids rise with time, so the index of bodies is written in one place.
    if (!bodyIds.has(body)) bodyIds.set(body, delivery.id);
    return newRowOf(delivery, bodyIds.get(body), hold);
  });
  return { deliveries, bodies: Array.from(bodyIds, ([body, id]) => ({ id, body })) };
}

function newRowOf(delivery: NewDelivery, bodyId: string | undefined, hold: string | undefined): NewRow {
  const { listenerId, id, data, plan, idempotencyHash, isSubmitted } = delivery;
  return {
    listener: escapeListenerId(listenerId),
    id,
    state: hold ? 'incoming' : firstState(delivery),
    hold,
    eventName: data.event,
    data: bodyId ? { ...data, body: undefined } : data,
    bodyId,
    retries: plan?.retries,
    retryDelaySeconds: plan?.retryDelaySeconds,
    timeoutSeconds: plan?.timeoutSeconds,
    key: plan?.key,
    groupKey: plan?.groupKey,
    idempotencyHash,
    isUnique: plan?.isUnique,
    isSubmitted,
    priority: plan?.priority,
    delaySeconds: plan?.delaySeconds,
    maxSeconds: plan?.debounce && (plan.debounce.maxSeconds ?? NO_MAX_SECONDS),
  };
}

function firstState({ needsAdmission, plan }: NewDelivery): RowState {
  if (needsAdmission) return 'incoming';
  return plan?.delaySeconds ? 'delayed' : 'waiting';
}
