import { getHeapStatistics } from 'node:v8';
import type { ClaimedDelivery } from '../store/dispatch/exchange.js';

/** An event that has been read can take ten times its stored size. */
const SHARE_OF_HEAP = 1 / 32;

/** Damaged data may have no body. */
export function sizeOf({ data }: ClaimedDelivery): number {
  return data?.body?.length ?? 0;
}

/**
 * Bounds the stored size of the events that an instance has in hand. Any listener may use what is free. Each is also
 * sure of an equal share, so that one's large events hold up no other.
 */
export class ByteBudget {
  inHand = 0;
  private readonly most = getHeapStatistics().heap_size_limit * SHARE_OF_HEAP;

  constructor(private readonly countListeners: () => number) {}

  /** For a listener that has `held` in hand, and is one of `askers` that ask at once. */
  freeFor(held: number, askers = 1): number {
    const ofFree = (this.most - this.inHand) / askers;
    const ofShare = this.most / this.countListeners() - held;
    return Math.ceil(Math.max(0, ofFree, ofShare));
  }
}
