import { clearTimeout, setTimeout } from 'node:timers';
import { setImmediate } from 'node:timers/promises';
import type { Job, JobResult } from 'pg-boss' with { 'resolution-mode': 'import' };
import type { PluginHost } from '../core/plugin.js';
import type { Delivery } from '../listeners/durable-options.js';
import { classNameOf, describeError } from '../support/log.js';
import type { DurableListener } from './durable.listener.js';
import type { OpenStore } from './open-store.js';
import { queueName } from './queue-name.js';

// pg-boss fetches a worker's next batch only when the last has finished, so one slow event holds up one lane.
const LANES = 4;
const POLL_SECONDS = 1;

/** Takes the jobs of one listener from pg-boss and calls the listener. */
export class DurableWorker {
  private readonly lanes: { readonly queue: string; readonly id: string }[] = [];
  private readonly batches = new Set<(reason: Error) => void>();

  constructor(
    private readonly durable: DurableListener,
    private readonly open: OpenStore,
    private readonly host: PluginHost,
  ) {}

  async start(): Promise<void> {
    const { boss } = this.open.store;
    const { listener, queue, keyed, concurrency } = this.durable;
    await this.open.store.ensureQueue(queue, keyed);
    const lanes = Math.min(LANES, concurrency);
    for (let lane = 0; lane < lanes; lane++) await this.work(queue, Math.floor((concurrency + lane) / lanes));
    // What was stored before the listener gained or lost its key.
    const former = queueName(listener.id, !keyed);
    if (await boss.getQueue(former)) await this.work(former, Math.ceil(concurrency / lanes));
  }

  /** Takes no more jobs, and resolves when those in hand are settled. */
  async stop(): Promise<void> {
    const { boss } = this.open.store;
    await Promise.all(this.lanes.splice(0).map(({ queue, id }) => boss.offWork(queue, { id, wait: true })));
  }

  /** Gives up on the jobs in hand, which will be retried. */
  abandon(): void {
    for (const abort of this.batches) abort(new Error('The app closed during this attempt.'));
  }

  private async work(queue: string, batchSize: number): Promise<void> {
    const { boss } = this.open.store;
    // A retry that falls due sends no notification, so the polling stays brisk.
    const polling = { pollingIntervalSeconds: POLL_SECONDS, notifyPollingIntervalSeconds: POLL_SECONDS };
    const id: string = await boss.work(queue, { ...polling, batchSize, perJobResults: true }, (jobs) => {
      // Fetch again at once. `burstWhenBatchFull` would not: a batch holds one job of each key, so it is seldom full.
      boss.notifyWorker(id);
      return this.runBatch(jobs);
    });
    this.lanes.push({ queue, id });
  }

  private async runBatch(jobs: Job<unknown>[]): Promise<JobResult[]> {
    const { timeoutSeconds } = this.durable;
    const controller = new AbortController();
    let abort!: (reason: Error) => void;
    const aborted = new Promise<never>((_, reject) => {
      abort = (reason) => (reject(reason), controller.abort(reason));
    });
    aborted.catch(() => {});
    const late = (): void =>
      abort(new Error(`The attempt took over ${timeoutSeconds} s, which is timeoutSeconds.`));
    const timer = setTimeout(late, timeoutSeconds * 1000);
    this.batches.add(abort);
    try {
      const results = await Promise.all(jobs.map((job) => this.runJob(job, controller.signal, aborted)));
      // The embedded database does no I/O, so a backlog would otherwise keep the event loop from turning.
      await setImmediate();
      return results;
    } finally {
      clearTimeout(timer);
      this.batches.delete(abort);
    }
  }

  private async runJob(
    job: Job<unknown>,
    batchSignal: AbortSignal,
    aborted: Promise<never>,
  ): Promise<JobResult> {
    const { listener, catalog } = this.durable;
    let signal: AbortSignal | undefined;
    const delivery: Delivery = {
      id: job.id,
      attempt: job.retryCount + 1,
      get signal() {
        return (signal ??= AbortSignal.any([job.signal, batchSignal]));
      },
    };
    let event: object | undefined;
    try {
      event = this.open.codec.decode(job.data, catalog);
      const end = this.host.beginWork(() => `${listener.id} on ${classNameOf(event)}`, true);
      await Promise.race([this.host.deliver(listener, event, delivery), aborted]).finally(end);
      return { id: job.id, status: 'completed' };
    } catch (error) {
      await this.host.reportError(error, event ?? new UnreadableEvent(job.id), listener.id);
      const { message, stack } = describeError(error);
      return {
        id: job.id,
        status: 'failed',
        output: { message: forJsonb(message), stack: stack && forJsonb(stack) },
      };
    }
  }
}

/** What the error handler gets in place of an event that cannot be read. */
class UnreadableEvent {
  constructor(readonly deliveryId: string) {}
}

function forJsonb(text: string): string {
  return text.slice(0, 8000).replace(/[\0\p{Cs}]/gu, '\uFFFD');
}
