import type { EventState } from '../../../stored-events.js';
import type { Timings } from '../../../timings.js';
import type { DeliveryBatch, DeliveryChanger, DeliveryFilter } from '../../delivery-admin.js';
import { escapeListenerId, unescapeListenerId } from '../../listener-id.js';
import { listenerLock, listenersIn } from '../delivery-sql.js';
import { TABLES } from '../schema/tables.js';
import { HIGHEST_ID, secondsAgo, type StoreSql, unlockedRows } from '../store-sql.js';
import { FilterSql } from './filter-sql.js';

/** Small enough that the listener's workers hardly wait for a batch. */
const BATCH = 1000;
const FOUND_AT_ONCE = 50 * BATCH;

/** Rows that somebody else has locked are left as they are, and not counted. */
export class PostgresChanger implements DeliveryChanger {
  constructor(
    private readonly sql: StoreSql,
    private readonly timings: Timings,
    /** Tells the workers of all instances to look. */
    private readonly wake: () => void,
  ) {}

  // Newest first, so that a cancel does not meet the deliveries whose keys it has freed, or chase new ones.
  async *find(filter: DeliveryFilter): AsyncGenerator<DeliveryBatch> {
    const listenerIds = filter.listenerId === undefined ? await this.listenerIds() : [filter.listenerId];
    // A scan may compare each row with every id in the list, so a long one is asked for in pieces.
    const idLists = filter.ids ? piecesOf(filter.ids.toSorted().reverse()) : [undefined];
    for (const listenerId of listenerIds) {
      for (const ids of idLists) yield* this.findOfListener({ ...filter, listenerId, ids });
    }
  }

  async keepQuestionPart(id: string, part: number, text: string, seconds: number): Promise<void> {
    await this.sql.change(
      `INSERT INTO ${this.sql.schema}.durable_question (id, part, deliveries, expires_at)
       VALUES (($1->>'id')::uuid, ($1->>'part')::int, $1->>'text', now() + make_interval(secs => ($1->>'seconds')::int))`,
      { id, part, text, seconds },
    );
  }

  async questionPart(id: string, part: number): Promise<string | undefined> {
    const [row] = await this.sql.read<{ deliveries: string }>(
      `SELECT deliveries FROM ${this.sql.schema}.durable_question WHERE id = $1::text::uuid AND part = $2::text::int`,
      [id, String(part)],
    );
    return row?.deliveries;
  }

  runNow(filter: DeliveryFilter): Promise<number> {
    return this.changeAll('durable_run_now', only(['delayed', 'retrying', 'failed'], filter));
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

  cancel(filter: DeliveryFilter): Promise<number> {
    return this.changeAll(
      'durable_cancel',
      only(['blocked', 'waiting', 'delayed', 'retrying', 'failed'], filter),
    );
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

  // While an instance has the listener all its versions stay, or publishers would drop the events of one that restarts.
  unsubscribe(listenerId: string): Promise<boolean> {
    const { schema } = this.sql;
    const running = `${schema}.durable_instance WHERE NOT gone AND seen_at > ${secondsAgo(this.timings.seenJustNow)}`;
    const isGone = `NOT EXISTS (SELECT FROM ${running} AND $1->>0 = ANY(listeners))`;
    const forget = (table: string): string =>
      `${table} AS (DELETE FROM ${schema}.durable_${table} WHERE listener = $1->>0 AND ${isGone})`;
    const tables = ['subscription', 'pause', 'schedule', 'rate', 'claim_floor'];
    return this.sql.run(`WITH ${tables.map(forget).join(', ')} SELECT to_json(${isGone})`, [
      escapeListenerId(listenerId),
    ]);
  }

  async empty(): Promise<void> {
    for (const name of TABLES.filter((name) => name !== 'durable_version')) {
      const table = `${this.sql.schema}.${name}`;
      const batch = `DELETE FROM ${table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM ${table} LIMIT ${10 * BATCH}))`;
      let count = 1;
      while (count > 0) count = await this.sql.change(batch);
    }
  }

  private async changeAll(change: string, filter: DeliveryFilter): Promise<number> {
    if (filter.states!.length === 0) return 0;
    const { listenerId, instance, ids } = filter;
    const batches = ids && listenerId !== undefined ? [{ listenerId, instance, ids }] : this.find(filter);
    let count = 0;
    try {
      for await (const found of batches) {
        for (const piece of piecesOf(found.ids))
          count += await this.changeBatch(change, filter, { ...found, ids: piece });
      }
      return count;
    } finally {
      // Not after each batch, since every worker would then queue for the listener's lock. Meanwhile the polls go on.
      if (count > 0) this.wake();
    }
  }

  // The filter is asked again under the lock, since a worker may have moved a delivery on.
  private changeBatch(change: string, filter: DeliveryFilter, batch: DeliveryBatch): Promise<number> {
    const { condition, values } = FilterSql.onDeliveries(
      this.sql.schema,
      { ...filter, instance: batch.instance, ids: undefined },
      (at) => `$1[${at}]`,
    );
    const listener = escapeListenerId(batch.listenerId);
    return this.sql.call(change, { listener, ids: `{${batch.ids.join()}}`, condition, values });
  }

  private async listenerIds(): Promise<string[]> {
    const rows = await this.sql.read<{ listener: string }>(
      listenersIn(`${this.sql.schema}.durable_delivery`),
    );
    return rows.map(({ listener }) => unescapeListenerId(listener));
  }

  private async *findOfListener(filter: DeliveryFilter): AsyncGenerator<DeliveryBatch> {
    let before: string | undefined = HIGHEST_ID;
    while (before) {
      const batches: DeliveryBatch[] = await this.findBefore(filter, before);
      yield* batches;
      const count = batches.reduce((sum, { ids }) => sum + ids.length, 0);
      before = count < FOUND_AT_ONCE ? undefined : batches.map(({ ids }) => ids.at(-1)!).sort()[0];
    }
  }

  private async findBefore(filter: DeliveryFilter, before: string): Promise<DeliveryBatch[]> {
    const sql = FilterSql.onDeliveries(this.sql.schema, filter);
    const found = sql.forEachListener(
      'id, instance',
      `AND id < ${sql.add(before)}::uuid ORDER BY id DESC FETCH FIRST ${FOUND_AT_ONCE} ROWS WITH TIES`,
    );
    // The ids come as one text, which takes a fraction of the time and the memory of so many rows.
    const rows = await this.sql.readObjects<Omit<DeliveryBatch, 'ids'> & { ids: string }>(
      `SELECT listener, nullif(instance, '') AS instance, string_agg(id::text, ',' ORDER BY id DESC) AS ids
       FROM ${found} GROUP BY 1, 2`,
      sql.values,
    );
    return rows.map((row) => ({ ...row, ids: row.ids.split(',') }));
  }
}

function piecesOf(ids: readonly string[]): string[][] {
  return Array.from({ length: Math.ceil(ids.length / BATCH) }, (_, at) =>
    ids.slice(at * BATCH, (at + 1) * BATCH),
  );
}

/** The filter, narrowed to these states. */
function only(states: readonly EventState[], filter: DeliveryFilter): DeliveryFilter {
  return { ...filter, states: states.filter((state) => filter.states?.includes(state) ?? true) };
}
