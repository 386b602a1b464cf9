import type { EventState } from '../../../stored-events.js';
import type { Timings } from '../../../timings.js';
import type { DeliveryChanger, DeliveryFilter } from '../../delivery-admin.js';
import { escapeListenerId, unescapeListenerId } from '../../listener-id.js';
import { listenerLock, listenersIn } from '../delivery-sql.js';
import { TABLES } from '../schema/tables.js';
import { HIGHEST_ID, secondsAgo, type StoreSql, unlockedRows } from '../store-sql.js';
import { FilterSql } from './filter-sql.js';

/** Small enough that the listener's workers hardly wait for a batch. */
const BATCH = 1000;
const FOUND_AT_ONCE = 50 * BATCH;
/** With its comma. */
const ID_WIDTH = HIGHEST_ID.length + 1;

/** Rows that somebody else has locked are left as they are, and not counted. */
export class PostgresChanger implements DeliveryChanger {
  constructor(
    private readonly sql: StoreSql,
    private readonly timings: Timings,
    /** Tells the workers of all instances to look. */
    private readonly wake: () => void,
  ) {}

  runNow(filter: DeliveryFilter): Promise<number> {
    return this.changeAll('durable_run_now', only(['delayed', 'retrying', 'failed'], filter), Infinity);
  }

  // An incoming delivery may be about to replace a debounced one.
  async hurry(listenerIds: readonly string[]): Promise<void> {
    const table = `${this.sql.schema}.durable_delivery`;
    const isPutOff = `$1 ? listener AND state = 'delayed' AND (is_postponed OR debounce_until IS NOT NULL AND error_group IS NULL)
      AND listener NOT IN (SELECT listener FROM ${table} WHERE state = 'incoming')`;
    const count = await this.sql.change(
      `UPDATE ${table} SET due_at = clock_timestamp() WHERE ${unlockedRows(table, isPutOff)}`,
      listenerIds.map(escapeListenerId),
    );
    if (count > 0) this.wake();
  }

  async cancel(filter: DeliveryFilter, most = Infinity): Promise<number> {
    const blocked = await this.changeAll('durable_cancel', only(['blocked'], filter), most);
    const others = only(['blocked', 'waiting', 'delayed', 'retrying', 'failed'], filter);
    return blocked + (await this.changeAll('durable_cancel', others, most - blocked));
  }

  // Under the listener's lock, so that no claim is still being made once this returns.
  async setPaused(listenerId: string, paused: boolean): Promise<void> {
    const { schema } = this.sql;
    const locked = `(SELECT $1->>0 FROM pg_advisory_xact_lock(${listenerLock(schema, '($1->>0)')}))`;
    await this.sql.change(
      paused
        ? `INSERT INTO ${schema}.durable_pause ${locked} ON CONFLICT DO NOTHING`
        : `DELETE FROM ${schema}.durable_pause WHERE listener = $1->>0`,
      [escapeListenerId(listenerId)],
    );
    if (!paused) this.wake();
  }

  // A subscription that a running instance has stays, or other instances would drop that listener's next events.
  unsubscribe(listenerId: string): Promise<boolean> {
    const { schema } = this.sql;
    const running = `${schema}.durable_instance WHERE NOT gone AND seen_at > ${secondsAgo(this.timings.seenJustNow)}`;
    const isGone = `NOT EXISTS (SELECT FROM ${running} AND $1->>0 = ANY(listeners))`;
    const forget = (table: string): string =>
      `${table} AS (DELETE FROM ${schema}.durable_${table} WHERE listener = $1->>0 AND ${isGone})`;
    return this.sql.run(
      `WITH ended AS (
         DELETE FROM ${schema}.durable_subscription
         WHERE listener = $1->>0 AND fingerprint NOT IN (SELECT unnest(fingerprints) FROM ${running})
       ), ${['pause', 'schedule', 'rate', 'claim_floor'].map(forget).join(', ')} SELECT to_json(${isGone})`,
      [escapeListenerId(listenerId)],
    );
  }

  async empty(): Promise<void> {
    for (const name of TABLES.filter((name) => name !== 'durable_version')) {
      const table = `${this.sql.schema}.${name}`;
      const batch = `DELETE FROM ${table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM ${table} LIMIT ${10 * BATCH}))`;
      let count = 1;
      while (count > 0) count = await this.sql.change(batch);
    }
  }

  private async changeAll(change: string, filter: DeliveryFilter, most: number): Promise<number> {
    if (filter.states!.length === 0) return 0;
    const listenerIds = filter.listenerId === undefined ? await this.listenerIds() : [filter.listenerId];
    let count = 0;
    try {
      for (const listenerId of listenerIds) {
        for await (const ids of this.batchesOf({ ...filter, listenerId })) {
          if (count >= most) return count;
          count += await this.changeBatch(change, filter, listenerId, ids, most - count);
        }
      }
      return count;
    } finally {
      // Not after each batch, since every worker would then queue for the listener's lock. Meanwhile the polls go on.
      if (count > 0) this.wake();
    }
  }

  // The filter is asked again under the lock, since a worker may have moved a delivery on.
  private changeBatch(
    change: string,
    filter: DeliveryFilter,
    listenerId: string,
    ids: string,
    most: number,
  ): Promise<number> {
    const { condition, values } = FilterSql.onDeliveries(
      this.sql.schema,
      { ...filter, ids: undefined },
      (at) => `$1[${at}]`,
    );
    const listener = escapeListenerId(listenerId);
    return this.sql.call(change, {
      listener,
      ids: `{${ids}}`,
      condition,
      values,
      most: Math.min(most, 2 ** 30),
    });
  }

  private async listenerIds(): Promise<string[]> {
    const rows = await this.sql.read<{ listener: string }>(
      listenersIn(`${this.sql.schema}.durable_delivery`),
    );
    return rows.map(({ listener }) => unescapeListenerId(listener));
  }

  /**
   * Ids with commas between them. Newest first, so that a cancel does not meet the deliveries whose keys it has freed,
   * or chase new ones.
   */
  private async *batchesOf(filter: DeliveryFilter): AsyncGenerator<string> {
    let before: string | undefined = HIGHEST_ID;
    while (before) {
      const sql: FilterSql = FilterSql.onDeliveries(this.sql.schema, filter);
      const found: string = sql.forEachListener(
        'id',
        `AND id < ${sql.add(before)}::uuid ORDER BY id DESC LIMIT ${FOUND_AT_ONCE}`,
      );
      // One text, which takes a fraction of the time and the memory of so many rows.
      const rows: { ids: string; count: number }[] = await this.sql.readObjects(
        `SELECT coalesce(string_agg(id::text, ','), '') AS ids, sum(copies) AS count
         FROM (SELECT id, count(*) AS copies FROM ${found} GROUP BY id ORDER BY id DESC) sorted`,
        sql.values,
      );
      const { ids, count } = rows[0]!;
      for (let start = 0; start < ids.length; start += BATCH * ID_WIDTH)
        yield ids.slice(start, start + BATCH * ID_WIDTH - 1);
      before = count === FOUND_AT_ONCE ? ids.slice(1 - ID_WIDTH) : undefined;
    }
  }
}

/** The filter, narrowed to these states. */
function only(states: readonly EventState[], filter: DeliveryFilter): DeliveryFilter {
  return { ...filter, states: states.filter((state) => filter.states?.includes(state) ?? true) };
}
