import type { AsyncResource } from 'node:async_hooks';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { Attempt, InterruptionError } from './attempt.js';
import type { DurableListener } from '../durable-listener.js';
import type {
  EventStore,
  ExchangeResult,
  Job,
  JobRequest,
  Outcome,
  Placement,
} from '../store/event-store.js';
import { groupBy } from '../../support/group-by.js';
import type { JobRunner } from './job-runner.js';
import { WorkerLane } from './worker-lane.js';

const LISTENERS_AT_ONCE = 50;
const RETRY_MS = 500;

export interface WorkerParts {
  readonly store: EventStore;
  readonly runner: JobRunner;
  /** That of start-up: the worker must not inherit the request or the transaction which happened to wake it. */
  readonly asyncContext: AsyncResource;
  readonly isWorked: (listenerId: string) => boolean;
  readonly onTrouble: (error: unknown) => void;
}

/**
 * Keeps the slots of all listeners full. It has one exchange with the store under way at a time, which records every
 * attempt that has ended and asks for as many jobs as there are free slots. So the load sets the size of a batch.
 */
export class DurableWorker {
  private state: 'waiting' | 'working' | 'stopping' | 'closing' = 'waiting';
  private readonly lanes = new Map<string, WorkerLane>();
  /** In the order of their turns. */
  private readonly woken = new Set<string>();
  private readonly attempts = new Map<Attempt, Promise<void>>();
  private readonly outcomes: Outcome[] = [];
  private hasSuspect = false;
  private exchanging: Promise<void> | undefined;

  constructor(private readonly parts: WorkerParts) {}

  /** The attempts whose end the store has not been told. */
  get unrecorded(): readonly Outcome[] {
    return this.outcomes;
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

  /** There may be new jobs. A listener with no free slot gets its turn when one is freed. */
  wake(listenerIds: Iterable<string> = this.lanes.keys()): void {
    this.giveTurns([...listenerIds].filter((id) => this.lanes.get(id)?.freeSlots));
  }

  /** Asks the store, for what nobody announced: retries and delays that have come due, and lost wake-ups. */
  async poll(): Promise<void> {
    const listeners = [...this.lanes.values()].flatMap(({ listener, freeSlots }) =>
      listener ? { listenerId: listener.id, everyInstance: listener.everyInstance, freeSlots } : [],
    );
    if (this.state === 'working' && listeners.length > 0)
      this.giveTurns(await this.parts.store.jobs.due(listeners));
  }

  /** Sends the heartbeat of the jobs in hand, and aborts the attempts that were taken over. */
  async keepJobs(): Promise<void> {
    const attempts = [...this.attempts.keys()];
    const jobs = [...attempts, ...this.outcomes].map(({ job }) => job);
    if (jobs.length === 0) return;
    const lost = new Set(await this.parts.store.jobs.keep(jobs));
    for (const attempt of attempts.filter((each) => lost.has(each.job) && this.attempts.has(each))) {
      attempt.abort(
        new InterruptionError('The job was taken over, because its heartbeat did not reach the store.'),
      );
    }
  }

  /** Takes no more jobs, and resolves when those in hand are settled. */
  async stop(): Promise<void> {
    this.state = 'stopping';
    this.woken.clear();
    await Promise.all(this.attempts.values());
    await this.exchanging;
  }

  windDown(): void {
    for (const attempt of this.attempts.keys()) attempt.windDown();
  }

  /** Gives up on the attempts that still run, and moves what was last published to where any worker finds it. */
  async close(): Promise<void> {
    this.state = 'closing';
    for (const attempt of this.attempts.keys())
      attempt.abort(new InterruptionError('The app closed during this attempt.'));
    await Promise.all(this.attempts.values());
    for (const id of this.lanes.keys()) this.woken.add(id);
    this.startExchanging();
    await this.exchanging;
  }

  private giveTurns(listenerIds: readonly string[]): void {
    if (this.state !== 'working' || listenerIds.length === 0) return;
    for (const id of listenerIds) this.woken.add(id);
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
      }
    } while (this.outcomes.length > 0 || this.woken.size > 0);
    this.exchanging = undefined;
  }

  // If it fails, the outcomes stay for the next try, and the poll finds the listeners again.
  private async exchange(): Promise<void> {
    const { store } = this.parts;
    const outcomes = [...this.outcomes];
    const requests = this.takeTurns();
    if (outcomes.length === 0 && requests.length === 0) return;
    const { jobs, unplaced, unfinished } = await store.jobs.exchange(outcomes, requests, !this.hasSuspect);
    this.outcomes.splice(0, outcomes.length);
    const returned = outcomes.filter(({ result }) => result === 'returned');
    if (returned.length > 0) store.cluster.wake(returned.map(({ job }) => job.listenerId));
    for (const job of jobs) this.begin(job);
    this.giveTurns(unfinished);
    for (const [listenerId, rows] of groupBy(unplaced, (row) => row.listenerId))
      void this.place(listenerId, rows);
  }

  private takeTurns(): JobRequest[] {
    const requests: JobRequest[] = [];
    for (const id of this.woken) {
      if (requests.length === LISTENERS_AT_ONCE) break;
      this.woken.delete(id);
      const request = this.lanes.get(id)?.takeRequest(this.state === 'working');
      if (request) requests.push(request);
    }
    return requests;
  }

  // Beside the exchanges, since a propagator may take its time.
  private async place(listenerId: string, rows: ExchangeResult['unplaced']): Promise<void> {
    const lane = this.lanes.get(listenerId);
    const listener = lane?.listener;
    if (!listener || this.state !== 'working') return;
    lane.placements = undefined;
    const placements: Record<string, Placement> = {};
    for (const row of rows) {
      const placement = await this.parts.runner.place(listener, row);
      if (!placement) break;
      placements[row.id] = placement;
    }
    lane.placements = placements;
    if (Object.keys(placements).length > 0) this.giveTurns([listenerId]);
  }

  private begin(job: Job): void {
    const lane = this.lanes.get(job.listenerId);
    if (!lane?.listener || this.state !== 'working') {
      this.outcomes.push({ job, result: 'returned', delaySeconds: 0 });
      return;
    }
    const attempt = new Attempt(job, lane.listener.settings.timeoutSeconds);
    lane.running++;
    this.hasSuspect ||= job.isSuspect;
    const running = this.parts.runner.run(lane.listener, attempt);
    this.attempts.set(
      attempt,
      running.then((outcome) => this.end(lane, attempt, outcome)),
    );
  }

  private end(lane: WorkerLane, attempt: Attempt, outcome: Outcome): void {
    attempt.end();
    this.attempts.delete(attempt);
    lane.running--;
    this.outcomes.push(outcome.result === 'returned' ? lane.skip(outcome) : outcome);
    if (!lane.listener) this.remove(attempt.job.listenerId);
    this.giveTurns([attempt.job.listenerId]);
    // Suspects run one at a time, so the next may be any listener's.
    if (attempt.job.isSuspect) {
      this.hasSuspect = false;
      this.wake();
    }
    this.startExchanging();
  }
}
