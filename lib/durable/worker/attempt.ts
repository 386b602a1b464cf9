import { clearTimeout, setTimeout } from 'node:timers';
import type { Delivery } from '../../listeners/durable-options.js';
import { DONE } from '../../support/promises.js';
import type { ClaimedDelivery, Success } from '../store/dispatch/exchange.js';

/** A listener that has its signal gets this long to end, before it counts as running on. */
export const REACTION_MS = 1000;
/** An attempt is given up after ten times its timeout, or this long past it. */
const LONGEST_OVERRUN_SECONDS = 3600;

const ATTEMPT = Symbol('attempt');
const attemptsBySignal = new WeakMap<AbortSignal, Attempt>();

/** Nothing for a delivery that a test has made up. A copy of a delivery is known by its signal. */
function attemptOf(delivery: Delivery & { [ATTEMPT]?: Attempt }): Attempt | undefined {
  return delivery[ATTEMPT] ?? attemptsBySignal.get(delivery.signal);
}

export function listenerIdOf(delivery: Delivery): string | undefined {
  return attemptOf(delivery)?.claimed.listenerId;
}

/** Throws if the attempt has been given up or taken over. */
export function checkInHand(delivery: Delivery): void {
  const failure = attemptOf(delivery)?.failure;
  if (failure) throw failure;
}

// One getter for all. V8 puts a new one in the old heap, where it would keep its event until a full collection.
const SIGNAL: PropertyDescriptor = {
  enumerable: true,
  configurable: true,
  get(this: { [ATTEMPT]: Attempt }) {
    return this[ATTEMPT].signal();
  },
};

/** Ends an attempt through no fault of its listener, so `retryIf` is not asked. */
export class InterruptionError extends Error {}

/** The attempt goes back at no cost. */
export class ShutdownError extends InterruptionError {}

/** Its delivery is cancelled, so its end is no failure. */
export class AbortError extends InterruptionError {}

/** One try at one delivery: what its listener is given, its time limit, and the ways to end it early. */
export class Attempt {
  readonly delivery: Delivery;
  /** By `performance.now()`, when its claim was asked for. */
  readonly claimedAt: number;
  /** Resolves when its outcome is known. */
  done = DONE;
  /** When the listener was called. Missing until then. */
  begunAt: number | undefined;
  /** Why it was aborted. */
  failure: Error | undefined;
  /** Set while the listener is being called. Only then may the attempt run on past its timeout, which this is told of. */
  onOverrun: ((error: Error) => void) | undefined;
  /** An earlier attempt at the same delivery has succeeded meanwhile. */
  earlierSuccess: Success | undefined;
  private endWait: ((reason: Error) => void) | undefined;
  private controller: AbortController | undefined;
  private reason: Error | undefined;
  private timer: NodeJS.Timeout | undefined;
  private timesOutAt: number;

  constructor(
    readonly claimed: ClaimedDelivery,
    private readonly onBegin?: () => void,
  ) {
    const delivery = { id: claimed.id, attempt: claimed.attempt, eventName: claimed.data?.event };
    Object.defineProperty(delivery, ATTEMPT, { value: this });
    this.delivery = Object.defineProperty(delivery, 'signal', SIGNAL) as Delivery;
    this.claimedAt = claimed.claim.keptAt;
    this.timesOutAt = performance.now() + claimed.timeoutSeconds * 1000;
  }

  /** Set if the listener has been told to stop and may have, so that its return does not show that it is done. */
  get interruption(): Error | undefined {
    return this.controller && this.reason;
  }

  /** Until its timeout. */
  get timeLeftMs(): number {
    return Math.max(0, Math.min(this.timesOutAt - performance.now(), this.claimed.timeoutSeconds * 1000));
  }

  /** Settles as `work` does, or rejects when the attempt is aborted. One such wait is under way at a time. */
  unlessAborted(work: Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.endWait = reject;
      work.then(resolve, reject);
      if (this.failure) reject(this.failure);
    });
  }

  /** For a wait before the listener is called, which does not count towards its time limit. */
  async waitFor(turn: Promise<void>): Promise<void> {
    clearTimeout(this.timer);
    this.timesOutAt = Infinity;
    await turn;
    this.timer = undefined;
    this.timesOutAt = performance.now() + this.claimed.timeoutSeconds * 1000;
    this.watchTime();
  }

  /** For one that outlasts the turn of the event loop in which it was made. The others need no timer. */
  watchTime(): void {
    if (this.failure || this.timesOutAt === Infinity) return;
    this.timer ??= setTimeout(() => this.timeOut(), this.timeLeftMs);
  }

  /** Throws if the attempt has been told to stop already. */
  begin(): void {
    if (this.reason) throw this.reason;
    this.begunAt = performance.now();
    this.onBegin?.();
  }

  /** Nobody waits for the listener any longer. */
  abort(reason: Error): void {
    this.failure ??= reason;
    this.endWait?.(reason);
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
  signal(): AbortSignal {
    if (this.controller) return this.controller.signal;
    this.controller = new AbortController();
    attemptsBySignal.set(this.controller.signal, this);
    if (this.reason) this.controller.abort(this.reason);
    return this.controller.signal;
  }

  private timeOut(): void {
    const error = new Error(`${this.describeTimeout()}.`);
    if (!this.onOverrun) return this.abort(error);
    this.interrupt(error);
    this.timer = setTimeout(() => this.runOn(error), this.controller ? REACTION_MS : 0);
  }

  private runOn(timeout: Error): void {
    if (!this.onOverrun) return this.abort(timeout);
    const { timeoutSeconds } = this.claimed;
    const overrunSeconds = Math.min(9 * timeoutSeconds, LONGEST_OVERRUN_SECONDS);
    const seconds = timeoutSeconds + overrunSeconds;
    const giveUp = (): void =>
      this.abort(new Error(`${this.describeTimeout()}, and was given up after ${seconds} s.`));
    this.timer = setTimeout(giveUp, Math.max(0, this.timesOutAt + overrunSeconds * 1000 - performance.now()));
    this.onOverrun(new Error(`${this.describeTimeout()}, and may run on for up to ${seconds} s in all.`));
  }

  private describeTimeout(): string {
    return `The attempt took over ${this.claimed.timeoutSeconds} s, which is timeoutSeconds`;
  }
}
