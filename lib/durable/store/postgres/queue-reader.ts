import type { ExchangeResult, JobRequest } from '../event-store.js';
import type { Request, Service } from './exchange-messages.js';
import { escapeListenerId } from '../listener-id.js';
import { INSTANCE_MARK } from './queue-name.js';

/** A job can turn up behind the cursor, so the queue is read from its head this often. */
const FROM_HEAD_MS = 250;
const MOST_CLAIMED = 1000;
const FIRST_BACK_OFF_SECONDS = 0.05;
const LONGEST_BACK_OFF_SECONDS = 2;
/** A wait for a lock, a deadlock, and a key that pg-boss's own worker has just taken. */
const PASSES_BY_ITSELF = ['55P03', '40P01', '23505'];
const PATIENCE_MS = 5000;

/**
 * Remembers how far this instance has read one listener's queues. While somebody holds a snapshot, deleted rows stay
 * at the head of the queue and of the outbox, and to read past them for each batch would take longer and longer.
 */
export class QueueReader {
  readonly listener: string;
  private cursors: Record<string, string> = {};
  private fromHeadAt = -Infinity;
  private hadEnough = false;
  private trouble: { readonly since: number; seconds: number } | undefined;

  constructor(
    private readonly listenerId: string,
    private readonly instanceId: string,
  ) {
    this.listener = escapeListenerId(listenerId);
  }

  /** A listener that has gained or lost its key, or `everyInstance`, has jobs in more than one. */
  queuesOf({ everyInstance }: Pick<JobRequest, 'everyInstance'>): string[] {
    const names = everyInstance
      ? [this.listener, this.listener + INSTANCE_MARK + this.instanceId]
      : [this.listener];
    return names.flatMap((name) => [`keyed/${name}`, `plain/${name}`]);
  }

  write(request: JobRequest | undefined): Request {
    const { listener } = this;
    if (!request) return { listener, queues: this.queuesOf({ everyInstance: true }), freeSlots: 0 };
    if (performance.now() - this.fromHeadAt > FROM_HEAD_MS) {
      this.fromHeadAt = performance.now();
      this.forget();
    }
    const { everyInstance, freeSlots, limits, settings, needsSchedule, schedules, skippedIds } = request;
    const outboxCanWait = this.hadEnough && freeSlots > 0 && Object.keys(schedules).length === 0;
    return {
      listener,
      queues: this.queuesOf(request),
      freeSlots: Math.min(freeSlots, MOST_CLAIMED),
      skippedIds: `{${skippedIds.join()}}`,
      cursors: this.cursors,
      ...limits,
      ...(!outboxCanWait && { everyInstance, settings, needsSchedule, schedules }),
    };
  }

  /** Returns whether another exchange would get further. */
  served(request: JobRequest, sent: Request, service: Service, jobCount: number): boolean {
    this.trouble = undefined;
    this.cursors = {};
    for (const { queue, cursor } of service.claims) if (cursor) this.cursors[queue] = cursor;
    this.hadEnough = jobCount > 0 && jobCount === sent.freeSlots;
    if (service.isUnfinished) return true;
    return this.hadEnough ? jobCount < request.freeSlots : sent.settings !== request.settings;
  }

  /** Lets the listener rest for longer each time, so that its waits cost the others little. */
  failed({ code, message }: { code: string; message: string }, result: ExchangeResult): void {
    const { listenerId } = this;
    this.forget();
    this.trouble ??= { since: performance.now(), seconds: FIRST_BACK_OFF_SECONDS };
    result.resting.push({ listenerId, seconds: this.trouble.seconds });
    this.trouble.seconds = Math.min(2 * this.trouble.seconds, LONGEST_BACK_OFF_SECONDS);
    if (!PASSES_BY_ITSELF.includes(code)) {
      result.troubles.push({ listenerId, error: new Error(message) });
    } else if (performance.now() - this.trouble.since > PATIENCE_MS) {
      const cure = 'Look in pg_stat_activity for the session that holds a lock on the store, and end it';
      result.troubles.push({ listenerId, error: new Error(`${message}. ${cure}`) });
    }
  }

  private forget(): void {
    this.cursors = {};
    this.hadEnough = false;
  }
}
