import { piecesOf } from '../../../../support/pieces.js';
import type { ErrorGroup } from '../../../stored-events.js';
import type { DeliveryBatch, DeliveryFilter, Page } from '../../delivery-admin.js';
import type { Share } from '../../driver/changes.js';
import type { DeliveryRow, Read, RowWithData } from '../../driver/delivery-row.js';
import type { Listed, ListenerCounts, Queries, StalledKey } from '../../driver/queries.js';
import { unescapeListenerId } from '../../listener-id.js';
import { ROW_FIELDS } from '../columns.js';
import { HAS_KEY, listenersIn, sharedBody, wholeData } from '../delivery-sql.js';
import { restAfter } from '../head-cost.js';
import { HIGHEST_ID, LOWEST_ID, type StoreSql } from '../store-sql.js';
import { timedRead } from '../timed-read.js';
import { FilterSql } from './filter-sql.js';
import { PostgresHistory } from './postgres-history.js';

const MOST_ERROR_GROUPS = 1000;
/** Of an `everyInstance` delivery, which share its id. */
const MOST_COPIES = 1000;
const IDS_AT_ONCE = 1000;
const FOUND_AT_ONCE = 50_000;

interface StalledPage {
  readonly stalled: StalledKey[];
  /** Null after the last key. */
  readonly last: StalledKey | null;
  readonly deadBlocks: number;
}

/** An operator's questions about deliveries. A read-only role can ask them. */
export class PostgresQueries extends PostgresHistory implements Queries {
  private readonly table = `${this.sql.schema}.durable_delivery`;
  private stalledAfter: StalledKey | null = null;
  private stalledDueAt = 0;

  /** `promptSql` is for what a publish may wait for, which must not queue behind an operator's long statements. */
  constructor(
    sql: StoreSql,
    private readonly promptSql: StoreSql,
  ) {
    super(sql);
  }

  async listeners(): Promise<string[]> {
    const rows = await this.sql.read<{ listener: string }>(listenersIn(this.table));
    return rows.map(({ listener }) => listener);
  }

  async counts(): Promise<ListenerCounts[]> {
    const { rows } = await timedRead<ListenerCounts>(
      this.sql,
      `SELECT * FROM (${listenersIn(this.table)}) l, ${this.sql.schema}.durable_count(listener)`,
    );
    return [...rows];
  }

  async count(filter: DeliveryFilter): Promise<number> {
    const sql = FilterSql.onDeliveries(this.sql.schema, filter);
    return (await this.sql.readObjects<{ count: number }>(sql.count(), sql.values))[0]!.count;
  }

  list(filter: DeliveryFilter, page: Page): Promise<Read<Listed<DeliveryRow>>> {
    return this.page(filter, page, ROW_FIELDS);
  }

  async listWithData(filter: DeliveryFilter, page: Page): Promise<Read<Listed<RowWithData>>> {
    const columns = `${ROW_FIELDS}, data, ${sharedBody(this.sql.schema)} AS body`;
    const { now, rows } = await this.page<Listed<RowWithData> & { body: string | null }>(
      filter,
      page,
      columns,
    );
    return { now, rows: rows.map(({ body, ...row }) => ({ ...row, data: wholeData(row.data, body) })) };
  }

  async *find(filter: DeliveryFilter): AsyncGenerator<DeliveryBatch> {
    const listenerIds =
      filter.listenerId === undefined
        ? (await this.listeners()).map(unescapeListenerId)
        : [filter.listenerId];
    // A scan may compare each row with every id in the list, so a long one is asked for in pieces.
    const idLists = filter.ids ? piecesOf(filter.ids.toSorted().reverse(), IDS_AT_ONCE) : [undefined];
    for (const listenerId of listenerIds) {
      for (const ids of idLists) yield* this.findOfListener({ ...filter, listenerId, ids });
    }
  }

  errorGroups(filter: DeliveryFilter): Promise<ErrorGroup[]> {
    const sql = FilterSql.onDeliveries(this.sql.schema, filter);
    const groups = sql.forEachListener(
      `error_group AS fingerprint, count(*), min(failing_since) AS "firstAt", max(failed_at) AS "lastAt", min(ARRAY[id]) AS sample`,
      'AND error_group IS NOT NULL GROUP BY error_group',
    );
    return this.sql.readObjects(
      `SELECT fingerprint, listener, count, "firstAt", "lastAt", (
         SELECT errors->-1->>'message' FROM ${this.table}
         WHERE listener = groups.listener AND id = sample[1] AND error_group = fingerprint LIMIT 1) AS message
       FROM (SELECT * FROM ${groups} ORDER BY count DESC, fingerprint LIMIT ${MOST_ERROR_GROUPS}) groups
       ORDER BY count DESC, fingerprint`,
      sql.values,
    );
  }

