import { clearTimeout, setTimeout } from 'node:timers';
import type { Delivery } from '../../listeners/durable-options.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import { aName, checkOptions, type Rules, withoutUndefined } from '../../support/check-options.js';
import { describeError } from '../../support/log.js';
import { withTimeLimit } from '../../support/time-limit.js';
import type { DeliveryStatus, SubmitOptions, WaitOptions } from '../event-publications.js';
import type { EventStore } from '../store/event-store.js';
import { escapeListenerId } from '../store/listener-id.js';
import { type Found, isOpen, Results } from '../store/results.js';
import type { Timings } from '../timings.js';
import { TroubleLog } from '../trouble-log.js';
import { checkInHand, listenerIdOf } from '../worker/attempt.js';
import { ProgressWriter } from './progress-writer.js';
import { readValue, writeProgress } from '../result-text.js';
import { Submitter, type SubmitterParts } from './submitter.js';
import { Uncommitted } from './uncommitted.js';
import { type Waiter, Waiters } from './waiters.js';

/** Where no channel tells of an end, waiters poll this many times as often as workers do. */
const POLLS_WITHOUT_CHANNEL = 10;
/** What shutdown gives a store that does not answer, for the waiters' last read and for the last progress. */
const LAST_WORDS_MS = 1000;
/** A timer holds no more. */
const LONGEST_WAIT_SECONDS = 2_147_483;

const WAIT_RULES: Rules<WaitOptions> = {
  timeoutSeconds: {
    expected: `a number of seconds above 0 and up to ${LONGEST_WAIT_SECONDS}`,
    test: (value) => typeof value === 'number' && value > 0 && value <= LONGEST_WAIT_SECONDS,
  },
  signal: { expected: 'an AbortSignal', test: (value) => value instanceof AbortSignal },
};

export interface SubmittedParts extends SubmitterParts {
  readonly open: () => Promise<EventStore>;
  readonly serializer: EventSerializer;
  readonly timings: Timings;
}

/** The methods of `EventPublications` that deal with one delivery by its id, which documents them. The ids have been checked. */
export class SubmittedDeliveries {
  private readonly trouble = new TroubleLog();
  private readonly submitter: Submitter;
  private readonly uncommitted: Uncommitted;
  private readonly waiters: Waiters;
  private readonly progress: ProgressWriter;
  /** How long after a submit its transaction, on another instance, is expected to commit. */
  private readonly patienceMs: number;
  private hasChannel = false;
  private isClosing = false;

  constructor(private readonly parts: SubmittedParts) {
    const { host, timings } = parts;
    this.patienceMs = timings.instanceLease * 1000;
    this.waiters = new Waiters({
      answer: (waiters) => this.answer(waiters),
      pollMs: () => (timings.poll * 1000) / (this.hasChannel ? 1 : POLLS_WITHOUT_CHANNEL),
      onTrouble: (error) => {
        if (!this.isClosing) this.trouble.report(error);
      },
    });
    this.uncommitted = new Uncommitted(this.patienceMs, this.onEnded);
    this.submitter = new Submitter(parts, this.uncommitted);
    const put: Results['putProgress'] = async (reports) => (await this.results()).putProgress(reports);
    this.progress = new ProgressWriter(put, this.trouble.report);
    // A request that waits would keep the HTTP server from closing, and nothing may be left to run its delivery.
    host.use({ abandon: () => this.dismissWaiters() });
  }

  /** A submitted delivery may have ended. */
  readonly onEnded = (): void => this.waiters.wake();

  submit(event: unknown, options: SubmitOptions = {}): Promise<string> {
    return this.submitter.submit(event, options);
  }

  async status(id: string): Promise<DeliveryStatus> {
    if (this.uncommitted.stateOf(id) === 'open') return { state: 'waiting' };
    const results = await this.results();
    const found = (await results.find([id])).get(id);
    if (!found || found.state === 'unknown') return { state: 'unknown' };
    const progress = this.progress.latestOf(found.id) ?? (await results.progressOf([found.id])).get(found.id);
    const { value: shownProgress } = this.tryToRead(progress ?? null);
    const { value: result, error } = isOpen(found)
      ? { value: undefined, error: found.error }
      : this.tryToRead(found.value);
    return withoutUndefined({ state: found.state, progress: shownProgress, result, error });
  }

  async waitFor(id: string, options: WaitOptions = {}): Promise<unknown> {
    checkOptions('waitFor()', options, WAIT_RULES);
    this.checkOutsideItsTransaction('waitFor()', id);
    const { timeoutSeconds, signal } = options;
    signal?.throwIfAborted();
    const patientUntil = Math.min(madeAt(id), Date.now()) + this.patienceMs;
    let waiter!: Waiter;
    const answered = new Promise((resolve, reject) => {
      waiter = { id, patientUntil, resolve, reject };
    });
    const onAbort = (): void => waiter.reject(signal!.reason);
    const timer =
      timeoutSeconds && setTimeout(() => waiter.reject(timeout(id, timeoutSeconds)), timeoutSeconds * 1000);
    signal?.addEventListener('abort', onAbort);
    this.waiters.add(waiter);
    if (this.isClosing) void this.dismissWaiters();
    try {
      return await answered;
    } finally {
      this.waiters.delete(waiter);
      clearTimeout(timer);
      signal?.removeEventListener('abort', onAbort);
    }
  }

