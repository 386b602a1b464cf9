import { INSTANCE_LEASE_SECONDS, INSTANCE_MEMORY_SECONDS } from '../../timings.js';
import { ERRED, LATEST_ERROR, LOWEST_ID } from './job-sql.js';
import { ourQueues } from './queue-name.js';
import { TAKEN_OVER_AT_ONCE } from './schema/functions/upkeep.js';
import { secondsAgo, type StoreSql, unlockedRows } from './store-sql.js';

/** Longer than any attempt, which may have begun just before its job went. */
const HANDLED_AFTER_JOB = `interval '25 hours'`;
const BATCH = 5000;
const SWEEPS_FOR_EACH_INSPECTION = 60;

export interface UpkeepSettings {
  readonly isEmbedded: boolean;
  /** Lets pg-boss warn of a vacuum that is held back, and rebuild bloated indexes. */
  readonly inspect: () => Promise<void>;
}

/**
 * The store's background work. It touches only our queues, passes by locked rows, and any number of instances may do
 * it at once.
 */
export class StoreUpkeep {
  private stalledAfter = ['', ''];
  private sweeps = 0;

  constructor(
    private readonly sql: StoreSql,
    private readonly settings: UpkeepSettings,
  ) {}

  /** For the embedded store: whoever was here had the folder's lock, so there is no need to wait for a heartbeat. */
  async failJobsOfLastRun(): Promise<void> {
    await this.takeOver('all');
    await this.sql.change(`UPDATE ${this.sql.schema}.durable_instance SET gone = true`);
    await this.dropBroadcasts();
    await this.sql.change(`DELETE FROM ${this.sql.schema}.durable_instance`);
  }

  async supervise(): Promise<void> {
    await this.takeOver('overdue');
    await this.forgetTheGone();
    await this.dropBroadcasts();
    this.stalledAfter = await this.sql.run(
      `SELECT to_json(${this.sql.schema}.durable_unpark_stalled($1->>0, $1->>1))`,
      this.stalledAfter,
    );
  }

  async dropBroadcasts(): Promise<void> {
    await this.sql.run(`SELECT ${this.sql.schema}.durable_drop_broadcasts()`);
  }

  async sweep(): Promise<void> {
    const { schema } = this.sql;
    const isOurs = `name = ANY(ARRAY(SELECT name FROM ${ourQueues(schema)} q))`;
    // Earlier formats leave completed jobs behind, and errors that have no fingerprint.
    await this.deleteAll('job_common', `${isOurs} AND completed_on IS NOT NULL AND state = 'completed'`);
    await this.updateAll(
      'job_common',
      `group_id = ${schema}.durable_fingerprint(name, ${LATEST_ERROR}),
       heartbeat_on = coalesce((output->>'since')::timestamptz, completed_on, started_on, now()),
       completed_on = coalesce((output->>'at')::timestamptz, completed_on, started_on, now())`,
      `(name, id) IN (SELECT name, id FROM ${schema}.job_common WHERE ${isOurs} AND ${ERRED} AND group_id IS NULL LIMIT ${BATCH})`,
    );
    await this.sweepBodies();
    await this.sweepHandled();
    // A repeat may still wait in the outbox, for a worker that has been down for longer than the record's day.
    await this.deleteAll(
      'durable_idempotency',
      `expires_at < now() AND expires_at <= coalesce((SELECT published_at FROM ${schema}.durable_outbox o
         WHERE o.listener = durable_idempotency.listener ORDER BY position LIMIT 1), 'infinity')`,
    );
    // The embedded database has no autovacuum.
    if (this.settings.isEmbedded) await this.sql.database.query('VACUUM (ANALYZE)');
    this.sweeps++;
    if (this.sweeps % SWEEPS_FOR_EACH_INSPECTION === 0) await this.settings.inspect();
  }

  private async takeOver(which: 'all' | 'overdue'): Promise<void> {
    let count = TAKEN_OVER_AT_ONCE;
    while (count === TAKEN_OVER_AT_ONCE) count = await this.sql.call('durable_take_over', which === 'all');
  }

