import { AsyncResource } from 'node:async_hooks';
import { clearTimeout, setTimeout } from 'node:timers';

/** One call of `waitFor`. */
export interface Waiter {
  /** It changes if the delivery proves to be a repeat of another. */
  id: string;
  /** By the wall clock: until then an id that the store does not know may belong to a transaction that is still open. */
  readonly patientUntil: number;
  readonly resolve: (result: unknown) => void;
  readonly reject: (reason: unknown) => void;
}

export interface WaitersParts {
  /** Reads the store once for all of them, and settles those that have an answer. */
  readonly answer: (waiters: readonly Waiter[]) => Promise<void>;
  readonly pollMs: () => number;
  readonly onTrouble: (error: unknown) => void;
}

/** Those who wait in this process. They share one read at a time and one timer, and with no waiter there is neither. */
export class Waiters {
  private readonly all = new Set<Waiter>();
  // Otherwise the reads for all would run in the context of one waiter's request.
  private readonly asyncContext = new AsyncResource('DurableWaiters');
  private timer: NodeJS.Timeout | undefined;
  private isReading = false;
  private isReadDue = false;

  constructor(private readonly parts: WaitersParts) {}

  get current(): Waiter[] {
    return [...this.all];
  }

  add(waiter: Waiter): void {
    this.all.add(waiter);
    this.wake();
  }

  delete(waiter: Waiter): void {
    this.all.delete(waiter);
    if (this.all.size === 0) clearTimeout(this.timer);
  }

  /** What has happened during a read may have been missed by it, so another follows. */
  readonly wake = (): void => {
    if (this.all.size === 0) return;
    this.isReadDue = true;
    if (!this.isReading) void this.asyncContext.runInAsyncScope(() => this.read());
  };

  private async read(): Promise<void> {
    const { answer, pollMs, onTrouble } = this.parts;
    this.isReading = true;
    clearTimeout(this.timer);
    while (this.isReadDue && this.all.size > 0) {
      this.isReadDue = false;
      await answer(this.current).catch(onTrouble);
    }
    this.isReading = false;
    // It keeps the process alive, as any awaited request does.
    if (this.all.size > 0) this.timer = setTimeout(this.wake, pollMs());
  }
}
