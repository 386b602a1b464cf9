import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import type { ExchangeResult, Job, JobData, JobQueue, JobRequest, Outcome } from '../event-store.js';
import { groupBy } from '../../../support/group-by.js';
import { forJsonb } from '../jsonb-text.js';
import { type Database, sqlStateOf } from './connection/database.js';
import { escapeListenerId, INSTANCE_MARK, OUR_JOB, unescapeListenerId } from './queue-name.js';
import { HEARTBEAT_SECONDS } from './schema/relay-sql.js';

const RELAYED_AT_ONCE = 1000;
const LONGEST_TEXT = 8000;
const NOT_IN_ENCODING = '22P05';

interface ClaimedJob extends Job {
  readonly queue: string;
  readonly retryCount: number;
  readonly receipt: string;
}

type ResultRow = { readonly listener: string } & (
  | { readonly kind: 'unfinished' }
  | { readonly kind: 'unplaced'; readonly id: string; readonly data: JobData }
  | (Omit<ClaimedJob, 'receipt'> & { readonly kind: 'job'; readonly retryLimit: number })
);

type Mailbox = Pick<JobRequest, 'listenerId' | 'everyInstance'>;

/** Takes and completes jobs with our own function. Failures, back-off and heartbeats go through pg-boss. */
export class PostgresJobQueue implements JobQueue {
  private exchanges = 0;
  /** The exchanges that ended in an error, and when. Each may still have claimed jobs, which nobody then has. */
  private readonly lostReceipts = new Map<string, number>();

  constructor(
    private readonly database: Database,
    private readonly schema: string,
    private readonly boss: PgBoss,
    private readonly instanceId: string,
  ) {}

  async exchange(
    outcomes: readonly Outcome[],
    requests: readonly JobRequest[],
    takesSuspect: boolean,
  ): Promise<ExchangeResult> {
    await this.fail(outcomes.filter((outcome) => outcome.result === 'failed'));
    await this.putBack(outcomes.filter((outcome) => outcome.result === 'returned'));
    const completed = outcomes
      .filter(({ result }) => result === 'completed')
      .map(({ job }) => job as ClaimedJob);
    const entries = this.entriesFor(completed, requests);
    this.exchanges++;
    const receipt = `${this.instanceId} ${this.exchanges}`;
    const relayLimit = Math.ceil(RELAYED_AT_ONCE / Math.sqrt(Math.max(1, requests.length)));
    try {
      const rows = await this.database.query<{ result: ResultRow }>(
        `SELECT ${this.schema}.durable_exchange($1::text::jsonb, $2::text, $3::boolean, $4::int) AS result`,
        [JSON.stringify(entries), receipt, takesSuspect, relayLimit],
      );
      return toResult(rows, receipt);
    } catch (error) {
      this.lostReceipts.set(receipt, performance.now());
      throw error;
    }
  }

  async keep(jobs: readonly Job[]): Promise<Job[]> {
    const lost: Job[] = [];
    for (const [queue, inQueue] of groupBy(jobs as ClaimedJob[], (job) => job.queue)) {
      const response = await this.boss.touch(queue, inQueue.map(toAttempt)).catch(unlessQueueIsGone);
      const kept = new Set((response as { settled?: string[] | null } | undefined)?.settled);
      lost.push(...inQueue.filter(({ id }) => !kept.has(id)));
    }
    return lost;
  }

  async due(listeners: readonly (Mailbox & Pick<JobRequest, 'freeSlots'>)[]): Promise<string[]> {
    await this.putBackLostClaims();
    const byName = new Map<string, string>();
    const escaped: string[] = [];
    const queues: string[] = [];
    for (const listener of listeners) {
      const ownQueues = listener.freeSlots > 0 ? this.queuesOf(listener) : [];
      const name = escapeListenerId(listener.listenerId);
      escaped.push(name);
      queues.push(...ownQueues);
      for (const each of [name, ...ownQueues]) byName.set(each, listener.listenerId);
    }
    const rows = await this.database.query<{ name: string }>(
      `SELECT ${this.schema}.durable_due($1::text[], $2::text[]) AS name`,
      [escaped, queues],
    );
    return rows.map(({ name }) => byName.get(name)!);
  }

  /** The keyed one first. */
  private queuesOf({ listenerId, everyInstance }: Mailbox): string[] {
    const name = escapeListenerId(listenerId) + (everyInstance ? INSTANCE_MARK + this.instanceId : '');
    return [`keyed/${name}`, `plain/${name}`];
  }

  private entriesFor(completed: readonly ClaimedJob[], requests: readonly JobRequest[]): object[] {
    const completedByListener = groupBy(completed, (job) => job.listenerId);
    const requestByListener = new Map(requests.map((request) => [request.listenerId, request]));
    const entries = [...new Set([...completedByListener.keys(), ...requestByListener.keys()])].map((id) => {
      const request = requestByListener.get(id) ?? { listenerId: id, everyInstance: false, freeSlots: 0 };
      const byQueue = [...groupBy(completedByListener.get(id) ?? [], (job) => job.queue)];
      return {
        ...request,
        // An id may hold characters that jsonb refuses.
        listenerId: undefined,
        listener: escapeListenerId(id),
        queues: this.queuesOf(request),
        completed: Object.fromEntries(byQueue.map(([queue, jobs]) => [queue, jobs.map(toAttempt)])),
      };
    });
    // Every instance takes the listeners' locks in this order.
    return entries.sort((a, b) => (a.listener < b.listener ? -1 : 1));
  }

