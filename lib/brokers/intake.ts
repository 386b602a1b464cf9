import { setTimeout as sleep } from 'node:timers/promises';
import { once } from '../support/promises.js';
import { withTimeLimit } from '../support/time-limit.js';
import type { Session } from './session.js';
import { RETRY_MS, type StoreGate } from './store-gate.js';

/** If no message in hand is done for this long, the store is checked. */
const STALL_MS = 3000;
/** What is not stored by then stays with the broker. */
const FINISH_MS = 2000;

/** Gets, and resolves with, whether the store may have a message of this key that is set aside. */
export type Step = (isKeyHeld: boolean) => Promise<boolean>;

const NOT_HELD = Promise.resolve(false);

/** The messages that one session has in hand: those of one key take turns, and the others go side by side. */
export class Intake {
  private readonly inHand = new Set<Promise<boolean>>();
  private readonly lastOfKey = new Map<string, Promise<boolean>>();
  private doneCount = 0;
  private isWatching = false;
  private isFinishing = false;

  constructor(
    private readonly session: Session,
    private readonly gate: StoreGate,
  ) {}

  /** The app is closing or the session is ending, so a failure says nothing of the message. */
  get isEnding(): boolean {
    return this.isFinishing || this.session.signal.aborted;
  }

  /** If `step` rejects, so do the later ones of its key, and all of them stay with the broker. */
  async add(key: string | undefined, step: Step): Promise<void> {
    if (this.isEnding) throw await this.session.ended;
    const turn = ((key !== undefined && this.lastOfKey.get(key)) || NOT_HELD).then(step);
    this.inHand.add(turn);
    if (key !== undefined) this.lastOfKey.set(key, turn);
    if (!this.isWatching) void this.watch();
    try {
      await turn;
      this.doneCount++;
      this.gate.noteProgress();
    } catch (error) {
      if (!this.isEnding) this.session.end(error);
      throw await this.session.ended;
    } finally {
      this.inHand.delete(turn);
      if (key !== undefined && this.lastOfKey.get(key) === turn) this.lastOfKey.delete(key);
    }
  }

  /** Calls `action` until it succeeds, or the intake ends. */
  async persist<T>(action: () => Promise<T>): Promise<T> {
    for (;;) {
      this.session.signal.throwIfAborted();
      try {
        return await action();
      } catch (error) {
        if (this.isEnding) throw error;
        this.gate.warn(error);
        await sleep(RETRY_MS, undefined, { ref: false });
      }
    }
  }

  /** Takes no more, and gives those in hand a moment. */
  async finish(): Promise<void> {
    this.isFinishing = true;
    const turns = Promise.allSettled(this.inHand);
    await withTimeLimit<unknown>(turns, FINISH_MS, () => {});
    // The transport acknowledges them in this turn of the event loop.
    await sleep(0);
  }

  /** Lets another instance read. */
  readonly giveBack = once((): void => void this.finish().then(() => this.session.leave()));

  private async watch(): Promise<void> {
    this.isWatching = true;
    while (this.inHand.size > 0 && !this.isEnding) {
      const { doneCount } = this;
      await sleep(STALL_MS, undefined, { ref: false });
      const isStalled = this.doneCount === doneCount && !this.isEnding;
      if (isStalled && !(await this.gate.isOpen(this.session.signal))) this.giveBack();
    }
    this.isWatching = false;
  }
}
