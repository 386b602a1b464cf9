import { DONE } from '../support/promises.js';
import { outcomeOfFailedCommit } from './failed-commit.js';
import type { Moments, Outcome } from './moments.js';

/** Goes around the calls by which a library's user ends one transaction or savepoint. */
export class TransactionReport {
  /** The library's commit or rollback, while it is under way. */
  private sending: Promise<unknown> | undefined = undefined;
  private afterwards = DONE;
  private isPreparing = false;
  private wasRefused = false;

  constructor(readonly moments: Moments) {}

  /** `takeBack` rolls back if the commit is refused. The caller's own rollback then has nothing left to do. */
  aboutToCommit(takeBack: (error: unknown) => unknown): Promise<void> {
    const preparing = this.moments.aboutToCommit();
    if (preparing === DONE) return preparing;
    this.isPreparing = true;
    return preparing
      .catch((error: unknown) => this.refuse(error, takeBack))
      .finally(() => {
        this.isPreparing = false;
      });
  }

  /** For a library that has nothing more to do before its `COMMIT`. `send` reports the success. */
  commit<T>(send: () => T | PromiseLike<T>, takeBack: (error: unknown) => unknown): Promise<T> {
    return this.end(() => {
      const preparing = this.aboutToCommit(takeBack);
      return preparing === DONE ? send() : preparing.then(send);
    }, outcomeOfFailedCommit);
  }

  rollback(send: () => unknown): Promise<unknown> {
    if (!this.isPreparing) return this.end(() => (this.wasRefused ? undefined : send()));
    // It may come from a `BEFORE_COMMIT` listener, which the commit is waiting for.
    this.moments.ended('rolled back');
    return Promise.resolve(send());
  }

  /** Goes around a call that ends the transaction, and settles after the later phases. No outcome means a rollback. */
  async end<T>(send: () => T | PromiseLike<T>, outcomeOf?: (error: unknown) => Outcome): Promise<T> {
    // A commit that nobody awaits has not been sent yet, and the next call must not overtake it.
    while (this.sending) await this.sending.catch(() => {});
    const letGo = this.moments.hold();
    const sending = new Promise<T>((resolve) => resolve(send()));
    this.sending = sending;
    try {
      return await sending;
    } catch (error) {
      if (outcomeOf && !this.wasRefused) this.moments.ended(outcomeOf(error));
      throw error;
    } finally {
      this.sending = undefined;
      this.moments.ended('rolled back');
      const afterwards = letGo();
      if (afterwards !== DONE) {
        this.afterwards = afterwards;
        await afterwards;
      }
    }
  }

  /** Settles when the call that `end` went around has. */
  async ended(): Promise<void> {
    while (this.sending) await this.sending.catch(() => {});
    await this.afterwards;
  }

  private async refuse(error: unknown, takeBack: (error: unknown) => unknown): Promise<never> {
    this.wasRefused = true;
    try {
      await takeBack(error);
    } catch {
      // A connection that cannot roll back is broken, and commits nothing either.
    }
    throw error;
  }
}