  async setProgress(delivery: Delivery, value: unknown): Promise<void> {
    if (!aName.test(delivery?.id)) {
      throw new TypeError(
        'setProgress(): pass the delivery, which is the second argument of a durable listener.',
      );
    }
    const text = writeProgress(value, this.parts.serializer);
    const listenerId = listenerIdOf(delivery);
    if (listenerId === undefined || !isInHand(delivery)) return;
    await this.progress.set({ id: delivery.id, listener: escapeListenerId(listenerId), value: text });
  }

  async abort(id: string): Promise<boolean> {
    this.checkOutsideItsTransaction('abort()', id);
    await this.uncommitted.whenEnded(id);
    const { context, cluster } = await this.parts.open();
    const isAborted = await new Results(context).abort(id);
    if (isAborted) cluster.wakeAll();
    return isAborted;
  }

  /** Before the store closes. Never rejects. */
  async close(): Promise<void> {
    await Promise.all([this.dismissWaiters(), withTimeLimit(this.progress.flush(), LAST_WORDS_MS, () => {})]);
  }

  private async results(): Promise<Results> {
    const { context } = await this.parts.open();
    this.hasChannel = context.driver.channel !== undefined;
    return new Results(context);
  }

  private async answer(waiters: readonly Waiter[]): Promise<void> {
    // Both are taken before the read, which may miss a commit that comes during it.
    const now = Date.now();
    const committed = new Map(
      waiters.filter(({ id }) => !this.uncommitted.stateOf(id)).map((each) => [each, each.id]),
    );
    for (const { id, reject } of waiters) {
      if (this.uncommitted.stateOf(id) === 'rolled back')
        reject(noResult(id, 'its transaction was rolled back.'));
    }
    const known = await (await this.results()).find([...committed.values()]);
    for (const [waiter, id] of committed) {
      const found = known.get(id);
      if (found) this.tell(waiter, found);
      else if (now > waiter.patientUntil) waiter.reject(noResult(id, UNKNOWN));
    }
  }

  private tell(waiter: Waiter, found: Found): void {
    const refuse = (reason: string): void => waiter.reject(noResult(found.id, reason));
    waiter.id = found.id;
    if (found.state === 'unknown') return refuse(FORGOTTEN);
    if (found.state === 'cancelled') return refuse('it was cancelled.');
    if (isOpen(found)) {
      if (!found.isSubmitted)
        refuse('it was published and not submitted, so its end is not kept. Use submit().');
      else if (found.state === 'failed') refuse(`it has failed for good: ${found.error}`);
      return;
    }
    const { value, error } = this.tryToRead(found.value);
    if (error === undefined) waiter.resolve(value);
    else refuse(`its listener has succeeded, but what it returned cannot be given out. ${error}`);
  }

  private async dismissWaiters(): Promise<void> {
    this.isClosing = true;
    const waiters = this.waiters.current;
    if (waiters.length === 0) return;
    await withTimeLimit(this.answer(waiters), LAST_WORDS_MS, () => {}).catch(() => {});
    for (const { id, reject } of waiters) {
      reject(noResult(id, 'the app is closing. The delivery goes on, so ask again on another instance.'));
    }
  }

  private tryToRead(text: string | null): { readonly value?: unknown; readonly error?: string } {
    try {
      return { value: readValue(text, this.parts.serializer) };
    } catch (error) {
      return { error: describeError(error).message };
    }
  }

  private checkOutsideItsTransaction(place: string, id: string): void {
    if (!this.uncommitted.isOpenIn(id, this.parts.transactions.current())) return;
    throw new Error(
      `${place}: the delivery ${id} was submitted in this transaction, and does not exist before that commits. ` +
        'Make the call after the commit.',
    );
  }
}

const UNKNOWN =
  'the store does not know it. Its transaction has rolled back or is still open, or its end is no longer kept, ' +
  'which is after a day or keepSeconds.';
const FORGOTTEN =
  'the event is a repeat of this one, which has ended and whose end is not kept. Submit the first event too, and ' +
  'raise a keepSeconds that is under a day.';

function noResult(id: string, reason: string): Error {
  return new Error(`waitFor(): the delivery ${id} has no result, because ${reason}`);
}

function timeout(id: string, seconds: number): Error {
  const message = `waitFor(): the delivery ${id} has not ended within ${seconds} s. It goes on: wait again, or abort it.`;
  return Object.assign(new Error(message), { name: 'TimeoutError' });
}

/** An id begins with the time at which it was made. */
function madeAt(id: string): number {
  return parseInt(id.slice(0, 13).replace('-', ''), 16);
}

// An attempt that has been given up or taken over must not overwrite the progress of the next.
function isInHand(delivery: Delivery): boolean {
  try {
    checkInHand(delivery);
    return true;
  } catch {
    return false;
  }
}
