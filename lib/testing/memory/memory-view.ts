import type { DeliveryFilter, HistoryFilter } from '../../durable/store/delivery-admin.js';
import type { EventState, EventSummary } from '../../durable/stored-events.js';
import type { MemoryDelivery, MemoryState } from './memory-state.js';

/** A delivery, with what an operator sees of it. */
export interface SeenDelivery extends EventSummary {
  readonly stored: MemoryDelivery;
  /** That of its latest error, if it is retrying or failed. */
  readonly fingerprint?: string;
}

/** In the order of their ids. */
export function selectDeliveries(state: MemoryState, filter: DeliveryFilter): SeenDelivery[] {
  const blockers = state.blockers();
  return [...state.deliveries.values()]
    .map((stored) => see(stored, blockers.get(stored)))
    .filter((seen) => isNamedBy(filter, { ...seen, key: seen.stored.plan?.key }) && isInStateOf(filter, seen))
    .sort((a, b) => (a.id < b.id ? -1 : 1));
}

export function summaryOf({
  stored: _stored,
  fingerprint: _fingerprint,
  ...summary
}: SeenDelivery): EventSummary {
  return summary;
}

export function isIn(...states: EventState[]): (seen: SeenDelivery) => boolean {
  return ({ state }) => states.includes(state);
}

export function isNamedBy(
  { ids, idEndsWith, listenerId, eventName, nameContains, key }: HistoryFilter,
  delivery: Pick<EventSummary, 'id' | 'listenerId' | 'eventName'> & { readonly key?: string },
): boolean {
  return (
    (ids === undefined || ids.includes(delivery.id)) &&
    (idEndsWith === undefined || delivery.id.endsWith(idEndsWith)) &&
    (listenerId === undefined || listenerId === delivery.listenerId) &&
    (eventName === undefined || eventName === delivery.eventName) &&
    (nameContains === undefined || delivery.eventName.toLowerCase().includes(nameContains.toLowerCase())) &&
    (key === undefined || key === delivery.key)
  );
}

function see(stored: MemoryDelivery, blocker: MemoryDelivery | undefined): SeenDelivery {
  const { id, listenerId, data, attempts, publishedAt, errors, dueAt } = stored;
  const state = blocker ? 'blocked' : stateOf(stored);
  return {
    id,
    listenerId,
    eventName: data.event,
    state,
    attempts,
    publishedAt,
    dueAt: state === 'delayed' || state === 'retrying' ? new Date(dueAt) : undefined,
    error: errors.at(-1)?.message,
    blockedBy: blocker?.id,
    stored,
    fingerprint: state === 'retrying' || state === 'failed' ? errors.at(-1)?.group : undefined,
  };
}

function stateOf({ phase, dueAt }: MemoryDelivery): EventState {
  if (phase !== 'incoming' && phase !== 'ready') return phase;
  return dueAt > Date.now() ? 'delayed' : 'waiting';
}

function isInStateOf(filter: DeliveryFilter, seen: SeenDelivery): boolean {
  const { instance, states, error, olderThanSeconds, publishedBefore } = filter;
  return (
    (instance === undefined || instance === seen.instance) &&
    (states === undefined || states.includes(seen.state)) &&
    (error === undefined || error === seen.fingerprint) &&
    (olderThanSeconds === undefined || Date.now() - seen.publishedAt.getTime() >= olderThanSeconds * 1000) &&
    (publishedBefore === undefined || seen.publishedAt <= publishedBefore)
  );
}
