import type { DurableListener } from '../durable-listener.js';
import type { JobRequest, Outcome, Placement } from '../store/event-store.js';

const MOST_SKIPPED = 1000;
const SKIP_SECONDS = 10;

/** What the worker keeps for one listener id. It outlives the listener for as long as attempts are running. */
export class WorkerLane {
  /** Missing once the listener is removed. */
  listener: DurableListener | undefined;
  running = 0;
  /** For the next request. Missing while they are being worked out, and the outbox is then left alone. */
  placements: Record<string, Placement> | undefined = {};
  /** Jobs that were left to other instances, with the time until which they are not asked for. Oldest first. */
  private readonly skipped = new Map<string, number>();

  /** If not `isWorked`, this instance only moves the listener's events from the outbox. */
  constructor(readonly isWorked: boolean) {}

  get freeSlots(): number {
    return this.listener && this.isWorked ? Math.max(0, this.listener.concurrency - this.running) : 0;
  }

  takeRequest(takesJobs: boolean): JobRequest | undefined {
    if (!this.listener) return undefined;
    const { id, everyInstance, settings, placesEvents } = this.listener;
    for (const [jobId, until] of this.skipped) {
      if (until > performance.now()) break;
      this.skipped.delete(jobId);
    }
    const { placements } = this;
    this.placements &&= {};
    return {
      listenerId: id,
      everyInstance,
      settings: placements && settings,
      freeSlots: takesJobs ? this.freeSlots : 0,
      placements: placesEvents ? placements : undefined,
      skippedIds: [...this.skipped.keys()],
    };
  }

  /** Keeps a job that is given back from coming straight here again. Past what a request can name, it is delayed. */
  skip(outcome: Extract<Outcome, { result: 'returned' }>): Outcome {
    if (this.skipped.size >= MOST_SKIPPED) return { ...outcome, delaySeconds: SKIP_SECONDS };
    this.skipped.set(outcome.job.id, performance.now() + SKIP_SECONDS * 1000);
    return outcome;
  }
}
