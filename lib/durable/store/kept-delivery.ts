import type { KeptDelivery } from '../records.js';
import type { Records } from './driver/records.js';
import { unescapeListenerId } from './listener-id.js';

/** A record of the history, as users see it. */
export function keptDeliveryOf(record: Records['history']): KeptDelivery {
  const { id, listener, eventName, attempts, publishedAt, deliveredAt } = record;
  return {
    id,
    listenerId: unescapeListenerId(listener),
    eventName,
    attempts,
    publishedAt: new Date(publishedAt),
    deliveredAt: new Date(deliveredAt),
  };
}
