import { groupBy } from '../../../support/group-by.js';
import { entryOf } from '../../../support/maps.js';
import { JOB_LEASE_SECONDS } from '../../timings.js';
import type { ExchangeResult, Job, JobQueue, JobRequest, Outcome } from '../event-store.js';
import { sqlStateOf } from './connection/database.js';
import { type Answer, type ClaimedJob, readJobs, type Request, writeOutcomes } from './exchange-messages.js';
import { undoClaim } from './job-sql.js';
import { OUR_JOB } from './queue-name.js';
import { QueueReader } from './queue-reader.js';
import { type StoreSql, unlockedRows } from './store-sql.js';

const RELAYED_AT_ONCE = 1000;
const NOT_IN_ENCODING = '22P05';

/** One listener's part of an exchange. */
interface Part {
  readonly listenerId: string;
  readonly reader: QueueReader;
  readonly request: JobRequest | undefined;
  readonly outcomes: readonly Outcome[];
  readonly sent: Request;
}

/** Takes jobs and records their outcomes through the functions of schema/functions/exchange.ts. */
export class PostgresJobQueue implements JobQueue {
  private exchanges = 0;
  private readonly readers = new Map<string, QueueReader>();
  /** The exchanges that ended in an error, and when. Each may still have claimed jobs, which nobody then has. */
  private readonly lostReceipts = new Map<string, number>();

  constructor(
    private readonly sql: StoreSql,
    private readonly instanceId: string,
  ) {}

  async exchange(
    outcomes: readonly Outcome[],
    requests: readonly JobRequest[],
    takesCrashed: boolean,
  ): Promise<ExchangeResult> {
    const parts = this.partsOf(outcomes, requests);
    this.exchanges++;
    const receipt = `${this.instanceId} ${this.exchanges}`;
    const relayLimit = Math.ceil(RELAYED_AT_ONCE / Math.sqrt(Math.max(1, requests.length)));
    const send = (inAscii: boolean): Promise<Answer[]> =>
      this.sql.call('durable_exchange', {
        format: 3,
        instance: this.instanceId,
        receipt,
        takesCrashed,
        relayLimit,
        requests: parts.map((part) => ({ ...part.sent, ...writeOutcomes(part.outcomes, inAscii) })),
      });
    let answers: Answer[];
    try {
      answers = await send(false).catch((error: unknown) => {
        if (sqlStateOf(error) !== NOT_IN_ENCODING) throw error;
        return send(true);
      });
    } catch (error) {
      this.lostReceipts.set(receipt, performance.now());
      throw error;
    }
    const result: ExchangeResult = {
      jobs: [],
      unscheduled: [],
      unfinished: [],
      resting: [],
      unrecorded: [],
      troubles: [],
    };
    parts.forEach((part, index) => readAnswer(part, answers[index]!, receipt, result));
    return result;
  }

  async keep(jobs: readonly Job[]): Promise<{ kept: Job[]; lost: Job[] }> {
    const given = (jobs as ClaimedJob[]).map(({ queue, id, receipt }) => ({ queue, id, receipt }));
    const answers = await this.sql.call<string[]>('durable_keep', given);
    return {
      kept: jobs.filter((_, index) => answers[index] === 'kept'),
      lost: jobs.filter((_, index) => answers[index] === 'lost'),
    };
  }

  async due(listeners: Parameters<JobQueue['due']>[0]): Promise<string[]> {
    await this.putBackLostClaims();
    const { schema } = this.sql;
    const byName = new Map<string, string>();
    const asked = listeners.map((listener) => {
      const reader = this.readerOf(listener.listenerId);
      const queues = listener.freeSlots > 0 ? reader.queuesOf(listener) : [];
      for (const name of [reader.listener, ...queues]) byName.set(name, listener.listenerId);
      return { listener: reader.listener, queues, most: listener.limits.globalConcurrency };
    });
    const names = await this.sql.run<string[]>(
      `WITH asked AS (SELECT * FROM jsonb_to_recordset($1) AS asked(listener text, queues text[], most int))
       SELECT to_json(ARRAY(SELECT ${schema}.durable_due(ARRAY(SELECT listener FROM asked), ARRAY(
         SELECT unnest(queues) FROM asked WHERE most IS NULL OR ${schema}.durable_count_in_hand(listener) < most))))`,
      asked,
    );
    return names.map((name) => byName.get(name)!);
  }

  private readerOf(listenerId: string): QueueReader {
    return entryOf(this.readers, listenerId, () => new QueueReader(listenerId, this.instanceId));
  }

  private partsOf(outcomes: readonly Outcome[], requests: readonly JobRequest[]): Part[] {
    const outcomesById = groupBy(outcomes, ({ job }) => job.listenerId);
    const requestsById = new Map(requests.map((request) => [request.listenerId, request]));
    const parts = Array.from(new Set([...outcomesById.keys(), ...requestsById.keys()]), (listenerId) => {
      const reader = this.readerOf(listenerId);
      const request = requestsById.get(listenerId);
      return {
        listenerId,
        reader,
        request,
        outcomes: outcomesById.get(listenerId) ?? [],
        sent: reader.write(request),
      };
    });
    // Every instance takes the listeners' locks in this order.
    return parts.sort((a, b) => (a.sent.listener < b.sent.listener ? -1 : 1));
  }

  private async putBackLostClaims(): Promise<void> {
    if (this.lostReceipts.size === 0) return;
    const { schema } = this.sql;
    const jobs = `${schema}.job_common`;
    const isLost = `state = 'active' AND ${OUR_JOB} AND $1 ? group_tier AND name = ANY(ARRAY(SELECT name FROM ${schema}.queue))`;
    await this.sql.change(`UPDATE ${jobs} SET ${undoClaim(schema)} WHERE ${unlockedRows(jobs, isLost)}`, [
      ...this.lostReceipts.keys(),
    ]);
    // Until then, an exchange that we gave up on may still be running. After it, supervision takes over.
    for (const [receipt, time] of this.lostReceipts) {
      if (performance.now() - time > JOB_LEASE_SECONDS * 1000) this.lostReceipts.delete(receipt);
    }
  }
}

function readAnswer(part: Part, answer: Answer, receipt: string, result: ExchangeResult): void {
  const { listenerId, reader, request, outcomes, sent } = part;
  if ('error' in answer) {
    for (const outcome of outcomes) result.unrecorded.push(outcome);
    reader.failed(answer.error, result);
    return;
  }
  if (answer.locked.length > 0)
    result.unrecorded.push(...outcomes.filter(({ job }) => answer.locked.includes(job.id)));
  if (!request) return;
  const jobs = readJobs(answer, listenerId, receipt);
  result.jobs.push(...jobs);
  for (const row of answer.unscheduled) result.unscheduled.push({ listenerId, ...row });
  if (reader.served(request, sent, answer, jobs.length)) result.unfinished.push(listenerId);
  if (answer.isResting) result.resting.push({ listenerId, seconds: answer.restSeconds ?? undefined });
}
