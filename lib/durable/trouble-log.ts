import { describeError, logError } from '../support/log.js';

const QUIET_MS = 60_000;

/** Logs the errors of background work. While the database is down every poll fails alike, so repeats are left out. */
export class TroubleLog {
  private readonly lastLogged = new Map<string, number>();

  readonly report = (error: unknown, listenerId?: string): void => {
    const now = performance.now();
    for (const [other, time] of this.lastLogged) {
      if (now - time > QUIET_MS) this.lastLogged.delete(other);
    }
    const message = `${listenerId} ${describeError(error).message}`;
    if (this.lastLogged.has(message)) return;
    this.lastLogged.set(message, now);
    const whose = listenerId === undefined ? '' : ` with the events of ${listenerId}`;
    logError(`The store of durable events had an error${whose}, and will try again`, error);
  };
}