  async withUnplaced(filter: DeliveryFilter): Promise<string[]> {
    const sql = FilterSql.onDeliveries(this.sql.schema, filter);
    const found = sql.forEachListener(
      'true',
      `AND state = 'incoming' AND retries IS NULL ORDER BY position LIMIT 1`,
    );
    const rows = await this.sql.readObjects<{ listenerId: string }>(
      `SELECT listener FROM ${found}`,
      sql.values,
    );
    return rows.map((row) => row.listenerId);
  }

  // One statement, so that it sees a delivery that is being admitted in one state or the other.
  async keysInUse(listener: string, keys: readonly string[]): Promise<string[]> {
    const deliveries = `${this.table} WHERE listener = $1::text`;
    const rows = await this.sql.read<{ key: string }>(
      `WITH asked AS (SELECT json_array_elements_text($2::text::json) COLLATE "C" AS name)
       SELECT name AS key FROM asked WHERE EXISTS (SELECT FROM ${deliveries} AND key = name AND ${HAS_KEY} OFFSET 0)
       UNION SELECT key FROM ${deliveries} AND state = 'incoming' AND key IN (SELECT name FROM asked)`,
      [listener, JSON.stringify(keys)],
    );
    return rows.map(({ key }) => key);
  }

  largestGroups(listener: string, limit: number): Promise<Share[]> {
    return this.sql.readObjects(
      `SELECT group_key AS "groupKey", count(*) FROM ${this.table} WHERE listener = $1::text AND group_key <> ''
       GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT $2::text::int`,
      [listener, String(limit)],
    );
  }

  async stalledKeys(): Promise<StalledKey[]> {
    if (performance.now() < this.stalledDueAt) return [];
    const { stalled, last, deadBlocks } = await this.sql.call<StalledPage>(
      'durable_stalled_keys',
      this.stalledAfter,
    );
    this.stalledDueAt = performance.now() + restAfter(deadBlocks);
    this.stalledAfter = last;
    return stalled;
  }

  async subscriptionsDigest(): Promise<string> {
    const [row] = await this.promptSql.read<{ digest: string }>(
      `SELECT encode(sha256(convert_to(coalesce(string_agg(fingerprint, '' ORDER BY fingerprint COLLATE "C"), ''), 'UTF8')), 'hex') AS digest
       FROM ${this.sql.schema}.durable_subscription`,
    );
    return row!.digest;
  }

  // The ids are found first, so that only the rows of the page are read whole. The first of a key is looked for once.
  private page<Row>(
    filter: DeliveryFilter,
    { limit, after = LOWEST_ID }: Page,
    columns: string,
  ): Promise<Read<Row>> {
    const { schema } = this.sql;
    const sql = FilterSql.onDeliveries(schema, filter);
    const size = `${sql.add(limit)}::int`;
    const first = `ORDER BY id FETCH FIRST (${size}) ROWS WITH TIES`;
    const later = `AND id > ${sql.add(after)}::uuid`;
    // With no index, WITH TIES would sort all the rows that match, where LIMIT keeps only the first.
    const roughlyFirst = `ORDER BY id LIMIT ${size} + ${MOST_COPIES}`;
    const found = sql.firstRows('id, ctid AS row', `${later} ${first}`, `${later} ${roughlyFirst}`);
    return timedRead(
      this.sql,
      `WITH page AS (
         SELECT whole.* FROM (SELECT row, id FROM ${found} ${first}) chosen,
           LATERAL (SELECT ${columns} FROM ${this.table} d WHERE d.ctid = chosen.row OFFSET 0) whole
       ), firsts AS MATERIALIZED (
         SELECT *, (${schema}.durable_first_of_key(listener, key, instance)).id AS blocked_by
         FROM (SELECT DISTINCT listener, key, instance, state FROM page WHERE state = 'blocked') blocked
       )
       SELECT page.*, blocked_by FROM page LEFT JOIN firsts USING (listener, key, instance, state) ORDER BY id, instance`,
      sql.values,
    );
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
