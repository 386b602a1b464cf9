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
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { entryOf } from '../../support/maps.js';
import { withTimeLimit } from '../../support/time-limit.js';
import type { DurableListener } from '../durable-listener.js';
import type { Dispatch } from '../store/dispatch.js';
import type { ClaimedDelivery, ExchangeResult, Outcome } from '../store/dispatch/exchange.js';
import { type Attempt, InterruptionError, REACTION_MS, ShutdownError } from './attempt.js';
import { ByteBudget } from './byte-budget.js';
import { Heartbeat } from './heartbeat.js';
import { ListenerWorker, type WorkerHub } from './listener-worker.js';
import { QueueTurns } from './queue-turns.js';

export interface WorkerParts extends Pick<
  WorkerHub,
  'runner' | 'placer' | 'activity' | 'timings' | 'onTrouble'
> {
  readonly dispatch: Dispatch;
  /** That of start-up: the worker must not inherit the request or the transaction which happened to wake it. */
  readonly asyncContext: AsyncResource;
  readonly isWorked: (listenerId: string) => boolean;
  readonly wakeOthers: (listenerIds: string[]) => void;
  /** Called with the deliveries whose outcomes the store has just been given. */
  readonly onRecorded: (listener: DurableListener, outcomes: readonly Outcome[]) => void;
  /** A submitted delivery has ended, or failed for good. */
  readonly onEnded: () => void;
}

/** Runs the durable listeners of this instance, each through a worker of its own, from start-up to shutdown. */
export class DurableWorker {
  readonly heartbeat: Heartbeat;
  private state: 'waiting' | 'working' | 'stopping' | 'abandoned' | 'closing' | 'closed' = 'waiting';
  private readonly workers = new Map<string, ListenerWorker>();
  private readonly queues = new Map<string, QueueTurns>();
  private readonly hub: WorkerHub;
  /** Those that ask the store in the next turn of the event loop. */
  private scheduled = new Set<ListenerWorker>();
  private nextTurn: Promise<void> | undefined;
  private listenerCount = 0;
  private hasSuspect = false;

  constructor(private readonly parts: WorkerParts) {
    const inHand = { running: () => this.attempts, unrecorded: () => this.unrecorded };
    this.heartbeat = new Heartbeat(parts.dispatch, parts.timings, inHand);
    this.hub = {
      ...parts,
      budget: new ByteBudget(() => Math.max(1, this.listenerCount)),
      isWorking: () => this.state === 'working',
      takesSuccesses: () => this.state === 'working' || this.state === 'stopping',
      schedule: (worker) => this.schedule(worker),
      reserveSuspect: () => this.reserveSuspect(),
      releaseSuspect: (hasRun) => this.releaseSuspect(hasRun),
      onOutcome: () => {
        if (this.heartbeat.isOverdue) this.heartbeat.send().catch(parts.onTrouble);
      },
      onExchanged: (...exchanged) => this.announce(...exchanged),
      onTrouble: (...trouble) => {
        if (!this.isClosing) parts.onTrouble(...trouble);
      },
    };
  }

  /** The listener of each attempt in hand. */
  get busyListenerIds(): string[] {
    return this.attempts.map(({ claimed }) => claimed.listenerId);
  }

  get unrecorded(): ClaimedDelivery[] {
    return [...this.workers.values()].flatMap(({ unrecorded }) => unrecorded);
  }

  add(listener: DurableListener): void {
    const { id, queue } = listener;
    const { slots } = this.workerOf(id);
    if (!slots.listener) this.listenerCount++;
    slots.listener = listener;
    slots.queue = queue && entryOf(this.queues, queue.name, () => new QueueTurns(queue.concurrency));
    this.wake([id]);
  }

  remove(listenerId: string): void {
    const worker = this.workers.get(listenerId);
    if (!worker?.listener) return;
    this.listenerCount--;
    worker.slots.listener = undefined;
    worker.slots.queue?.leave(worker);
    worker.slots.giveBackAhead();
  }

  start(): void {
    this.state = 'working';
    this.wake();
  }

  /** There may be new deliveries or, with no ids, any change. */
  wake(listenerIds?: readonly string[]): void {
    for (const id of listenerIds ?? this.workers.keys())
      this.workers.get(id)?.hear(listenerIds ? 'deliveries' : 'anything');
  }

