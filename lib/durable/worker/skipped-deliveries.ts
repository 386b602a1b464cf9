import type { ClaimedDelivery, Outcome } from '../store/dispatch/exchange.js';

const MOST_SKIPPED = 1000;
const SKIP_SECONDS = 10;

/** The deliveries of one listener that this instance has left to others, and does not ask for meanwhile. */
export class SkippedDeliveries {
  /** Oldest first. */
  private readonly untilById = new Map<string, number>();

  get ids(): string[] {
    for (const [id, until] of this.untilById) {
      if (until > performance.now()) break;
      this.untilById.delete(id);
    }
    return [...this.untilById.keys()];
  }

  /** Gives a delivery back. Past what a demand can name, it is delayed. */
  skip(delivery: ClaimedDelivery): Outcome {
    if (this.untilById.size >= MOST_SKIPPED)
      return { delivery, result: 'returned', delaySeconds: SKIP_SECONDS };
    this.untilById.set(delivery.id, performance.now() + SKIP_SECONDS * 1000);
    return { delivery, result: 'returned', delaySeconds: 0 };
  }
}
