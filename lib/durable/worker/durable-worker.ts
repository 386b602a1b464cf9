// The states of a stored event, for one listener:
//
//   publish ──▶ in the outbox ──relay──▶ delayed ──its time comes──▶ waiting ◀──the one before has gone── blocked
//                                           ▲                        │     ▲
//                                           │                  claim │     │ shutdown, or left to another instance
//                                           │                        ▼     │
//                                           └──────RetryLater─────── active ──the listener returns──▶ deleted
//                                                                    │     ▲
//                                           error, timeout, takeover │     │ claim, after the back-off
//                                                                    ▼     │
//                         failed ◀──no retry is left, or retryIf──── retrying ◀──runNow── failed
//
// The relay makes an event delayed, waiting or blocked. `cancel` deletes one in any state but active.

import type { AsyncResource } from 'node:async_hooks';
import { setTimeout } from 'node:timers';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { groupBy } from '../../support/group-by.js';
import type { DurableListener } from '../durable-listener.js';
import type { ExchangeResult, Job, JobQueue, JobRequest, Outcome, Schedule } from '../store/event-store.js';
import { Attempt, InterruptionError, ShutdownError } from './attempt.js';
import { interruptUnkept, sendHeartbeat } from './heartbeat.js';
import type { JobRunner } from './job-runner.js';
import { WorkerLane } from './worker-lane.js';

/** Each is a subtransaction, and past 64 of those PostgreSQL slows every other session. */
const LISTENERS_AT_ONCE = 50;
const RETRY_MS = 500;

export interface WorkerParts {
  readonly queue: JobQueue;
  readonly runner: JobRunner;
  /** That of start-up: the worker must not inherit the request or the transaction which happened to wake it. */
  readonly asyncContext: AsyncResource;
  readonly isWorked: (listenerId: string) => boolean;
  readonly wakeOthers: (listenerIds: string[]) => void;
  readonly onTrouble: (error: unknown, listenerId?: string) => void;
}

/**
 * Keeps the slots of all listeners full. It has one exchange with the store under way at a time, which records the
 * attempts that have ended and asks for as many jobs as there are free slots. So the load sets the size of a batch.
 */
export class DurableWorker {
  private state: 'waiting' | 'working' | 'stopping' | 'closing' = 'waiting';
  private readonly lanes = new Map<string, WorkerLane>();
  /** The listeners that have something to tell or to ask, in the order of their turns. */
  private readonly turns = new Set<string>();
  private readonly attempts = new Map<Attempt, Promise<void>>();
  /** The ends of attempts that the store has not recorded. */
  private readonly outcomes = new Set<Outcome>();
  /** Those of them that met a lock, and wait a moment. */
  private readonly putOff = new Set<Outcome>();
  private hasCrashedJob = false;
  private exchanging: Promise<void> | undefined;

  constructor(private readonly parts: WorkerParts) {}

  get unrecorded(): Job[] {
    return Array.from(this.outcomes, ({ job }) => job);
  }

