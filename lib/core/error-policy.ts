import { setImmediate } from 'node:timers';
import { isShutdownEvent } from '../events/built-in-event.js';
import { labelOf } from '../events/named-event.js';
import { type Failure, FAILURE_NOTE, type Publication } from '../events/publication.js';
import { Pacer } from '../executor/pacer.js';
import type { Listener } from '../listeners/listener.js';
import { isObject } from '../support/check-options.js';
import { logError, logWarning, tally } from '../support/log.js';
import { attempt, DONE, orElse } from '../support/promises.js';
import type { DeliveryAttempt, ErrorHandler } from './multicaster-options.js';
import { CutOffError } from './runaway-guard.js';

/** Stands for the listener when a publish fails before any listener has run. */
const NO_LISTENER = '(publisher)';
const HANDLED_AFTER_CLOSE = 100;

/** The one place that decides what becomes of an error: the publisher, the error handler or the log gets it. */
export class ErrorPolicy {
  private readonly pacer = new Pacer();
  /** Deliveries whose error handler has failed, and must not be given its own error. */
  private readonly ended = new WeakSet<Publication>();
  /** By error, since a user's multicaster may have dropped the options and the note on them. */
  private readonly unnotedFailures = new WeakMap<object, Failure>();
  private refusedAfterClose = 0;

  constructor(private readonly handler: ErrorHandler | undefined) {}

  /** For a listener that the publisher waits for, given with those behind it. Throws or rejects to end the delivery. */
  handleInLine(error: unknown, publication: Publication, [listener, ...behind]: Listener[]): Promise<void> {
    if (this.ended.has(publication)) throw error;
    const { event } = publication;
    const { id: listenerId, options, errorsReachPublisher } = listener!;
    if (options.isolated || isShutdownEvent(event)) return this.report(error, event, listenerId);

    const handler = errorsReachPublisher ? undefined : this.handler;
    const end = (thrown: unknown): never => {
      const failure = {
        error: thrown,
        listenerId,
        skippedIds: behind.filter(({ skip }) => skip?.(publication) ?? true).map(({ id }) => id),
        handlerWasCalled: !!handler,
        cannotBeIsolated: errorsReachPublisher,
      };
      const note = publication.options?.[FAILURE_NOTE];
      if (note) note.failure = failure;
      else this.unnotedFailures.set(this.keyOf(thrown), failure);
      if (handler) this.ended.add(publication);
      throw thrown;
    };
    if (!handler) return end(error);
    const handling = attempt(() => handler(error, { event, listenerId }));
    return orElse(handling, end);
  }

  /** For a call that a plugin had put off and now waits for. No error handler keeps the error from the plugin. */
  handlePutOff(error: unknown, { event }: Publication, { id, options }: Listener): Promise<void> {
    return options.isolated ? this.report(error, event, id) : Promise.reject(error);
  }

  /** For an error that no caller can be given: to the error handler, or else to the log. Never throws or rejects. */
  report(error: unknown, event: unknown, listenerId: string, delivery?: DeliveryAttempt): Promise<void> {
    const { handler } = this;
    const advice = delivery && describeAttempt(delivery);
    if (!handler) return this.log(error, event, listenerId, advice);
    const handling = attempt(() => handler(error, { event, listenerId, ...(delivery && { delivery }) }));
    return orElse(handling, (thrown) => {
      if (thrown !== error) logError(`The errorHandler failed on an error of ${listenerId}`, thrown);
      return this.log(error, event, listenerId, advice);
    });
  }

  /** For the rejection of a publish that nobody waits for. */
  reportForgotten(
    error: unknown,
    event: unknown,
    failure: Failure | undefined,
    closed: boolean,
  ): Promise<void> {
    if (!failure) return this.reportRefusal(error, event, closed);
    const { listenerId, skippedIds, handlerWasCalled, cannotBeIsolated } = failure;
    const cure = cannotBeIsolated ? '' : ` To let delivery go on, give ${listenerId} isolated: true.`;
    const skipped =
      skippedIds.length === 0 ? undefined : `Skipped because of it: ${tally(skippedIds)}.${cure}`;
    if (handlerWasCalled || !this.handler) return this.log(error, event, listenerId, skipped);
    if (skipped)
      logWarning(`${listenerId} failed on ${labelOf(event)}. Skipped because of it: ${tally(skippedIds)}.`);
    return this.report(error, event, listenerId);
  }

  /** The failure that `error` came from, in a delivery that carried no note. */
  unnotedFailure(error: unknown): Failure | undefined {
    const failure = this.unnotedFailures.get(this.keyOf(error));
    return failure?.error === error ? failure : undefined;
  }

  // A thrown primitive cannot be a weak key, so all of them share one place.
  private keyOf(error: unknown): object {
    return isObject(error) ? error : this;
  }

  /**
   * A handler that publishes what it is told is refused in turn. So the event loop gets turns, in which an overload
   * can pass; and since a closed app stays closed, its handler is at last left out.
   */
  private reportRefusal(error: unknown, event: unknown, closed: boolean): Promise<void> {
    if (closed) this.refusedAfterClose++;
    if (!this.handler || this.refusedAfterClose > HANDLED_AFTER_CLOSE)
      return this.log(error, event, NO_LISTENER);
    return this.pacer.run(() => this.report(error, event, NO_LISTENER));
  }

  private log(error: unknown, event: unknown, listenerId: string, advice?: string): Promise<void> {
    const name = labelOf(event);
    // The refusals of a class that is cut off are summed up after the first.
    const cutOff = error instanceof CutOffError ? error.cutOff : { reports: 0 };
    cutOff.reports++;
    if (cutOff.reports === 1) logError(`${listenerId} failed on ${name}`, error, advice);
    if (cutOff.reports === 2)
      setImmediate(() => logError(`${cutOff.reports - 1} more ${name} failed alike`, error));
    return DONE;
  }
}

function describeAttempt({ id, attempt, final, isRunning }: DeliveryAttempt): string {
  if (isRunning) return `That is attempt ${attempt} at ${id}, which is still running.`;
  return `That was attempt ${attempt} at ${id}, which ${final ? 'goes to the failed list' : 'will be retried'}.`;
}
