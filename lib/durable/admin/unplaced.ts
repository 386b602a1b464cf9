// A publisher that lacks the listener cannot tell a delivery's key or delay. The delivery is "unplaced" until a worker has.

import { setTimeout as sleep } from 'node:timers/promises';
import type { DeliveryFilter } from '../store/delivery-admin.js';
import type { DeliveryReader } from '../store/delivery-reader.js';
import type { EventState } from '../stored-events.js';
import { UnknownDeliveriesError } from './admin-errors.js';

const PATIENCE_MS = 3000;
const PAUSE_MS = 25;

/** Gives the workers a moment. Resolves with the listeners whose unplaced deliveries may or may not pass the filter. */
export async function waitForPlacement(reader: DeliveryReader, filter: DeliveryFilter): Promise<string[]> {
  if (!dependsOnPlacement(filter)) return [];
  const candidates = { ...filter, key: undefined, states: undefined, publishedBefore: await reader.now() };
  const deadline = performance.now() + PATIENCE_MS;
  let listenerIds = await reader.withUnplaced(candidates);
  while (listenerIds.length > 0 && performance.now() < deadline) {
    await sleep(PAUSE_MS);
    listenerIds = await reader.withUnplaced(candidates);
  }
  return listenerIds;
}

/** `changed` is how many deliveries the action has taken all the same. */
export function unplacedError(place: string, listenerIds: readonly string[], changed = 0): Error {
  const result = changed === 0 ? 'Nothing was changed' : `Only the ${changed} with a known key were changed`;
  return new UnknownDeliveriesError(
    `${place}: cannot tell the keys and delays of the newest deliveries of ${listenerIds.join(', ')}, because their ` +
      `publisher lacks the listener and no worker has read them yet. ${result}. Do it again when a worker runs, ` +
      'or retire a listener that is gone for good.',
  );
}

/** A delivery counts as waiting until it is placed, which may show it to be delayed or blocked. */
function dependsOnPlacement({ key, states }: DeliveryFilter): boolean {
  const isChosen = (state: EventState): boolean => states?.includes(state) ?? true;
  const takesWaiting = isChosen('waiting');
  return key !== undefined || isChosen('delayed') !== takesWaiting || isChosen('blocked') !== takesWaiting;
}
