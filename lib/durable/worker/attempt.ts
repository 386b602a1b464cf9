import { clearTimeout, setTimeout } from 'node:timers';
import type { Delivery } from '../../listeners/durable-options.js';
import type { Job } from '../store/event-store.js';

// By the signal, which a copy of a delivery shares with it.
const listenerIds = new WeakMap<AbortSignal, string>();

/** Nothing for a delivery that a test has made up. */
export function listenerIdOf({ signal }: Delivery): string | undefined {
  return listenerIds.get(signal);
}

/** Ends an attempt through no fault of its listener, so `retryIf` is not asked. */
export class InterruptionError extends Error {}

/** The attempt goes back at no cost. */
export class ShutdownError extends InterruptionError {}

/** One try at one job: its `Delivery`, its time limit, and the ways to end it early. */
export class Attempt {
  readonly delivery: Delivery;
  /** Rejects when the attempt is aborted. */
  readonly aborted: Promise<never>;
  /** When the last heartbeat that reached the store was sent. */
  keptAt = performance.now();
  private hasFailed = false;
  private reject!: (reason: Error) => void;
  private controller: AbortController | undefined;
  private reason: Error | undefined;
  private readonly timer: NodeJS.Timeout;

  constructor(
    readonly job: Job,
    timeoutSeconds: number,
  ) {
    const getSignal = (): AbortSignal => this.signal();
    this.delivery = {
      id: job.id,
      attempt: job.attempt,
      get signal() {
        return getSignal();
      },
    };
    this.aborted = new Promise((_, reject) => {
      this.reject = reject;
    });
    this.aborted.catch(() => {});
    const late = (): void =>
      this.abort(new Error(`The attempt took over ${timeoutSeconds} s, which is timeoutSeconds.`));
    this.timer = setTimeout(late, timeoutSeconds * 1000);
  }

  /** Set if the listener has been told to stop and may have, so that its return does not show that it is done. */
  get interruption(): Error | undefined {
    return this.controller && !this.hasFailed ? this.reason : undefined;
  }

  /** The attempt has failed, whatever the listener goes on to do. */
  abort(reason: Error): void {
    this.hasFailed = true;
    this.reject(reason);
    this.interrupt(reason);
  }

  /** Aborts the signal, and leaves the listener time to act on it. */
  interrupt(reason: Error): void {
    this.reason ??= reason;
    this.controller?.abort(reason);
  }

  end(): void {
    clearTimeout(this.timer);
  }

  // Made on demand: most listeners never look, and those cannot have been interrupted.
  private signal(): AbortSignal {
    if (this.controller) return this.controller.signal;
    this.controller = new AbortController();
    listenerIds.set(this.controller.signal, this.job.listenerId);
    if (this.reason) this.controller.abort(this.reason);
    return this.controller.signal;
  }
}