  private async forgetTheGone(): Promise<void> {
    const { schema } = this.sql;
    const instances = `${schema}.durable_instance`;
    const subscriptions = `${schema}.durable_subscription`;
    const isDead = `NOT gone AND seen_at < ${secondsAgo(INSTANCE_LEASE_SECONDS)}`;
    const isForgotten = `gone AND seen_at < ${secondsAgo(INSTANCE_MEMORY_SECONDS)}`;
    // A version of a listener that no instance runs ends at once if a newer one is running. If an older one is, the
    // deploy may be restarting its only new instance, so the version lasts for as long as that is remembered.
    const isReplaced = `EXISTS (
      SELECT FROM ${subscriptions} running, ${instances} i
      WHERE running.listener = durable_subscription.listener AND NOT i.gone AND running.fingerprint = ANY(i.fingerprints)
        AND NOT EXISTS (
          SELECT FROM ${instances} own WHERE durable_subscription.fingerprint = ANY(own.fingerprints) AND (NOT own.gone
            OR coalesce(durable_subscription.first_seen, '-infinity') >= coalesce(running.first_seen, '-infinity'))))`;
    const isUnused = `fingerprint NOT IN (SELECT unnest(fingerprints) FROM ${instances} WHERE NOT gone)`;
    await this.sql.run(
      `WITH dead AS (UPDATE ${instances} SET gone = true WHERE ${unlockedRows(instances, isDead)}),
         forgotten AS (DELETE FROM ${instances} WHERE ${unlockedRows(instances, isForgotten)})
       SELECT 0`,
    );
    await this.deleteAll('durable_subscription', `${isUnused} AND ${isReplaced}`);
  }

  // One statement sees a row either in the outbox or as a job, and a body together with the rows that it came with.
  private async sweepBodies(): Promise<void> {
    const { schema } = this.sql;
    const bodies = `${schema}.durable_body`;
    const isUsedIn = (table: string): string =>
      `EXISTS (SELECT FROM ${schema}.${table} WHERE data ? 'bodyId' AND data->>'bodyId' = page.id::text OFFSET 0)`;
    const isUnused = `id = ANY(ARRAY(
      SELECT id FROM page WHERE NOT ${isUsedIn('job_common')} AND NOT ${isUsedIn('durable_outbox')}))`;
    let after: string | null = LOWEST_ID;
    while (after) {
      after = await this.sql.run<string | null>(
        `WITH page AS (SELECT id FROM ${bodies} WHERE id > ($1->>0)::uuid ORDER BY id LIMIT 1000),
           deleted AS (DELETE FROM ${bodies} WHERE ${unlockedRows(bodies, isUnused)})
         SELECT to_json(id) FROM page ORDER BY id OFFSET 999`,
        [after],
      );
    }
  }

  private async sweepHandled(): Promise<void> {
    const { schema } = this.sql;
    await this.deleteAll('durable_handled', 'check_at < now() AND job_is_gone');
    await this.updateAll(
      'durable_handled',
      `(job_is_gone, check_at) = (
         SELECT count(*) = 0, now() + CASE count(*) WHEN 0 THEN ${HANDLED_AFTER_JOB} ELSE interval '1 hour' END
         FROM ${schema}.job_common j WHERE j.id = durable_handled.id AND j.name = ANY(ARRAY(
           SELECT name FROM queues WHERE durable_handled.listener IS NULL OR listener = durable_handled.listener)))`,
      'check_at < now() AND NOT job_is_gone',
    );
  }

  private deleteAll(table: string, condition: string): Promise<void> {
    return this.inBatches(`DELETE FROM ${this.sql.schema}.${table}`, table, condition);
  }

  private updateAll(table: string, assignments: string, condition: string): Promise<void> {
    return this.inBatches(`UPDATE ${this.sql.schema}.${table} SET ${assignments}`, table, condition);
  }

  private async inBatches(change: string, table: string, condition: string): Promise<void> {
    const { schema } = this.sql;
    const rows = unlockedRows(`${schema}.${table}`, condition, BATCH);
    const statement = `WITH queues AS MATERIALIZED ${ourQueues(schema)} ${change} WHERE ${rows}`;
    let count = BATCH;
    while (count === BATCH) count = await this.sql.change(statement);
  }
}
