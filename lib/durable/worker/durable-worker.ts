// The states of a delivery, which is one row from its publish to its end:
//
//   publish ──▶ incoming ──admission──▶ delayed ──its time comes──▶ waiting ◀──the one before has gone── blocked
//                                          ▲                        │     ▲
//                                          │                  claim │     │ shutdown, or left to another instance
//                                          │                        ▼     │
//                                          └──────RetryLater─────── active ──the listener returns──▶ deleted
//                                                                   │     ▲
//                                          error, give-up, takeover │     │ claim, after the back-off
//                                                                   ▼     │
//                        failed ◀──no retry is left, or retryIf──── retrying ◀──runNow── failed
//
// Admission makes a delivery delayed, waiting or blocked, and one that needs none begins as delayed or waiting.
// `cancel` deletes one in any state but active.

import type { AsyncResource } from 'node:async_hooks';
import { setTimeout } from 'node:timers';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { groupBy } from '../../support/group-by.js';
import { withTimeLimit } from '../../support/time-limit.js';
import type { DurableListener } from '../durable-listener.js';
import type {
  ClaimedDelivery,
  Demand,
  Dispatch,
  ExchangeResult,
  Outcome,
  Success,
} from '../store/dispatch.js';
import type { Timings } from '../timings.js';
import type { ActivityCounter } from './activity-counter.js';
import type { AttemptRunner } from './attempt-runner.js';
import { Attempt, InterruptionError, REACTION_MS, ShutdownError } from './attempt.js';
import { ByteBudget } from './byte-budget.js';
import { Heartbeat } from './heartbeat.js';
import type { Placer } from './placer.js';
import { WorkerLane } from './worker-lane.js';

/** Each is a subtransaction, and past 64 of those PostgreSQL slows every other session. */
const LISTENERS_AT_ONCE = 50;
const RETRY_MS = 500;
/** To begin so many attempts takes longer than an exchange costs by itself. */
const LARGE_CLAIM = 100;

export interface WorkerParts {
  readonly dispatch: Dispatch;
  readonly runner: AttemptRunner;
  readonly placer: Placer;
  readonly activity: ActivityCounter;
  readonly timings: Timings;
  /** That of start-up: the worker must not inherit the request or the transaction which happened to wake it. */
  readonly asyncContext: AsyncResource;
  readonly isWorked: (listenerId: string) => boolean;
  readonly wakeOthers: (listenerIds: string[]) => void;
  /** Called with the listeners whose outcomes the store has just been given. */
  readonly onRecorded: (listeners: DurableListener[]) => void;
  readonly onTrouble: (error: unknown, listenerId?: string) => void;
}

/**
 * Keeps the slots of all listeners full. It has one exchange with the store under way at a time, which records the
 * attempts that have ended and asks for as many deliveries as there are free slots. So the load sets the size of a batch.
 */
export class DurableWorker {
  readonly heartbeat: Heartbeat;
  private state: 'waiting' | 'working' | 'stopping' | 'abandoned' | 'closing' = 'waiting';
  private readonly lanes = new Map<string, WorkerLane>();
  private readonly budget = new ByteBudget(() => this.lanes.size);
  /** The listeners that have something to tell or to ask, in the order of their turns. */
  private readonly turns = new Set<string>();
  private attempts = new Map<Attempt, Promise<void>>();
  /** The ends of attempts that the store has not recorded. */
  private outcomes = new Set<Outcome>();
  /** Those of them that met a lock, and wait a moment. */
  private readonly putOff = new Set<Outcome>();
  private hasSuspect = false;
  private exchanging: Promise<void> | undefined;

  constructor(private readonly parts: WorkerParts) {
    const inHand = { running: () => this.attempts.keys(), unrecorded: () => this.unrecorded };
    this.heartbeat = new Heartbeat(parts.dispatch, parts.timings, inHand);
  }

  /** The listener of each attempt in hand. */
  get busyListenerIds(): string[] {
    return Array.from(this.attempts.keys(), ({ claimed }) => claimed.listenerId);
  }

  get unrecorded(): ClaimedDelivery[] {
    return Array.from(this.outcomes, ({ delivery }) => delivery);
  }

  add(listener: DurableListener): void {
    const { id } = listener;
    const lane =
      this.lanes.get(id) ?? new WorkerLane(this.parts.isWorked(id), this.budget, () => this.giveTurns([id]));
    lane.listener = listener;
    this.lanes.set(id, lane);
    this.wake([id]);
  }

  remove(listenerId: string): void {
    const lane = this.lanes.get(listenerId);
    if (lane) lane.listener = undefined;
    if (lane?.running === 0) this.lanes.delete(listenerId);
  }

  start(): void {
    this.state = 'working';
    this.wake();
  }

  /** There may be new deliveries or, with no ids, any change. A listener with no free slot gets its turn when one is freed. */
  wake(listenerIds?: readonly string[]): void {
    for (const id of listenerIds ?? this.lanes.keys()) {
      const lane = this.lanes.get(id);
      lane?.hear(listenerIds ? 'deliveries' : 'anything');
      if (lane?.freeSlots && !(listenerIds && lane.isResting)) this.giveTurns([id]);
    }
  }

