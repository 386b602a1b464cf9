import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import type { Counts, FailedQuery } from '../../event-publications.js';
import type { FailedJob, JobAdmin, JobFilter } from '../event-store.js';
import { groupBy } from '../../../support/group-by.js';
import type { Database } from './connection/database.js';
import { escapeListenerId, ourQueues, unescapeListenerId } from './queue-name.js';
import { LEASE } from './store-upkeep.js';
import { FAILED } from './schema/table-sql.js';

const PAGE = 1000;
const LOWEST_ID = '00000000-0000-0000-0000-000000000000';
/** Three heartbeats. An instance that was only slow subscribes again by itself. */
const SEEN_JUST_NOW = `interval '15 seconds'`;

interface JobKey {
  readonly name: string;
  readonly id: string;
}

type FailedRow = Omit<FailedJob, 'stack' | 'publishedAt' | 'failedAt'> & {
  readonly stack: string | null;
  readonly publishedAt: number;
  readonly failedAt: number;
};

/** Reads pg-boss's table, which its API cannot filter by state. */
export class PostgresJobAdmin implements JobAdmin {
  constructor(
    private readonly database: Database,
    private readonly schema: string,
    private readonly boss: PgBoss,
  ) {}

  async counts(): ReturnType<JobAdmin['counts']> {
    const { schema } = this;
    const rows = await this.database.query<Counts & { listenerId: string; instances: number }>(
      `SELECT listener AS "listenerId", sum(pending)::int AS pending, sum(active)::int AS active,
         sum(failed)::int AS failed, greatest(max(age), 0) AS "oldestPendingSeconds",
         (SELECT count(*)::int FROM ${schema}.durable_instance
          WHERE NOT gone AND seen_at > now() - ${LEASE} AND listener = ANY(listeners)) AS instances
       FROM (
         SELECT * FROM ${schema}.durable_counts() WHERE pending + active + failed > 0
         UNION ALL SELECT listener, 0, 0, 0, 0 FROM ${schema}.durable_subscription
       ) parts GROUP BY listener ORDER BY listener`,
    );
    return rows.map((row) => ({ ...row, listenerId: unescapeListenerId(row.listenerId) }));
  }

  async failed({ listenerId, limit, after }: FailedQuery & { limit: number }): Promise<FailedJob[]> {
    const rows = await this.database.query<FailedRow>(
      `SELECT page.id, page.listener AS "listenerId", j.* FROM (${this.failedPage()}) page, LATERAL (
         SELECT data, data->>'event' AS "eventName", retry_count + 1 AS attempts, output->>'stack' AS stack,
           coalesce(output->>'message', output->'value'->>'message', output->>'value', '') AS error,
           date_part('epoch', coalesce((data->>'publishedAt')::timestamptz, created_on)) * 1000 AS "publishedAt",
           date_part('epoch', completed_on) * 1000 AS "failedAt"
         FROM ${this.schema}.job_common WHERE name = page.name AND id = page.id AND ${FAILED} LIMIT 1
       ) j ORDER BY page.id`,
      [listenerId === undefined ? null : escapeListenerId(listenerId), null, after ?? LOWEST_ID, limit],
    );
    return rows.map((row) => ({
      ...row,
      listenerId: unescapeListenerId(row.listenerId),
      stack: row.stack ?? undefined,
      publishedAt: new Date(row.publishedAt),
      failedAt: new Date(row.failedAt),
    }));
  }

  resubmit(filter: JobFilter): Promise<number> {
    return this.changeFailed(filter, async (queue, ids) => (await this.boss.retry(queue, ids)).affected);
  }

  async discard(filter: JobFilter): Promise<number> {
    // The waiting ones first, or they would run as soon as the failed one of their key is gone.
    const waiting = 'pending' in filter && filter.pending ? await this.endListener(filter.listenerId) : 0;
    return waiting + (await this.changeFailed(filter, (queue, ids) => this.deleteFailed(queue, ids)));
  }

  /** Its parameters are the listener, the ids, the id to go on after, and the size. */
  private failedPage(): string {
    return `SELECT q.name, q.listener, j.id FROM ${ourQueues(this.schema)} q, LATERAL (
        SELECT id FROM ${this.schema}.job_common
        WHERE name = q.name AND ${FAILED} AND ($2::uuid[] IS NULL OR id = ANY($2::uuid[])) AND id > $3::uuid
        ORDER BY id LIMIT $4::int) j
      WHERE $1::text IS NULL OR q.listener = $1::text ORDER BY j.id LIMIT $4::int`;
  }

  private async changeFailed(
    filter: JobFilter,
    change: (queue: string, ids: string[]) => Promise<number>,
  ): Promise<number> {
    const selection = 'ids' in filter ? [null, filter.ids] : [escapeListenerId(filter.listenerId), null];
    let changed = 0;
    let after = LOWEST_ID;
    for (;;) {
      const rows = await this.database.query<JobKey>(this.failedPage(), [...selection, after, PAGE]);
      for (const [queue, jobs] of groupBy(rows, ({ name }) => name)) {
        const ids = jobs.map(({ id }) => id);
        changed += await change(queue, ids);
      }
      if (rows.length < PAGE) return changed;
      after = rows.at(-1)!.id;
    }
  }

  private async deleteFailed(queue: string, ids: string[]): Promise<number> {
    const rows = await this.database.query<{ key: string | null }>(
      `DELETE FROM ${this.schema}.job_common WHERE name = $1::text AND id = ANY($2::uuid[]) AND ${FAILED}
       RETURNING singleton_key AS key`,
      [queue, ids],
    );
    const keys = rows.flatMap(({ key }) => key ?? []);
    if (keys.length > 0) {
      await this.database.query(`SELECT ${this.schema}.durable_unpark($1::text, $2::text[])`, [queue, keys]);
    }
    return rows.length;
  }

  // A subscription that a running instance has stays, or other instances would drop that listener's next events.
  private async endListener(listenerId: string): Promise<number> {
    const { schema } = this;
    const listener = escapeListenerId(listenerId);
    await this.database.query(
      `DELETE FROM ${schema}.durable_subscription WHERE listener = $1::text AND fingerprint NOT IN (
         SELECT unnest(fingerprints) FROM ${schema}.durable_instance WHERE NOT gone AND seen_at > now() - ${SEEN_JUST_NOW})`,
      [listener],
    );
    const inQueues = `name = ANY(ARRAY(SELECT name FROM ${ourQueues(schema)} q WHERE listener = $1::text))`;
    const rows = await this.deleteAll(`${schema}.durable_outbox`, 'listener = $1::text', listener);
    return (
      rows +
      (await this.deleteAll(
        `${schema}.job_common`,
        `${inQueues} AND state IN ('created', 'retry')`,
        listener,
      ))
    );
  }

  private async deleteAll(table: string, condition: string, listener: string): Promise<number> {
    const sql = `WITH deleted AS (
      DELETE FROM ${table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM ${table} WHERE ${condition} LIMIT ${10 * PAGE}))
      RETURNING 1
    ) SELECT count(*)::int AS count FROM deleted`;
    let total = 0;
    for (;;) {
      const [row] = await this.database.query<{ count: number }>(sql, [listener]);
      if (row!.count === 0) return total;
      total += row!.count;
    }
  }
}
