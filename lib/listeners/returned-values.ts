import type { Delivery } from './durable-options.js';

const results = new WeakMap<Delivery, unknown>();

export function keepResult(delivery: Delivery, result: unknown): void {
  results.set(delivery, result);
}

/** What a durable listener has returned in this attempt. Of an Observable, that is its last value. */
export function resultOf(delivery: Delivery): unknown {
  return results.get(delivery);
}
