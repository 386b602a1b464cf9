import { setImmediate } from 'node:timers';
import { Pacer } from '../executor/pacer.js';
import { classNameOf, logError } from '../support/log.js';
import { attempt, DONE, orElse } from '../support/promises.js';
import type { ErrorHandler } from './multicaster-options.js';
import { CutOffError } from './runaway.guard.js';

/** Stands for the listener when a publish fails before any listener has run. */
const NO_LISTENER = '(publisher)';
const HANDLED_AFTER_CLOSE = 100;

/** Takes the errors that no caller can be given. */
export class ErrorReporter {
  private readonly pacer = new Pacer();
  private refusedAfterClose = 0;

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

  /**
   * A handler that publishes what it is told is refused in turn. So the event loop gets turns, in which an overload
   * can pass; and since a closed app stays closed, its handler is at last left out.
   */
  reportRefusal(error: unknown, event: unknown, closed: boolean): Promise<void> {
    if (!this.handler || (closed && ++this.refusedAfterClose > HANDLED_AFTER_CLOSE))
      return this.log(error, event, NO_LISTENER);
    return this.pacer.run(() => this.report(error, event, NO_LISTENER));
  }

  log(error: unknown, event: unknown, listenerId: string): Promise<void> {
    if (error instanceof CutOffError && error.reports++ > 0) {
      const name = classNameOf(event);
      if (error.reports === 2)
        setImmediate(() => logError(`${error.reports - 1} more ${name} failed alike`, error));
      return DONE;
    }
    logError(`${listenerId} failed on ${classNameOf(event)}`, error);
    return DONE;
  }
}
