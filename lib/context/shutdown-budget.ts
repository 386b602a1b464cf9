import { clearTimeout, setTimeout } from 'node:timers';
import { Activities } from '../core/activities.js';
import { logWarning, tally } from '../support/log.js';
import type { Wait } from './lifecycle-processor.js';

const DEFAULT_MS = 10_000;

/** Shares `shutdownTimeoutMs` among all the waits of one shutdown. */
export class ShutdownBudget {
  /** What shutdown waits for besides running listeners. It stays out of `whenIdle`. */
  readonly otherWork = new Activities();
  /** No `shutdownTimeoutMs` was given, so work that has a time limit of its own is waited for beside this budget. */
  readonly isDefault: boolean;
  private readonly timeoutMs: number;
  private remainingMs: number;
  private waitingSince: number | undefined;
  private readonly named = new Set<string>();

  constructor(
    timeoutMs: number | undefined,
    readonly listeners: Activities,
  ) {
    this.isDefault = timeoutMs === undefined;
    this.timeoutMs = timeoutMs ?? DEFAULT_MS;
    this.remainingMs = this.timeoutMs;
  }

  get timeLeftMs(): number {
    const waitedMs = this.waitingSince === undefined ? 0 : performance.now() - this.waitingSince;
    return Math.max(0, this.remainingMs - waitedMs);
  }

  /** With no time left it still gives the event loop a turn, which is all that most listeners need. */
  readonly wait: Wait = async (work, name) => {
    this.waitingSince ??= performance.now();
    let timer;
    const timeout = new Promise<void>((resolve) => {
      timer = setTimeout(() => resolve(this.giveUp(name)), this.timeLeftMs);
    });
    try {
      await Promise.race([work, timeout]);
    } finally {
      clearTimeout(timer);
      this.remainingMs = this.timeLeftMs;
      this.waitingSince = undefined;
    }
  };

  /** Waits for the work accepted so far, and not for what comes in meanwhile. */
  async catchUp(): Promise<void> {
    await this.wait(Promise.all([this.listeners.whenCaughtUp(), this.otherWork.whenCaughtUp()]));
  }

  /** Waits for what that work goes on to start as well. For when nothing new is accepted. */
  async finish(): Promise<void> {
    await this.wait(Promise.all([this.listeners.whenIdle(), this.otherWork.whenIdle()]));
  }

  describeWork(): string[] {
    return [...this.listeners.describe().reverse(), ...this.otherWork.describe().reverse()];
  }

  private giveUp(name: string | undefined): void {
    const names = [...(name ? [name] : []), ...this.describeWork()].filter((each) => !this.named.has(each));
    if (names.length === 0) return;
    for (const each of names) this.named.add(each);
    logWarning(
      `Shutdown has waited ${this.timeoutMs} ms and goes on without: ${tally(names)}. ` +
        'Make them finish sooner, or raise shutdownTimeoutMs.',
    );
  }
}
