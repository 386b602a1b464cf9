import type { DeliveryFilter } from '../store/delivery-admin.js';
import type { DeliveryChanger } from '../store/delivery-changer.js';
import type { Action } from './admin-input.js';

/** The deliveries that an action may take, as filters that are applied one after another. It can be read again. */
export type Scope = () => AsyncIterable<DeliveryFilter> | Iterable<DeliveryFilter>;

/** Each resolves with how many deliveries it took. */
export const CHANGES: Readonly<Record<Action, typeof runNow>> = { runNow, cancel };

async function runNow(changer: DeliveryChanger, scope: Scope): Promise<number> {
  let count = 0;
  for await (const filter of scope()) count += await changer.runNow(filter);
  return count;
}

// The blocked ones go first. Otherwise a chosen one could run when the delivery that holds its key has gone.
async function cancel(changer: DeliveryChanger, scope: Scope): Promise<number> {
  let count = 0;
  for await (const filter of scope()) {
    if (filter.states?.includes('blocked')) count += await changer.cancel({ ...filter, states: ['blocked'] });
  }
  for await (const filter of scope()) count += await changer.cancel(filter);
  return count;
}
