import { AsyncResource } from 'node:async_hooks';
import type { PluginHost } from '../../context/plugin-host.js';
import { resultOf } from '../../listeners/returned-values.js';
import { labelOf } from '../../events/named-event.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import type { OtherReaders } from '../cluster/other-readers.js';
import type { DurableListener } from '../durable-listener.js';
import { type FailureObserver, LeftToOthers } from '../durable-port.js';
import type { CapturedContext, ContextCarrier } from '../propagation/context-carrier.js';
import { writeResult } from '../result-text.js';
import { RetryLater } from '../retry-later.js';
import type { Failure, Outcome, Success } from '../store/dispatch/exchange.js';
import type { DeliveryData } from '../store/new-delivery.js';
import type { Ticker } from '../ticks/ticker.js';
import type { Timings } from '../timings.js';
import { attemptErrorOf } from './attempt-error.js';
import { AbortError, type Attempt, InterruptionError, ShutdownError } from './attempt.js';
import type { FailureNotices } from './failure-notices.js';
import { LoopTurns } from './loop-turns.js';

export interface RunnerParts {
  readonly host: PluginHost;
  readonly serializer: EventSerializer;
  readonly carrier: ContextCarrier;
  readonly otherReaders: OtherReaders;
  readonly notices: FailureNotices;
  readonly ticker: Ticker;
  readonly timings: Timings;
  readonly onFailure: FailureObserver;
  /** Reads the event of a listener that this instance lacks. It may throw. */
  readonly readForeign: (data: DeliveryData) => object;
}

interface ReadEvent {
  readonly event: object;
  readonly context: CapturedContext;
}

/** What the error handler gets in place of an event that cannot be read. */
class UnreadableEvent {
  constructor(readonly deliveryId: string) {}
}

/** Reads stored events, and runs the user's code on each in that event's own context. Nothing here rejects. */
export class AttemptRunner {
  private readonly turns = new LoopTurns();

  constructor(private readonly parts: RunnerParts) {}

  /**
   * Resolves with nothing if the delivery has to be left to another instance. `onLateSuccess` is for a listener that
   * succeeds after its attempt has been aborted.
   */
  async run(
    listener: DurableListener,
    attempt: Attempt,
    onLateSuccess: (success: Success) => void,
  ): Promise<Outcome | undefined> {
    const { claimed: delivery } = attempt;
    const { ticker, carrier, otherReaders, timings } = this.parts;
    const data = listener.recurrence
      ? await ticker.settle(listener, delivery).catch(() => undefined)
      : delivery.data;
    if (data === undefined) return { delivery, result: 'returned', delaySeconds: timings.poll };
    let read: ReadEvent;
    try {
      read = { event: listener.read(data), context: carrier.read(data) };
    } catch (error) {
      if (await otherReaders.isForAnotherInstance(listener, data, error)) return undefined;
      return this.fail(listener, attempt, new UnreadableEvent(delivery.id), error, true);
    }
    const { event, context } = read;
    if (data.inDoubt && delivery.attempt === 1)
      return this.fail(listener, attempt, event, outcomeUnknown(), false);
    // The propagators must see the listener's error, so it is reported afterwards, back in what they had restored.
    let restored: AsyncResource | undefined;
    const call = (): Promise<void> => {
      if (context.length > 0) restored = new AsyncResource('DurableFailure');
      return this.call(listener, event, attempt, restored);
    };
    const succeed = (): Success => {
      if (attempt.interruption) throw attempt.interruption;
      // An event that the filters have refused leaves no record.
      if (attempt.begunAt === undefined) return { delivery, result: 'completed', keepSeconds: 0 };
      const returned = resultOf(attempt.delivery);
      const write = (): string | null => writeResult(returned, this.parts.serializer);
      return { delivery, result: 'completed', keepSeconds: listener.keepSeconds, writeResult: write };
    };
    const endWork = this.parts.host.beginWork(() => `${listener.id} on ${labelOf(event)}`, true);
    let calling: Promise<void> | undefined;
    try {
      calling = carrier.restoreApart(context, call);
      await attempt.unlessAborted(calling);
      return succeed();
    } catch (thrown) {
      if (attempt.failure) calling?.then(succeed).then(onLateSuccess, () => {});
      if (thrown instanceof LeftToOthers) return undefined;
      if (thrown instanceof RetryLater) return { delivery, result: 'returned', delaySeconds: thrown.seconds };
      const error = attempt.failure ?? attempt.interruption ?? thrown;
      const isUnbegun = error instanceof InterruptionError && attempt.begunAt === undefined;
      if (isUnbegun || error instanceof ShutdownError || error instanceof AbortError)
        return { delivery, result: 'returned', delaySeconds: 0 };
      const fail = (): Promise<Outcome> =>
        this.fail(listener, attempt, event, error, this.mayRetry(listener, event, error));
      return await inScope(restored, fail);
    } finally {
      endWork();
    }
  }

