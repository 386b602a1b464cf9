import type { ClaimedDelivery } from '../store/dispatch/exchange.js';
import { AHEAD_MS } from '../timings.js';

/** Attempts are short if five in a row fit into the time for which a delivery may wait. */
const SHORT_MS = AHEAD_MS / 5;
const MOST_FOR_A_SLOT = 16;
/** The weight of the latest attempt in the mean. */
const WEIGHT = 1 / 16;

interface Waiting {
  readonly delivery: ClaimedDelivery;
  readonly until: number;
}

/**
 * The deliveries of one listener that were claimed ahead of a free slot. In a backlog of short attempts, they spare the
 * slots the wait for the store. None waits long, since another instance could run it, or the listener may be paused.
 */
export class ClaimAhead {
  private waiting: Waiting[] = [];
  private next = 0;
  private meanMs: number | undefined;

  get size(): number {
    return this.waiting.length - this.next;
  }

  /** How many these slots would get through in half the time that a delivery may wait. */
  wantedFor(slots: number): number {
    if (this.meanMs === undefined || this.meanMs > SHORT_MS) return 0;
    return Math.floor(slots * Math.min(MOST_FOR_A_SLOT, AHEAD_MS / 2 / this.meanMs));
  }

  attemptTook(ms: number): void {
    this.meanMs = this.meanMs === undefined ? ms : this.meanMs + WEIGHT * (ms - this.meanMs);
  }

  add(deliveries: readonly ClaimedDelivery[]): void {
    const until = performance.now() + AHEAD_MS;
    this.waiting = [...this.waiting.slice(this.next), ...deliveries.map((delivery) => ({ delivery, until }))];
    this.next = 0;
  }

  /** Nothing if the first has waited too long. */
  take(): ClaimedDelivery | undefined {
    const first = this.waiting[this.next];
    if (!first || first.until < performance.now()) return undefined;
    this.next++;
    if (this.next === this.waiting.length) this.takeAll();
    return first.delivery;
  }

  /** If the first has waited too long, all go back, and no more are claimed until attempts have been short again. */
  takeOverdue(): ClaimedDelivery[] {
    if ((this.waiting[this.next]?.until ?? Infinity) > performance.now()) return [];
    this.meanMs = AHEAD_MS;
    return this.takeAll();
  }

  takeAll(): ClaimedDelivery[] {
    const deliveries = this.waiting.slice(this.next).map(({ delivery }) => delivery);
    this.waiting = [];
    this.next = 0;
    return deliveries;
  }
}
