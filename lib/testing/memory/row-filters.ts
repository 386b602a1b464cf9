import type { DeliveryFilter, HistoryFilter } from '../../durable/store/delivery-admin.js';
import type { DeliveryRow, StoreTime } from '../../durable/store/driver/delivery-row.js';
import { escapeListenerId } from '../../durable/store/listener-id.js';
import { shownState } from '../../durable/store/rules/shown-state.js';

type Named = Pick<DeliveryRow, 'id' | 'listener' | 'eventName' | 'key'>;

/** The test for the parts of a filter that a kept delivery has too. */
export function namedBy(filter: HistoryFilter): (row: Named) => boolean {
  const { idEndsWith = '', listenerId, eventName, nameContains = '', key } = filter;
  const ids = filter.ids && new Set(filter.ids.map((id) => id.toLowerCase()));
  const listener = listenerId === undefined ? undefined : escapeListenerId(listenerId);
  return (row) =>
    (ids?.has(row.id) ?? true) &&
    row.id.endsWith(idEndsWith) &&
    (listener === undefined || listener === row.listener) &&
    (eventName === undefined || eventName === row.eventName) &&
    row.eventName.toLowerCase().includes(nameContains.toLowerCase()) &&
    (key === undefined || key === row.key);
}

export function chosenBy(filter: DeliveryFilter, now: StoreTime): (row: DeliveryRow) => boolean {
  const { instance, states, error, olderThanSeconds, publishedBefore } = filter;
  const isNamed = namedBy(filter);
  return (row) =>
    isNamed(row) &&
    (instance === undefined || instance === row.instance) &&
    (states === undefined || states.includes(shownState(row, now))) &&
    (error === undefined || error === row.errorGroup) &&
    (olderThanSeconds === undefined || row.publishedAt <= now - olderThanSeconds * 1000) &&
    (publishedBefore === undefined || row.publishedAt <= publishedBefore.getTime());
}
