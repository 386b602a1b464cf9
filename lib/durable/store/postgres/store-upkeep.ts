import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import { groupBy } from '../../../support/group-by.js';
import type { Database } from './connection/database.js';
import { PROCESS_ENDED } from './schema/exchange-sql.js';
import { ourQueues } from './queue-name.js';

/** An instance that has not been seen for this long is given up for dead. */
export const LEASE = `interval '60 seconds'`;
/** For this long after an instance has gone, events of the classes that it had are left for its successor. */
const MEMORY_OF_INSTANCES = `interval '10 minutes'`;
/** Longer than any attempt, which may have begun just before its job went. */
const HANDLED_AFTER_JOB = `interval '25 hours'`;
const BATCH = 5000;
const SWEEPS_FOR_EACH_INSPECTION = 60;

export interface UpkeepSettings {
  readonly isEmbedded: boolean;
  readonly mayChangeSchema: boolean;
}

/** The store's background work. It touches only our queues, and any number of instances may do it at once. */
export class StoreUpkeep {
  private stalledAfter = ['', ''];
  private sweeps = 0;

  constructor(
    private readonly database: Database,
    private readonly schema: string,
    private readonly boss: PgBoss,
    private readonly settings: UpkeepSettings,
  ) {}

  /** For the embedded store: whoever was here had the folder's lock, so there is no need to wait for a heartbeat. */
  async buryPredecessors(): Promise<void> {
    const { schema } = this;
    const jobs = await this.database.query<{ name: string; id: string }>(
      `SELECT name, id FROM ${schema}.job_common WHERE state = 'active'`,
    );
    for (const [queue, inQueue] of groupBy(jobs, ({ name }) => name)) {
      const ids = inQueue.map(({ id }) => id);
      await this.boss.fail(queue, ids, { message: PROCESS_ENDED });
    }
    await this.database.query(`DELETE FROM ${schema}.durable_instance`);
  }

  async supervise(): Promise<void> {
    const { schema } = this;
    await this.database.query(
      `UPDATE ${schema}.durable_instance SET gone = true WHERE NOT gone AND seen_at < now() - ${LEASE}`,
      [],
    );
    await this.dropBroadcasts();
    await this.forgetTheReplaced();
    const [row] = await this.database.query<{ next: string[] }>(
      `SELECT ${schema}.durable_unpark_stalled($1::text, $2::text) AS next`,
      this.stalledAfter,
    );
    this.stalledAfter = row!.next;
    // pg-boss counts a queue's jobs whenever it supervises it, so it is asked only where it has something to end.
    const overdue = await this.database.query<{ name: string }>(
      `SELECT DISTINCT name FROM ${schema}.job_common
       WHERE name = ANY(ARRAY(SELECT name FROM ${ourQueues(schema)} q)) AND state = 'active' AND now() > least(
         heartbeat_on + make_interval(secs => heartbeat_seconds), started_on + make_interval(secs => expire_seconds))`,
    );
    for (const { name } of overdue) await this.boss.supervise(name, { reindex: false });
  }

  async dropBroadcasts(): Promise<void> {
    await this.database.query(`SELECT ${this.schema}.durable_drop_broadcasts()`, []);
  }

  async sweep(): Promise<void> {
    const { schema } = this;
    await this.inBatches(
      `DELETE FROM ${schema}.job_common`,
      `SELECT ctid FROM ${schema}.job_common WHERE name = ANY(ARRAY(SELECT name FROM ${ourQueues(schema)} q))
         AND completed_on IS NOT NULL AND state = 'completed'`,
    );
    await this.sweepHandled();
    // A repeat may still wait in the outbox, for a worker that has been down for longer than the record's day.
    await this.inBatches(
      `DELETE FROM ${schema}.durable_idempotency`,
      `SELECT ctid FROM ${schema}.durable_idempotency i WHERE expires_at < now() AND expires_at <= coalesce(
         (SELECT min(published_at) FROM ${schema}.durable_outbox o WHERE o.listener = i.listener), 'infinity')`,
    );
    // The embedded database has no autovacuum.
    if (this.settings.isEmbedded) await this.database.query('VACUUM (ANALYZE)');
    this.sweeps++;
    if (this.sweeps % SWEEPS_FOR_EACH_INSPECTION === 0) await this.inspect();
  }

  private async sweepHandled(): Promise<void> {
    const { schema } = this;
    const table = `${schema}.durable_handled`;
    await this.inBatches(
      `DELETE FROM ${table}`,
      `SELECT ctid FROM ${table} WHERE check_at < now() AND job_is_gone`,
    );
    await this.inBatches(
      `UPDATE ${table} h SET (job_is_gone, check_at) = (
         SELECT count(*) = 0, now() + CASE count(*) WHEN 0 THEN ${HANDLED_AFTER_JOB} ELSE interval '1 hour' END
         FROM ${schema}.job_common j WHERE j.id = h.id AND j.name = ANY(ARRAY(
           SELECT name FROM queues WHERE h.listener IS NULL OR listener = h.listener)))`,
      `SELECT ctid FROM ${table} WHERE check_at < now() AND NOT job_is_gone`,
    );
  }

  private async forgetTheReplaced(): Promise<void> {
    const { schema } = this;
    const instances = `${schema}.durable_instance`;
    await this.database.query(
      `DELETE FROM ${instances} WHERE gone AND seen_at < now() - ${MEMORY_OF_INSTANCES}`,
      [],
    );
    // The form of a listener is replaced when its instances have gone, and one with another form has started since
    // the last of them did. So a new form is kept while its only instance restarts among old ones.
    await this.database.query(
      `WITH forms AS (
         SELECT unnest(fingerprints) AS fingerprint, max(started_at) AS started_at, bool_and(gone) AS gone
         FROM ${instances} GROUP BY 1
       ), running AS (
         SELECT unnest(listeners) AS listener, max(started_at) AS started_at FROM ${instances} WHERE NOT gone GROUP BY 1
       )
       DELETE FROM ${schema}.durable_subscription s USING running WHERE s.listener = running.listener AND NOT EXISTS (
         SELECT FROM forms WHERE fingerprint = s.fingerprint AND (NOT gone OR started_at >= running.started_at))`,
      [],
    );
  }

  /** Lets pg-boss warn of a vacuum that is held back, and rebuild bloated indexes if the table is ours alone. */
  private async inspect(): Promise<void> {
    const ours = ourQueues(this.schema);
    const [row] = await this.database.query<{ name: string | null; alone: boolean }>(
      `SELECT min(name) AS name, count(*) = (SELECT count(*) FROM ${this.schema}.queue) AS alone FROM ${ours} q`,
    );
    if (row?.name)
      await this.boss.supervise(row.name, { reindex: row.alone && this.settings.mayChangeSchema });
  }

  private async inBatches(change: string, rows: string): Promise<void> {
    const sql = `WITH queues AS MATERIALIZED ${ourQueues(this.schema)}, changed AS (
      ${change} WHERE ctid = ANY(ARRAY(${rows} LIMIT ${BATCH} FOR UPDATE SKIP LOCKED)) RETURNING 1
    ) SELECT count(*)::int AS count FROM changed`;
    let count = BATCH;
    while (count === BATCH) {
      const [row] = await this.database.query<{ count: number }>(sql, []);
      count = row!.count;
    }
  }
}