  /** Asks the store, for what nobody announced: retries and delays that come due, and lost wake-ups. */
  async poll(): Promise<void> {
    const listeners = [...this.workers.values()].flatMap(({ listener }) => listener ?? []);
    if (this.state !== 'working' || listeners.length === 0) return;
    const findings = await this.parts.dispatch.poll(listeners);
    for (const { id } of listeners) this.workers.get(id)!.hearPoll(findings.get(id));
  }

  /** Fails the attempts of instances that have died, as if they had ended here. */
  async takeOver(): Promise<void> {
    while (this.state === 'working') {
      const own = [...this.workers.values()].flatMap(({ listener }) => listener?.id ?? []);
      const lapsed = await this.parts.dispatch.takeOver(own);
      if (lapsed.length === 0) return;
      for (const delivery of lapsed) this.workerOf(delivery.listenerId).slots.failCrashed(delivery);
    }
  }

  /** Takes no more deliveries, and resolves when those in hand are settled. */
  async stop(): Promise<void> {
    this.state = 'stopping';
    for (const { slots } of this.workers.values()) slots.giveBackAhead();
    await Promise.all(this.attempts.map(({ done }) => done));
    await this.whenQuiet();
  }

  windDown(): void {
    for (const attempt of this.attempts) attempt.interrupt(new ShutdownError('The app is closing.'));
  }

  /** Waits for each attempt until it ends, or has had a moment to react to its timeout. */
  async linger(): Promise<void> {
    const waits = this.attempts.map((attempt) =>
      withTimeLimit(attempt.done, attempt.timeLeftMs + REACTION_MS, () => abandon(attempt)),
    );
    await Promise.all(waits);
  }

  /** Gives up on the attempts that still run. What they do from now on is no success. */
  abandon(): void {
    if (!this.isClosing) this.state = 'abandoned';
    for (const { slots } of this.workers.values()) slots.giveBackAhead();
    for (const attempt of this.attempts) abandon(attempt);
  }

  /** Records what is left, and admits what was last published. */
  async close(): Promise<void> {
    this.state = 'closing';
    this.abandon();
    await Promise.all(this.attempts.map(({ done }) => done));
    for (const worker of this.workers.values()) worker.takeLastTurn();
    await this.whenQuiet();
    this.state = 'closed';
  }

  private get isClosing(): boolean {
    return this.state === 'closing' || this.state === 'closed';
  }

  private get attempts(): Attempt[] {
    return [...this.workers.values()].flatMap(({ slots }) => [...slots.inHand]);
  }

  private workerOf(id: string): ListenerWorker {
    const { isWorked, dispatch } = this.parts;
    return entryOf(this.workers, id, () => new ListenerWorker(id, isWorked(id), dispatch.of(id), this.hub));
  }

  // The wait lets the attempts that end in this turn join. The embedded database does no I/O, so it also lets the loop turn.
  private schedule(worker: ListenerWorker): void {
    if (this.state === 'closed') return;
    this.scheduled.add(worker);
    this.nextTurn ??= this.parts.asyncContext.runInAsyncScope(async () => {
      await setImmediate();
      const workers = this.scheduled;
      this.scheduled = new Set();
      this.nextTurn = undefined;
      for (const each of workers) each.exchange(workers.size);
    });
  }

  private async whenQuiet(): Promise<void> {
    const isBusy = (worker: ListenerWorker): boolean => worker.isBusy(this.state === 'stopping');
    while (this.state !== 'closed' && [...this.workers.values()].some(isBusy)) await sleep(1);
  }

  private reserveSuspect(): boolean {
    if (this.hasSuspect) return false;
    this.hasSuspect = true;
    return true;
  }

  private releaseSuspect(hasRun: boolean): void {
    this.hasSuspect = false;
    if (hasRun) this.parts.asyncContext.runInAsyncScope(() => this.poll()).catch(this.hub.onTrouble);
  }

  private announce(
    { listenerId, listener }: ListenerWorker,
    outcomes: readonly Outcome[],
    result: ExchangeResult,
  ): void {
    const { wakeOthers, onRecorded, onEnded } = this.parts;
    if (outcomes.some((outcome) => outcome.result === 'returned' && outcome.delaySeconds === 0))
      wakeOthers([listenerId]);
    if (listener && outcomes.length > 0) onRecorded(listener, outcomes);
    if (result.hasEndedSubmitted) onEnded();
  }
}

function abandon(attempt: Attempt): void {
  attempt.abort(new InterruptionError('The app closed during this attempt.'));
}
