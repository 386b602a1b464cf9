import { describeError, logError } from '../support/log.js';

const QUIET_MS = 60_000;

/** Logs the errors of background work. While the database is down every poll fails alike, so repeats are left out. */
export class TroubleLog {
  private readonly lastLogged = new Map<string, number>();

  readonly report = (error: unknown): void => {
    const now = performance.now();
    for (const [other, time] of this.lastLogged) {
      if (now - time > QUIET_MS) this.lastLogged.delete(other);
    }
    const { message } = describeError(error);
    if (this.lastLogged.has(message)) return;
    this.lastLogged.set(message, now);
    logError('The store of durable events had an error, and will try again', error);
  };
}