  /** Asks the store, for what nobody announced: retries and delays that come due, and lost wake-ups. */
  async poll(): Promise<void> {
    const appetites = [...this.lanes.values()].flatMap(({ appetite }) => appetite ?? []);
    if (this.state !== 'working' || appetites.length === 0) return;
    const due = await this.parts.dispatch.due(appetites);
    for (const id of due) this.lanes.get(id)?.hear('deliveries');
    this.giveTurns(due);
  }

  /** Fails the attempts of instances that have died, as if they had ended here. */
  async takeOver(): Promise<void> {
    const { dispatch, runner } = this.parts;
    while (this.state === 'working') {
      const lapsed = await dispatch.takeOver([...this.lanes.keys()]);
      if (lapsed.length === 0) return;
      for (const delivery of lapsed) {
        const attempt = new Attempt(delivery);
        const failing = runner.failCrashed(this.lanes.get(delivery.listenerId)?.listener, attempt);
        this.attempts.set(
          attempt,
          failing.then((outcome) => this.end(attempt, outcome)),
        );
      }
    }
  }

  /** Takes no more deliveries, and resolves when those in hand are settled. */
  async stop(): Promise<void> {
    this.state = 'stopping';
    await Promise.all(this.attempts.values());
    await this.exchanging;
  }

  windDown(): void {
    for (const attempt of this.attempts.keys()) attempt.interrupt(new ShutdownError('The app is closing.'));
  }

  /** Waits for each attempt until it ends, or has had a moment to react to its timeout. */
  async linger(): Promise<void> {
    const waits = Array.from(this.attempts, ([attempt, running]) =>
      withTimeLimit(running, attempt.timeLeftMs + REACTION_MS, () => abandon(attempt)),
    );
    await Promise.all(waits);
  }

  /** Gives up on the attempts that still run. What they do from now on is no success. */
  abandon(): void {
    if (this.state !== 'closing') this.state = 'abandoned';
    for (const attempt of this.attempts.keys()) abandon(attempt);
  }

  /** Records what is left, and admits what was last published. */
  async close(): Promise<void> {
    this.state = 'closing';
    this.abandon();
    await Promise.all(this.attempts.values());
    for (const id of this.lanes.keys()) this.turns.add(id);
    this.record([...this.putOff]);
    await this.exchanging;
  }

  private giveTurns(listenerIds: readonly string[]): void {
    if (this.state !== 'working' || listenerIds.length === 0) return;
    for (const id of listenerIds) this.turns.add(id);
    this.startExchanging();
  }

  private record(outcomes: readonly Outcome[]): void {
    for (const outcome of outcomes) {
      this.outcomes.add(outcome);
      this.putOff.delete(outcome);
      this.turns.add(outcome.delivery.listenerId);
    }
    this.startExchanging();
  }

  private startExchanging(): void {
    this.exchanging ??= this.parts.asyncContext.runInAsyncScope(() => this.exchangeUntilIdle());
  }

  private async exchangeUntilIdle(): Promise<void> {
    do {
      // Lets the attempts that end in this turn join. The embedded database does no I/O, so it also lets the loop turn.
      await setImmediate();
      try {
        await this.exchange();
      } catch (error) {
        if (this.state === 'closing') break;
        this.parts.onTrouble(error);
        await sleep(RETRY_MS);
        // The poll finds the other listeners again.
        this.record([...this.outcomes]);
      }
    } while (this.turns.size > 0);
    this.exchanging = undefined;
  }

  private async exchange(): Promise<void> {
    const listenerIds = new Set([...this.turns].slice(0, LISTENERS_AT_ONCE));
    const demands: Demand[] = [];
    for (const id of listenerIds) {
      this.turns.delete(id);
      const demand = this.lanes.get(id)?.takeDemand(this.state === 'working', listenerIds.size);
      if (demand) demands.push(demand);
    }
    const outcomes = [...this.outcomes].filter(
      (each) => listenerIds.has(each.delivery.listenerId) && !this.putOff.has(each),
    );
    if (outcomes.length === 0 && demands.length === 0) return;

    const result = await this.parts.dispatch.exchange(outcomes, demands, !this.hasSuspect);
    for (const outcome of outcomes) this.outcomes.delete(outcome);
    // V8 links a collection's outgrown tables, so one in the old heap would keep all later events until a full collection.
    this.outcomes = new Set(this.outcomes);
    if (this.attempts.size < LARGE_CLAIM) this.attempts = new Map(this.attempts);
    this.recordLater(result.unrecorded);
    this.announce(outcomes);
    this.actOn(result);
  }

  private recordLater(outcomes: readonly Outcome[]): void {
    if (outcomes.length === 0) return;
    for (const outcome of outcomes) {
      this.outcomes.add(outcome);
      this.putOff.add(outcome);
    }
    const retry = (): void => {
      if (this.state !== 'closing') this.record(outcomes.filter((outcome) => this.putOff.has(outcome)));
    };
    setTimeout(retry, RETRY_MS).unref();
  }

