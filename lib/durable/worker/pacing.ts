import { clearTimeout, setTimeout } from 'node:timers';
import type { Supply } from '../store/dispatch/exchange.js';
import { LockError, StepError } from '../store/driver/driver.js';

const LONGEST_REST_SECONDS = 3600;
/** Delays that end one after the other share an exchange. */
const SHORTEST_ALARM_MS = 10;
const FIRST_BACK_OFF_SECONDS = 0.05;
const LONGEST_BACK_OFF_SECONDS = 2;
const OUTAGE_SECONDS = 0.5;
const LOCK_PATIENCE_MS = 5000;

/** When one listener does not ask the store, and when it asks again. */
export class Pacing {
  /** While it is paused or at a limit, a new delivery is no reason to ask. */
  isResting = false;
  /** It rests until its queue's `rateLimit` has room, and keeps its place in that line. */
  isWaitingForQueue = false;
  private rest: NodeJS.Timeout | undefined;
  private alarm: NodeJS.Timeout | undefined;
  private backOff: NodeJS.Timeout | undefined;
  private trouble: { readonly since: number; seconds: number } | undefined;

  constructor(private readonly takeTurn: () => void) {}

  /** It is at a limit whose end is known. */
  get mayNotClaim(): boolean {
    return this.rest !== undefined;
  }

  get isBackingOff(): boolean {
    return this.backOff !== undefined;
  }

  /** With no `seconds`, until its next demand. */
  restFor({ seconds, isForQueue = false }: NonNullable<Supply['rest']>): void {
    this.endRest();
    this.isResting = true;
    if (seconds === undefined) return;
    this.isWaitingForQueue = isForQueue;
    const end = (): void => {
      this.endRest();
      this.takeTurn();
    };
    this.rest = setTimeout(end, Math.ceil(Math.min(seconds, LONGEST_REST_SECONDS) * 1000)).unref();
  }

  endRest(): void {
    clearTimeout(this.rest);
    this.rest = undefined;
    this.isResting = false;
    this.isWaitingForQueue = false;
  }

  askAgainIn(seconds: number): void {
    clearTimeout(this.alarm);
    this.alarm = setTimeout(
      this.takeTurn,
      Math.max(Math.ceil(seconds * 1000) + 1, SHORTEST_ALARM_MS),
    ).unref();
  }

  endBackOff(): void {
    clearTimeout(this.backOff);
    this.backOff = undefined;
  }

  served(): void {
    this.trouble = undefined;
  }

  /** Waits longer each time, so that its trouble costs other listeners little. Says whether that is worth a report. */
  failed(error: unknown, then: () => void): boolean {
    this.trouble ??= { since: performance.now(), seconds: FIRST_BACK_OFF_SECONDS };
    const { trouble } = this;
    const end = (): void => {
      this.endBackOff();
      then();
    };
    this.endBackOff();
    this.backOff = setTimeout(
      end,
      (error instanceof StepError ? trouble.seconds : OUTAGE_SECONDS) * 1000,
    ).unref();
    trouble.seconds = Math.min(2 * trouble.seconds, LONGEST_BACK_OFF_SECONDS);
    return !(error instanceof LockError) || performance.now() - trouble.since > LOCK_PATIENCE_MS;
  }
}
