import type { Timings } from '../../timings.js';
import { listenersIn } from './delivery-sql.js';
import { restAfter } from './head-cost.js';
import { settleAbandonedHolds } from './postgres-holds.js';
import { TABLES } from './schema/tables.js';
import { LOWEST_ID, secondsAgo, type StoreSql, unlockedRows } from './store-sql.js';

/** Longer than any attempt, which may have begun just before its delivery went. */
const HANDLED_AFTER_DELIVERY = `interval '25 hours'`;
const BATCH = 5000;

/** The store's background work. It passes by locked rows, and any number of instances may do it at once. */
export class StoreUpkeep {
  private stalledAfter: unknown[] = ['', '', ''];
  private stalledDueAt = 0;

  constructor(
    private readonly sql: StoreSql,
    private readonly timings: Timings,
    readonly isEmbedded: boolean,
  ) {}

  async prepare(): Promise<void> {
    const { schema } = this.sql;
    if (!this.isEmbedded) return this.sql.run(`SELECT ${schema}.durable_mend_positions()`);
    // Whoever was here had the folder's lock, so there is no need to wait for a heartbeat.
    await this.sql.change(`UPDATE ${schema}.durable_claim SET expires_at = '-infinity'`);
    await this.sql.change(`UPDATE ${schema}.durable_instance SET gone = true`);
    await this.dropCopies();
    await this.sql.change(`DELETE FROM ${schema}.durable_instance`);
  }

  async markDead(): Promise<void> {
    await settleAbandonedHolds(this.sql);
    await this.updateAll(
      'durable_instance',
      'gone = true',
      `NOT gone AND seen_at < ${secondsAgo(this.timings.instanceLease)}`,
    );
  }

  async tidy(): Promise<void> {
    await this.endReplacedSubscriptions();
    await this.dropCopies();
    if (performance.now() < this.stalledDueAt) return;
    const answer = await this.sql.call<unknown[]>('durable_unblock_stalled', this.stalledAfter);
    this.stalledDueAt = performance.now() + restAfter(Number(answer.pop()));
    this.stalledAfter = answer;
  }

  async dropCopies(): Promise<void> {
    await this.sql.run(`SELECT ${this.sql.schema}.durable_drop_copies()`);
  }

  async sweep(): Promise<void> {
    const { schema } = this.sql;
    const isForgotten = `gone AND broadcasts = '{}' AND seen_at < ${secondsAgo(this.timings.instanceMemory)}`;
    await this.deleteAll('durable_instance', isForgotten);
    await this.sweepBodies();
    await this.sweepHandled();
    // A repeat may still be incoming, for a worker that has been down for longer than the record's day.
    await this.deleteAll(
      'durable_idempotency',
      `expires_at < now() AND expires_at <= coalesce((SELECT published_at FROM ${schema}.durable_delivery d
         WHERE d.listener = durable_idempotency.listener AND state = 'incoming' ORDER BY position LIMIT 1), 'infinity')`,
    );
    await this.deleteAll('durable_history', 'expires_at < now() ORDER BY expires_at');
    await this.deleteAll('durable_question', 'expires_at < now()');
    await this.deleteAll('durable_activity', `minute < now() - interval '1 day'`);
    await this.deleteAll('durable_key_floor', `raised_at < now() - interval '1 hour'`);
    if (this.isEmbedded) await this.vacuum();
  }

  // The embedded database has no autovacuum, and holds up the event loop. Of the catalog, only what ANALYZE writes grows.
  private async vacuum(): Promise<void> {
    const tables = TABLES.map((name) => `${this.sql.schema}.${name}`);
    await this.sql.database.query(`VACUUM (ANALYZE) ${tables.join(', ')}, pg_catalog.pg_statistic`);
  }

  // A version of a listener that no instance runs ends at once if a newer one is running. If an older one is, the
  // deploy may be restarting its only new instance, so the version lasts for as long as that is remembered.
  private endReplacedSubscriptions(): Promise<void> {
    const instances = `${this.sql.schema}.durable_instance`;
    const isUnused = `fingerprint NOT IN (SELECT unnest(fingerprints) FROM ${instances} WHERE NOT gone)`;
    const isReplaced = `EXISTS (
      SELECT FROM ${this.sql.schema}.durable_subscription running, ${instances} i
      WHERE running.listener = durable_subscription.listener AND NOT i.gone AND running.fingerprint = ANY(i.fingerprints)
        AND NOT EXISTS (
          SELECT FROM ${instances} own WHERE durable_subscription.fingerprint = ANY(own.fingerprints) AND (NOT own.gone
            OR own.seen_at > ${secondsAgo(this.timings.instanceMemory)}
            AND coalesce(durable_subscription.first_seen, '-infinity') >= coalesce(running.first_seen, '-infinity'))))`;
    return this.deleteAll('durable_subscription', `${isUnused} AND ${isReplaced}`);
  }

  // One statement sees a body together with the deliveries that it came with.
  private async sweepBodies(): Promise<void> {
    const { schema } = this.sql;
    const bodies = `${schema}.durable_shared_body`;
    const isUnused = `id = ANY(ARRAY(
      SELECT id FROM page WHERE NOT EXISTS (SELECT FROM ${schema}.durable_delivery WHERE body_id = page.id OFFSET 0)))`;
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

  // A record goes at the second check in a row that finds its delivery gone.
  private async sweepHandled(): Promise<void> {
    const deliveries = `${this.sql.schema}.durable_delivery`;
    const isPending = `EXISTS (SELECT FROM ${deliveries} d WHERE d.id = durable_handled.id AND d.listener = ANY(
      CASE WHEN durable_handled.listener IS NULL THEN ARRAY(${listenersIn(deliveries)})
        ELSE ARRAY[durable_handled.listener COLLATE "C"] END) OFFSET 0)`;
    await this.deleteAll('durable_handled', `check_at < now() AND job_is_gone AND NOT ${isPending}`);
    await this.updateAll(
      'durable_handled',
      `(job_is_gone, check_at) = (
         SELECT NOT pending, now() + CASE WHEN pending THEN interval '1 hour' ELSE ${HANDLED_AFTER_DELIVERY} END
         FROM (SELECT ${isPending} AS pending OFFSET 0) found)`,
      'check_at < now()',
    );
  }

  private deleteAll(table: string, condition: string): Promise<void> {
    return this.inBatches(`DELETE FROM ${this.sql.schema}.${table}`, table, condition);
  }

  private updateAll(table: string, assignments: string, condition: string): Promise<void> {
    return this.inBatches(`UPDATE ${this.sql.schema}.${table} SET ${assignments}`, table, condition);
  }

  private async inBatches(change: string, table: string, condition: string): Promise<void> {
    const statement = `${change} WHERE ${unlockedRows(`${this.sql.schema}.${table}`, condition, BATCH)}`;
    let count = BATCH;
    while (count === BATCH) count = await this.sql.change(statement);
  }
}