  private async fail(outcomes: readonly Extract<Outcome, { result: 'failed' }>[]): Promise<void> {
    const hopeless = outcomes.filter(({ mayRetry }) => !mayRetry);
    await this.updateInHand('retry_limit = retry_count', hopeless);
    // In an outage many fail alike, and share a statement.
    const groups = groupBy(outcomes, ({ job, error }) => JSON.stringify([(job as ClaimedJob).queue, error]));
    for (const group of groups.values()) {
      const jobs = group.map(({ job }) => job as ClaimedJob);
      const { message, stack } = group[0]!.error;
      const failAs = (clean: (text: string) => string): Promise<unknown> => {
        const output = {
          message: clean(message.slice(0, LONGEST_TEXT)),
          stack: stack && clean(stack.slice(0, LONGEST_TEXT)),
        };
        return this.boss.fail(jobs[0]!.queue, jobs.map(toAttempt), output).catch(unlessQueueIsGone);
      };
      // An outcome that can never be recorded would hold up all the others.
      await failAs(forJsonb).catch((error: unknown) => {
        if (sqlStateOf(error) !== NOT_IN_ENCODING) throw error;
        return failAs((text) => text.replace(/[^\n -~]/g, '?'));
      });
    }
  }

  private putBack(outcomes: readonly Extract<Outcome, { result: 'returned' }>[]): Promise<void> {
    const later = `start_after = CASE WHEN given.delay > 0 THEN now() + make_interval(secs => given.delay) ELSE start_after END`;
    return this.updateInHand(`${this.undoClaim()}, ${later}`, outcomes);
  }

  private async putBackLostClaims(): Promise<void> {
    if (this.lostReceipts.size === 0) return;
    await this.database.query(
      `UPDATE ${this.schema}.job_common SET ${this.undoClaim()}
       WHERE state = 'active' AND ${OUR_JOB} AND group_tier = ANY($1::text[])
         AND name = ANY(ARRAY(SELECT name FROM ${this.schema}.queue))`,
      [[...this.lostReceipts.keys()]],
    );
    // Until then, an exchange that we gave up on may still be running. After it, supervision takes over.
    for (const [receipt, time] of this.lostReceipts) {
      if (performance.now() - time > HEARTBEAT_SECONDS * 1000) this.lostReceipts.delete(receipt);
    }
  }

  private undoClaim(): string {
    return `state = (CASE retry_count WHEN 0 THEN 'created' ELSE 'retry' END)::${this.schema}.job_state,
      started_on = CASE WHEN retry_count > 0 THEN started_on END, retry_count = greatest(retry_count - 1, 0),
      heartbeat_on = NULL`;
  }

  private async updateInHand(
    assignments: string,
    outcomes: readonly { readonly job: Job; readonly delaySeconds?: number }[],
  ): Promise<void> {
    if (outcomes.length === 0) return;
    const given = outcomes.map(({ job, delaySeconds }) => {
      const { queue, id, receipt } = job as ClaimedJob;
      return { queue, id, receipt, delay: delaySeconds };
    });
    await this.database.query(
      `UPDATE ${this.schema}.job_common j SET ${assignments}
       FROM jsonb_to_recordset($1::text::jsonb) AS given(queue text, id uuid, receipt text, delay float8)
       WHERE j.name = given.queue AND j.id = given.id AND j.state = 'active' AND j.group_tier = given.receipt`,
      [JSON.stringify(given)],
    );
  }
}

function toResult(rows: readonly { result: ResultRow }[], receipt: string): ExchangeResult {
  const result: ExchangeResult = { jobs: [], unplaced: [], unfinished: [] };
  for (const { result: row } of rows) {
    const listenerId = unescapeListenerId(row.listener);
    if (row.kind === 'unfinished') {
      result.unfinished.push(listenerId);
    } else if (row.kind === 'unplaced') {
      result.unplaced.push({ listenerId, id: row.id, data: row.data });
    } else {
      const { id, data, queue, retryCount, retryLimit, isSuspect } = row;
      const attempt = retryCount + 1;
      const isLastAttempt = retryCount >= retryLimit;
      const job: ClaimedJob = {
        listenerId,
        id,
        data,
        attempt,
        isLastAttempt,
        isSuspect,
        queue,
        retryCount,
        receipt,
      };
      result.jobs.push(job);
    }
  }
  return result;
}

function toAttempt({ id, retryCount }: ClaimedJob): { id: string; retryCount: number } {
  return { id, retryCount };
}

// The queue of an instance that was given up for dead is dropped, with its jobs.
function unlessQueueIsGone(error: unknown): void {
  if (!/^Queue .* does not exist$/.test((error as Error).message)) throw error;
}
