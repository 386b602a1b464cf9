import { setTimeout as sleep } from 'node:timers/promises';
import type { StoreInquiry } from '../durable/durable-port.js';
import { describeError, logWarning } from '../support/log.js';
import { withTimeLimit } from '../support/time-limit.js';

export const RETRY_MS = 1000;
const ANSWER_SECONDS = 10;

/**
 * Decides whether this instance may read. RabbitMQ counts each time that a message is given back, and may drop it in
 * the end. So the check that makes a reader leave is the one that it must pass to come back.
 */
export class StoreGate {
  private hasWarned = false;

  constructor(
    private readonly listenerId: string,
    private readonly inquiry: StoreInquiry,
  ) {}

  /** The listener is not paused, and the store takes writes. */
  async isOpen(signal: AbortSignal): Promise<boolean> {
    const late = (): never => {
      throw new Error(`The store has not answered in ${ANSWER_SECONDS} s`);
    };
    try {
      return await withTimeLimit(this.check(), ANSWER_SECONDS * 1000, late);
    } catch (error) {
      if (!signal.aborted) this.warn(error);
      return false;
    }
  }

  async whenOpen(signal: AbortSignal): Promise<void> {
    do await sleep(RETRY_MS, undefined, { signal });
    while (!(await this.isOpen(signal)));
    signal.throwIfAborted();
  }

  /** Once, until a message has been taken in again. */
  warn(error: unknown): void {
    if (this.hasWarned) return;
    this.hasWarned = true;
    logWarning(
      `${this.listenerId}: messages stay with the broker, because the app cannot take them just now: ` +
        `${describeError(error).message.replace(/\.$/, '')}. This is logged once.`,
    );
  }

  noteProgress(): void {
    this.hasWarned = false;
  }

  private async check(): Promise<boolean> {
    if (await this.inquiry.isPaused(this.listenerId)) return false;
    await this.inquiry.checkWritable();
    return true;
  }
}