  private announce(recorded: readonly Outcome[]): void {
    const idsOf = (outcomes: readonly Outcome[]): string[] => [
      ...new Set(outcomes.map(({ delivery }) => delivery.listenerId)),
    ];
    const returned = recorded.filter(
      (outcome) => outcome.result === 'returned' && outcome.delaySeconds === 0,
    );
    if (returned.length > 0) this.parts.wakeOthers(idsOf(returned));
    this.parts.onRecorded(idsOf(recorded).flatMap((id) => this.lanes.get(id)?.listener ?? []));
  }

  private actOn({ claimed, unplaced, unfinished, resting, failedForGood, troubles }: ExchangeResult): void {
    for (const { listenerId, seconds } of resting) this.lanes.get(listenerId)?.rest(seconds);
    for (const { listenerId, error } of troubles) this.parts.onTrouble(error, listenerId);
    for (const { notice } of failedForGood) notice?.onRecorded();
    // The next exchange is sent first, in the loop's next turn, and the store works on it while these run.
    const sending = claimed.length >= LARGE_CLAIM ? setImmediate().then(() => setImmediate()) : undefined;
    for (const delivery of claimed) this.begin(delivery, sending);
    for (const { listenerId, seconds } of unfinished) {
      if (seconds === undefined) this.giveTurns([listenerId]);
      // The poll finds a later one in time.
      else if (seconds <= 2 * this.parts.timings.poll) this.lanes.get(listenerId)?.takeTurnIn(seconds);
    }
    for (const [listenerId, rows] of groupBy(unplaced, (row) => row.listenerId))
      void this.place(listenerId, rows);
  }

  // Beside the exchanges, since a propagator may take its time.
  private async place(listenerId: string, unplaced: ExchangeResult['unplaced']): Promise<void> {
    const lane = this.lanes.get(listenerId);
    if (!lane?.listener || this.state !== 'working') return;
    lane.placements = undefined;
    lane.placements = await this.parts.placer.placeAll(lane.listener, unplaced);
    // Otherwise the first is left to another instance, and holds back the rest.
    if (lane.placements[unplaced[0]!.id]) this.giveTurns([listenerId]);
  }

  private begin(delivery: ClaimedDelivery, after: Promise<void> | undefined): void {
    const lane = this.lanes.get(delivery.listenerId);
    if (!lane?.listener || this.state !== 'working')
      return this.record([{ delivery, result: 'returned', delaySeconds: 0 }]);
    const attempt = new Attempt(delivery, lane.begun);
    lane.fillSlot(delivery);
    this.hasSuspect ||= delivery.isSuspect;
    const { listener } = lane;
    const run = (): Promise<Outcome | undefined> =>
      this.parts.runner.run(listener, attempt, this.succeedLate);
    const running = (after ? after.then(run) : run()).then((outcome) => {
      this.freeSlot(lane, attempt);
      this.end(attempt, outcome ?? lane.skip(delivery));
    });
    this.attempts.set(attempt, running);
  }

  private freeSlot(lane: WorkerLane, { claimed, begunAt }: Attempt): void {
    lane.freeSlot(claimed);
    if (begunAt === undefined) lane.begun();
    if (!lane.listener) this.remove(claimed.listenerId);
    // Suspects run one at a time, so the next may be any listener's.
    if (claimed.isSuspect) {
      this.hasSuspect = false;
      this.wake();
    }
  }

  /** The first success ends a delivery. If a later attempt is in hand, that keeps its key and its limits until it ends. */
  private readonly succeedLate = (success: Success): void => {
    if (this.state === 'abandoned' || this.state === 'closing') return;
    const { id, listenerId, claim } = success.delivery;
    const inHand = [...this.attempts.keys()].find(
      ({ claimed }) => claimed.id === id && claimed.listenerId === listenerId,
    );
    if (inHand) inHand.earlierSuccess = success;
    // With a claim of its own, since the real one has had this delivery's outcome, and may still keep others.
    else this.record([{ ...success, delivery: { ...success.delivery, claim: { ...claim } } }]);
  };

  private end(attempt: Attempt, ownOutcome: Outcome): void {
    const { activity, onTrouble } = this.parts;
    const { earlierSuccess, claimed } = attempt;
    const outcome = earlierSuccess ? { ...earlierSuccess, delivery: claimed } : ownOutcome;
    attempt.end();
    this.attempts.delete(attempt);
    this.record([outcome]);
    if (attempt.begunAt !== undefined) activity.count(outcome, performance.now() - attempt.begunAt);
    else if (outcome.result === 'failed') activity.count(outcome, 0);
    if (this.heartbeat.isOverdue) this.heartbeat.send().catch(onTrouble);
  }
}

function abandon(attempt: Attempt): void {
  attempt.abort(new InterruptionError('The app closed during this attempt.'));
}
