import { classNameOf, logError } from '../support/log.js';
import { attempt, DONE, orElse } from '../support/promises.js';
import type { ErrorHandler } from './multicaster-options.js';
import { CutOffError } from './runaway.guard.js';

/** Stands for the listener when a publish fails before any listener has run. */
export const NO_LISTENER = '(publisher)';

/** Takes the errors that no caller can be given. */
export class ErrorReporter {
  constructor(private readonly handler: ErrorHandler | undefined) {}

  /** To the error handler, or else to the log. Never throws or rejects. */
  report(error: unknown, event: unknown, listenerId: string): Promise<void> {
    const { handler } = this;
    if (!handler) return this.log(error, event, listenerId);
    return orElse(
      attempt(() => handler(error, { event, listenerId })),
      (thrown) => {
        if (thrown !== error) logError(`The errorHandler failed on an error of ${listenerId}`, thrown);
        return this.log(error, event, listenerId);
      },
    );
  }

  log(error: unknown, event: unknown, listenerId: string): Promise<void> {
    if (error instanceof CutOffError) {
      if (error.logged) return DONE;
      error.logged = true;
    }
    logError(`${listenerId} failed on ${classNameOf(event)}`, error);
    return DONE;
  }
}
