import { setTimeout as sleep } from 'node:timers/promises';
import type { DurablePort } from '../durable/durable-port.js';
import { describeError, logWarning } from '../support/log.js';
import { DONE } from '../support/promises.js';
import { withTimeLimit } from '../support/time-limit.js';

/** While messages come, the store is asked this often whether it is up and the listener is not paused. */
const LOOK_MS = 1000;
/** At shutdown. What is not stored by then stays with the broker. */
const FINISH_MS = 2000;

/**
 * Stores the messages of one session: those of one key in turn, and the others side by side. While the store is down
 * they wait here, and the broker sends no more, since none is acknowledged.
 */
export class Intake {
  private readonly inHand = new Set<Promise<void>>();
  private readonly lastOfKey = new Map<string, Promise<void>>();
  private looking: Promise<void> | undefined;
  private lookedAt = -Infinity;
  private hasWarned = false;
  private isFinishing = false;

  constructor(
    private readonly listenerId: string,
    private readonly durable: DurablePort,
    private readonly signal: AbortSignal,
  ) {}

  /** The app is closing or the session has ended, so a failure says nothing of the message. */
  get isEnding(): boolean {
    return this.isFinishing || this.signal.aborted;
  }

  /** Calls `store` until it succeeds. If the intake ends first, it rejects, and so do the later ones of its key. */
  add(key: string | undefined, store: () => Promise<void>): Promise<void> {
    if (this.isFinishing) return Promise.reject(new Error('The app is closing.'));
    const before = key === undefined ? undefined : this.lastOfKey.get(key);
    const storing = (before ?? DONE).then(() => this.persist(store));
    this.inHand.add(storing);
    if (key !== undefined) this.lastOfKey.set(key, storing);
    const forget = (): void => {
      this.inHand.delete(storing);
      if (key !== undefined && this.lastOfKey.get(key) === storing) this.lastOfKey.delete(key);
    };
    storing.then(forget, forget);
    return storing;
  }

  async finish(): Promise<void> {
    this.isFinishing = true;
    await withTimeLimit<unknown>(Promise.allSettled(this.inHand), FINISH_MS, () => {});
  }

  private async persist(store: () => Promise<void>): Promise<void> {
    for (;;) {
      if (performance.now() - this.lookedAt > LOOK_MS) this.looking ??= this.waitForStore();
      await this.looking;
      this.signal.throwIfAborted();
      try {
        await store();
        this.hasWarned = false;
        return;
      } catch (error) {
        if (this.isEnding) throw error;
        this.warn(error);
        this.lookedAt = -Infinity;
        await sleep(LOOK_MS, undefined, { ref: false });
      }
    }
  }

  // One look for all messages, so that their in-line listeners are not called again and again during an outage.
  private async waitForStore(): Promise<void> {
    while (!(await this.mayStore())) {
      await sleep(LOOK_MS, undefined, { ref: false });
      if (this.signal.aborted) break;
    }
    this.lookedAt = performance.now();
    this.looking = undefined;
  }

  private async mayStore(): Promise<boolean> {
    try {
      return !(await this.durable.inquiry.isPaused(this.listenerId));
    } catch (error) {
      this.warn(error);
      return false;
    }
  }

  private warn(error: unknown): void {
    if (!this.hasWarned && !this.signal.aborted) {
      logWarning(
        `${this.listenerId}: messages stay with the broker, because the app cannot take them just now: ` +
          `${describeError(error).message.replace(/\.$/, '')}. This is logged once.`,
      );
    }
    this.hasWarned = true;
  }
}