  /** For an attempt that has ended with its process, on the instance that takes it over. */
  async failCrashed(listener: DurableListener | undefined, attempt: Attempt): Promise<Outcome> {
    const { carrier, readForeign } = this.parts;
    const { id, data } = attempt.claimed;
    let event: object = new UnreadableEvent(id);
    let restored: AsyncResource | undefined;
    try {
      event = listener ? listener.read(data) : readForeign(data);
      const restoring = carrier.restoreApart(carrier.read(data), () => {
        restored = new AsyncResource('DurableFailure');
        return Promise.resolve();
      });
      await attempt.unlessAborted(restoring);
    } catch {
      // The failure is reported all the same, without its event or its context.
    }
    const error = new Error('The process ended during this attempt.');
    // The frames would be those of the instance that has taken over.
    error.stack = undefined;
    const fail = (): Promise<Failure> => this.fail(listener, attempt, event, error, !data.inDoubt);
    return { ...(await inScope(restored, fail)), isCrash: true };
  }

  private async call(
    listener: DurableListener,
    event: object,
    attempt: Attempt,
    restored: AsyncResource | undefined,
  ): Promise<void> {
    const { unfiltered } = attempt.claimed.data;
    if (unfiltered) {
      if (!(await listener.wantsRemote(event, unfiltered.sourceClasses))) return;
      // Throws what would have rejected the publish, had the publisher had the listener.
      listener.placementOf(event);
    }
    while (this.turns.isOver()) await attempt.waitFor(this.turns.next);
    // `rateLimit` has counted on a start soon after the claim, whatever the heartbeats since.
    const since = listener.limits.rateLimit ? attempt.claimedAt : attempt.claimed.claim.keptAt;
    if (performance.now() - since > this.parts.timings.trustClaim * 1000)
      throw new InterruptionError('The claim may have lapsed before the attempt could begin.');
    attempt.begin();
    const { host } = this.parts;
    attempt.onOverrun = (error) => {
      const { id, attempt: number } = attempt.claimed;
      const running = { id, attempt: number, final: false, isRunning: true } as const;
      void inScope(restored, () => host.reportError(error, event, listener.id, running));
    };
    try {
      await host.deliver(listener.listener, event, attempt.delivery);
    } finally {
      attempt.onOverrun = undefined;
    }
  }

  private mayRetry(listener: DurableListener, event: object, error: unknown): boolean {
    try {
      return error instanceof InterruptionError || listener.mayRetry(error);
    } catch (thrown) {
      void this.parts.host.reportError(thrown, event, listener.id);
      return true;
    }
  }

  private async fail(
    listener: DurableListener | undefined,
    attempt: Attempt,
    event: object,
    thrown: unknown,
    mayRetry: boolean,
  ): Promise<Failure> {
    const { host, onFailure, notices } = this.parts;
    const { claimed, delivery } = attempt;
    const { listenerId, id } = claimed;
    onFailure(listenerId, event, thrown, delivery);
    const final = claimed.isLastAttempt || !mayRetry;
    // An error handler that hangs must not keep the slot.
    const reporting = host.reportError(thrown, event, listenerId, { id, attempt: claimed.attempt, final });
    await attempt.unlessAborted(reporting).catch(() => {});
    const error = attemptErrorOf(listenerId, thrown);
    const heard = event instanceof UnreadableEvent ? undefined : (listener?.argumentFor(event) ?? event);
    const notice = final ? notices.noticeOf(claimed, heard, error.message) : undefined;
    return { delivery: claimed, result: 'failed', error, mayRetry, notice };
  }
}

function inScope<T>(scope: AsyncResource | undefined, task: () => T): T {
  return scope ? scope.runInAsyncScope(task) : task();
}

function outcomeUnknown(): Error {
  return new Error(
    'The outcome of the transaction that published this event is unknown, because its process or its connection ' +
      'ended during the commit. If its rows are there, run this delivery now. If not, cancel it.',
  );
}
