import { entryOf } from '../../support/maps.js';
import type { ActivityCount } from '../store/delivery-admin.js';
import type { Dispatch } from '../store/dispatch.js';
import type { Outcome } from '../store/dispatch/exchange.js';

const MINUTE_MS = 60_000;
const DAY_MS = 24 * 60 * MINUTE_MS;

/** Counts attempts in memory, and adds them to the store's now and then. */
export class ActivityCounter {
  /** By minute, and then by listener. */
  private minutes = new Map<number, Map<string, ActivityCount>>();
  private flushing: Promise<void> = Promise.resolve();

  constructor(private readonly dispatch: Dispatch) {}

  /** A delivery that goes back has had no attempt. */
  count({ result, delivery: { listenerId } }: Outcome, tookMs: number): void {
    if (result === 'returned') return;
    const count = this.countOf(Math.floor(Date.now() / MINUTE_MS) * MINUTE_MS, listenerId);
    if (result === 'completed') count.delivered++;
    else count.errors++;
    count.totalMs += tookMs;
  }

  /** One at a time, so that when it resolves all that was counted before is in the store. */
  flush(): Promise<void> {
    const flushNow = (): Promise<void> => this.flushNow();
    this.flushing = this.flushing.then(flushNow, flushNow);
    return this.flushing;
  }

  private async flushNow(): Promise<void> {
    const counts = [...this.minutes.values()].flatMap((listeners) => [...listeners.values()]);
    if (counts.length === 0) return;
    this.minutes = new Map();
    try {
      await this.dispatch.addActivity(counts);
    } catch (error) {
      for (const count of counts) if (Date.now() - count.minute.getTime() < DAY_MS) this.putBack(count);
      throw error;
    }
  }

  private putBack({ minute, listenerId, delivered, errors, totalMs }: ActivityCount): void {
    const count = this.countOf(minute.getTime(), listenerId);
    count.delivered += delivered;
    count.errors += errors;
    count.totalMs += totalMs;
  }

  private countOf(minute: number, listenerId: string): ActivityCount {
    const listeners = entryOf(this.minutes, minute, () => new Map<string, ActivityCount>());
    return entryOf(listeners, listenerId, () => ({
      listenerId,
      minute: new Date(minute),
      delivered: 0,
      errors: 0,
      totalMs: 0,
    }));
  }
}
