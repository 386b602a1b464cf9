import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import type { DurableListener } from '../durable-listener.js';
import { hasLimits } from '../store/dispatch/allowance.js';
import type { ClaimedDelivery, Outcome, Success } from '../store/dispatch/exchange.js';
import { AHEAD_MS } from '../timings.js';
import type { ActivityCounter } from './activity-counter.js';
import type { AttemptRunner } from './attempt-runner.js';
import { Attempt } from './attempt.js';
import { type ByteBudget, sizeOf } from './byte-budget.js';
import { ClaimAhead } from './claim-ahead.js';
import type { QueueTurns } from './queue-turns.js';
import { SkippedDeliveries } from './skipped-deliveries.js';

export interface SlotParts {
  readonly runner: AttemptRunner;
  readonly activity: ActivityCounter;
  readonly budget: ByteBudget;
  /** Whether a success still counts. */
  readonly takesSuccesses: () => boolean;
}

export interface SlotEvents {
  readonly onOutcome: (outcome: Outcome) => void;
  /** All the attempts that were claimed have begun. */
  readonly onAllBegun: () => void;
}

/** Runs the deliveries that this instance has claimed for one listener, as many at once as it has slots. */
export class Slots {
  /** Missing once the listener is removed, and for one that this instance only takes over from. */
  listener: DurableListener | undefined;
  queue: QueueTurns | undefined;
  readonly skipped = new SkippedDeliveries();
  private attempts = new Set<Attempt>();
  private readonly ahead = new ClaimAhead();
  private aheadTimer: NodeJS.Timeout | undefined;
  private watching: NodeJS.Immediate | undefined;
  private running = 0;
  private unbegun = 0;
  private bytes = 0;

  constructor(
    private readonly parts: SlotParts,
    private readonly events: SlotEvents,
  ) {}

  get inHand(): Iterable<Attempt> {
    return this.attempts;
  }

  get isEmpty(): boolean {
    return this.attempts.size === 0;
  }

  get hasBegunAll(): boolean {
    return this.unbegun === 0;
  }

  /** None while its events take too much memory. */
  get free(): number {
    if (!this.listener || this.listener.obstacle || this.freeBytes(1) === 0) return 0;
    return Math.max(0, this.listener.concurrency - this.running - this.ahead.size);
  }

  /** How many more it would take in a backlog. None where the moment of a claim decides something. */
  get wantedAhead(): number {
    const { listener } = this;
    if (!listener || listener.obstacle || this.freeBytes(1) === 0) return 0;
    const { hasPriorities, merges, queue, settings, concurrency } = listener;
    if (hasPriorities || merges || queue || hasLimits(listener) || settings.retries === 0) return 0;
    return Math.max(0, this.ahead.wantedFor(concurrency) - this.ahead.size);
  }

  freeBytes(askers: number): number {
    return this.parts.budget.freeFor(this.bytes, askers);
  }

  fill(claimed: readonly ClaimedDelivery[]): void {
    // A crash would cost these an attempt, so they do not wait behind the others.
    const inOrder = [
      ...claimed.filter((each) => !each.isSparedByCrash),
      ...claimed.filter((each) => each.isSparedByCrash),
    ];
    for (const delivery of claimed) this.hold(sizeOf(delivery));
    this.ahead.add(inOrder);
    this.beginWaiting();
    if (this.ahead.size > 0) this.aheadTimer ??= setTimeout(this.checkAhead, AHEAD_MS);
  }

  /** Gives back the deliveries that have no slot yet. */
  giveBackAhead(): void {
    clearTimeout(this.aheadTimer);
    this.aheadTimer = undefined;
    this.giveBack(this.ahead.takeAll());
  }

  /** Fails the attempt of an instance that has died, as if it had ended here. It takes no slot. */
  failCrashed(delivery: ClaimedDelivery): void {
    if (delivery.isSparedByCrash)
      return this.events.onOutcome({ delivery, result: 'returned', delaySeconds: 0, isCrash: true });
    const attempt = this.add(new Attempt(delivery));
    attempt.done = this.parts.runner
      .failCrashed(this.listener, attempt)
      .then((outcome) => this.end(attempt, outcome));
  }

  /** V8 links a collection's outgrown tables, so one in the old heap would keep all later events until a full collection. */
  renewTables(): void {
    if (this.attempts.size < 100) this.attempts = new Set(this.attempts);
  }

  private add(attempt: Attempt): Attempt {
    this.attempts.add(attempt);
    this.watching ??= setImmediate(() => {
      this.watching = undefined;
      for (const each of this.attempts) each.watchTime();
    });
    return attempt;
  }

  private beginWaiting(): void {
    const { listener } = this;
    while (listener && this.running < listener.concurrency) {
      const delivery = this.ahead.take();
      if (!delivery) return;
      this.begin(listener, delivery);
    }
  }

  private readonly checkAhead = (): void => {
    this.giveBack(this.ahead.takeOverdue());
    this.aheadTimer = this.ahead.size > 0 ? setTimeout(this.checkAhead, AHEAD_MS / 5) : undefined;
  };

  private giveBack(deliveries: readonly ClaimedDelivery[]): void {
    for (const delivery of deliveries) {
      this.hold(-sizeOf(delivery));
      this.events.onOutcome({ delivery, result: 'returned', delaySeconds: 0 });
    }
  }

  private begin(listener: DurableListener, delivery: ClaimedDelivery): void {
    const attempt = this.add(new Attempt(delivery, this.begun));
    const { queue } = this;
    this.running++;
    this.unbegun++;
    if (queue) queue.running++;
    attempt.done = this.parts.runner.run(listener, attempt, this.succeedLate).then((outcome) => {
      this.running--;
      if (queue) queue.running--;
      this.hold(-sizeOf(delivery));
      if (attempt.begunAt === undefined) this.begun();
      this.end(attempt, outcome ?? this.skipped.skip(delivery));
      this.beginWaiting();
    });
  }

  private readonly begun = (): void => {
    this.unbegun--;
    if (this.unbegun === 0) this.events.onAllBegun();
  };

  /** The first success ends a delivery. If a later attempt is in hand, that keeps its key and its limits until it ends. */
  private readonly succeedLate = (success: Success): void => {
    if (!this.parts.takesSuccesses()) return;
    const { id, claim } = success.delivery;
    const inHand = [...this.attempts].find(({ claimed }) => claimed.id === id);
    if (inHand) inHand.earlierSuccess = success;
    // The real claim has had this delivery's outcome, and may still keep others.
    else
      this.events.onOutcome({
        ...success,
        delivery: { ...success.delivery, claim: { ...claim, open: Infinity } },
      });
  };

  private end(attempt: Attempt, ownOutcome: Outcome): void {
    const { earlierSuccess, claimed, begunAt } = attempt;
    const outcome = earlierSuccess ? { ...earlierSuccess, delivery: claimed } : ownOutcome;
    const tookMs = begunAt === undefined ? 0 : performance.now() - begunAt;
    attempt.end();
    this.attempts.delete(attempt);
    if (begunAt !== undefined) this.ahead.attemptTook(tookMs);
    if (begunAt !== undefined || outcome.result === 'failed') this.parts.activity.count(outcome, tookMs);
    this.events.onOutcome(outcome);
  }

  private hold(bytes: number): void {
    this.bytes += bytes;
    this.parts.budget.inHand += bytes;
  }
}
