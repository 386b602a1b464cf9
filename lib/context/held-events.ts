import { AsyncResource } from 'node:async_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { labelOf } from '../events/named-event.js';
import { logWarning, tally } from '../support/log.js';

const PATIENCE_MS = 10_000;

/** The events published before the app is refreshed. */
export class HeldEvents {
  private held: { readonly event: unknown; readonly deliver: () => Promise<void> }[] = [];
  private initBegan = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly limit: number) {}

  get events(): unknown[] {
    return this.held.map(({ event }) => event);
  }

  /** `deliver` will run in the async context of this call. */
  hold(event: unknown, deliver: () => Promise<void>): void {
    if (this.held.length >= this.limit) {
      throw new RangeError(
        `Cannot publish ${labelOf(event)}: ${this.limit} events are held until the app is refreshed, which is ` +
          'maxPendingEvents. Publish from onApplicationBootstrap, or raise maxPendingEvents.',
      );
    }
    const context = new AsyncResource('HeldApplicationEvent');
    this.held.push({ event, deliver: () => context.runInAsyncScope(deliver) });
    if (this.initBegan || this.timer) return;
    this.timer = setTimeout(this.remind, PATIENCE_MS).unref();
    process.once('exit', this.remind);
  }

  stopReminding(): void {
    this.initBegan = true;
    clearTimeout(this.timer);
    process.off('exit', this.remind);
  }

  /** Delivers in order, and stops at the first error. */
  async release(): Promise<void> {
    this.held.reverse();
    try {
      while (this.held.length > 0) await this.held.pop()!.deliver();
    } finally {
      this.discard('an earlier one failed start-up. Mend that error');
    }
  }

  discard(reason: string): void {
    this.stopReminding();
    if (this.held.length > 0)
      logWarning(`Held events were never delivered (${this.names()}), because ${reason}.`);
    this.held = [];
  }

  private readonly remind = (): void => {
    this.stopReminding();
    logWarning(
      `Events are held (${this.names()}), because the app has not been initialised. ` +
        'Call init() or listen() to deliver them.',
    );
  };

  private names(): string {
    return tally(this.events.map(labelOf));
  }
}