  add(listener: DurableListener): void {
    const lane = this.lanes.get(listener.id) ?? new WorkerLane(this.parts.isWorked(listener.id));
    lane.listener = listener;
    this.lanes.set(listener.id, lane);
    this.wake([listener.id]);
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

  /** There may be new jobs or, with no ids, any change. A listener with no free slot gets its turn when one is freed. */
  wake(listenerIds?: readonly string[]): void {
    const mayTakeJobs = (id: string): boolean => {
      const lane = this.lanes.get(id);
      return lane !== undefined && lane.freeSlots > 0 && !(listenerIds && lane.isResting);
    };
    this.giveTurns((listenerIds ?? [...this.lanes.keys()]).filter(mayTakeJobs));
  }

  /** Asks the store, for what nobody announced: retries and delays that have come due, and lost wake-ups. */
  async poll(): Promise<void> {
    const listeners = [...this.lanes.values()].flatMap(({ listener, freeSlots }) =>
      listener
        ? {
            listenerId: listener.id,
            everyInstance: listener.everyInstance,
            limits: listener.limits,
            freeSlots,
          }
        : [],
    );
    if (this.state === 'working' && listeners.length > 0)
      this.giveTurns(await this.parts.queue.due(listeners));
  }

  sendHeartbeat(): Promise<void> {
    return sendHeartbeat(this.parts.queue, this.attempts, this.unrecorded);
  }

  interruptUnkept(): void {
    interruptUnkept(this.attempts.keys());
  }

  /** Takes no more jobs, and resolves when those in hand are settled. */
  async stop(): Promise<void> {
    this.state = 'stopping';
    await Promise.all(this.attempts.values());
    await this.exchanging;
  }

  windDown(): void {
    for (const attempt of this.attempts.keys()) attempt.interrupt(new ShutdownError('The app is closing.'));
  }

  /** Gives up on the attempts that still run, and moves what was last published to where any worker finds it. */
  async close(): Promise<void> {
    this.state = 'closing';
    for (const attempt of this.attempts.keys())
      attempt.abort(new InterruptionError('The app closed during this attempt.'));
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
      this.turns.add(outcome.job.listenerId);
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
    const requests: JobRequest[] = [];
    for (const id of listenerIds) {
      this.turns.delete(id);
      const request = this.lanes.get(id)?.takeRequest(this.state === 'working');
      if (request) requests.push(request);
    }
    const outcomes = [...this.outcomes].filter(
      (each) => listenerIds.has(each.job.listenerId) && !this.putOff.has(each),
    );
    if (outcomes.length === 0 && requests.length === 0) return;

    const result = await this.parts.queue.exchange(outcomes, requests, !this.hasCrashedJob);
    for (const outcome of outcomes) this.outcomes.delete(outcome);
    this.recordLater(result.unrecorded);
    const returned = outcomes.filter(
      (outcome) => outcome.result === 'returned' && outcome.delaySeconds === 0,
    );
    if (returned.length > 0) this.parts.wakeOthers(returned.map(({ job }) => job.listenerId));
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

  private actOn({ jobs, unscheduled, unfinished, resting, troubles }: ExchangeResult): void {
    for (const { listenerId, seconds } of resting)
      this.lanes.get(listenerId)?.rest(seconds, () => this.giveTurns([listenerId]));
    for (const { listenerId, error } of troubles) this.parts.onTrouble(error, listenerId);
    for (const job of jobs) this.begin(job);
    this.giveTurns(unfinished);
    for (const [listenerId, rows] of groupBy(unscheduled, (row) => row.listenerId))
      void this.schedule(listenerId, rows);
  }

  // Beside the exchanges, since a propagator may take its time.
  private async schedule(listenerId: string, rows: ExchangeResult['unscheduled']): Promise<void> {
    const lane = this.lanes.get(listenerId);
    const listener = lane?.listener;
    if (!listener || this.state !== 'working') return;
    lane.schedules = undefined;
    const schedules: Record<string, Schedule> = {};
    for (let start = 0; start < rows.length; start += listener.concurrency) {
      const some = rows.slice(start, start + listener.concurrency);
      const found = await Promise.all(some.map((row) => this.parts.runner.schedule(listener, row)));
      found.forEach((schedule, index) => {
        if (schedule) schedules[some[index]!.id] = schedule;
      });
      if (found.includes(undefined)) break;
    }
    lane.schedules = schedules;
    // Otherwise the first row is left to another instance, and holds back the rest.
    if (schedules[rows[0]!.id]) this.giveTurns([listenerId]);
  }

  private begin(job: Job): void {
    const lane = this.lanes.get(job.listenerId);
    if (!lane?.listener || this.state !== 'working')
      return this.record([{ job, result: 'returned', delaySeconds: 0 }]);
    const attempt = new Attempt(job, lane.listener.settings.timeoutSeconds);
    lane.running++;
    this.hasCrashedJob ||= job.wasInHandAtCrash;
    const running = this.parts.runner.run(lane.listener, attempt);
    this.attempts.set(
      attempt,
      running.then((outcome) => this.end(lane, attempt, outcome ?? lane.skip(job))),
    );
  }

  private end(lane: WorkerLane, attempt: Attempt, outcome: Outcome): void {
    attempt.end();
    this.attempts.delete(attempt);
    lane.running--;
    if (!lane.listener) this.remove(attempt.job.listenerId);
    this.record([outcome]);
    // Such jobs run one at a time, so the next may be any listener's.
    if (attempt.job.wasInHandAtCrash) {
      this.hasCrashedJob = false;
      this.wake();
    }
  }
}
