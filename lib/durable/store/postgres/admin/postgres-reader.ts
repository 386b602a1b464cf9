import type { ErrorGroup, EventSummary } from '../../../stored-events.js';
import type { Timings } from '../../../timings.js';
import { knownListener } from '../../admin-views.js';
import type { Subscription } from '../../cluster.js';
import type {
  DeliveryDetails,
  DeliveryFilter,
  DeliveryReader,
  KnownListener,
  ListenerReadiness,
  ListenerStatus,
  Page,
  RunningInstance,
} from '../../delivery-admin.js';
import { escapeListenerId } from '../../listener-id.js';
import { listenersIn, sharedBody, wholeData } from '../delivery-sql.js';
import { LOWEST_ID, secondsAgo, type StoreSql } from '../store-sql.js';
import { FilterSql, STATE_CONDITIONS } from './filter-sql.js';

const MOST_GROUPS = 1000;
/** Of an `everyInstance` delivery, which share its id. */
const MOST_COPIES = 1000;

interface DetailsRow extends EventSummary {
  readonly data: unknown;
  readonly body?: string;
  readonly errors?: { attempt: number; at: string; message: string; stack?: string }[];
}

/** It writes nothing, so a read-only role can use it. */
export class PostgresReader implements DeliveryReader {
  private readonly deliveries: string;
  private readonly running: string;
  private readonly known: string;

  constructor(
    private readonly sql: StoreSql,
    timings: Timings,
  ) {
    const { schema } = sql;
    this.deliveries = `${schema}.durable_delivery`;
    this.running = `${schema}.durable_instance WHERE NOT gone AND seen_at > ${secondsAgo(timings.instanceLease)}`;
    this.known = `(${listenersIn(this.deliveries)}) UNION SELECT listener FROM ${schema}.durable_subscription
      UNION SELECT listener FROM ${schema}.durable_pause`;
  }

  // Rounded up, so that all which has happened is before it.
  async now(): Promise<Date> {
    const [row] = await this.sql.readObjects<{ at: Date }>(
      `SELECT clock_timestamp() + interval '1 ms' AS at`,
    );
    return row!.at;
  }

  async isPaused(listenerId: string): Promise<boolean> {
    const rows = await this.sql.readObjects(
      `SELECT listener FROM ${this.sql.schema}.durable_pause WHERE listener = $1::text`,
      [escapeListenerId(listenerId)],
    );
    return rows.length > 0;
  }

  counts(): Promise<ListenerStatus[]> {
    return this.readinessWith(`${this.sql.schema}.durable_count(listener)`);
  }

  readiness(): Promise<ListenerReadiness[]> {
    return this.readinessWith('(SELECT)');
  }

  async listeners(): Promise<KnownListener[]> {
    const rows = await this.sql.readObjects<{ listenerId: string; definitions: string[] }>(
      `SELECT known.listener, array_remove(array_agg(definition ORDER BY first_seen DESC NULLS LAST), NULL) AS definitions
       FROM (${this.known}) known LEFT JOIN ${this.sql.schema}.durable_subscription USING (listener) GROUP BY 1 ORDER BY 1`,
    );
    return rows.map(({ listenerId, definitions }) =>
      knownListener(
        listenerId,
        definitions.map((definition) => JSON.parse(definition) as Subscription),
      ),
    );
  }

  instances(listenerId: string): Promise<RunningInstance[]> {
    return this.sql.readObjects(
      `SELECT id, coalesce(host, '') AS host, started_at AS "startedAt", seen_at AS "seenAt",
         (worked ? $1::text) IS TRUE AS "isWorker", worked->$1::text->>'obstacle' AS obstacle
       FROM ${this.running} AND $1::text = ANY(listeners) ORDER BY started_at`,
      [escapeListenerId(listenerId)],
    );
  }

  async count(filter: DeliveryFilter): Promise<number> {
    const sql = FilterSql.onDeliveries(this.sql.schema, filter);
    return (await this.sql.readObjects<{ count: number }>(sql.count(), sql.values))[0]!.count;
  }

  list(filter: DeliveryFilter, page: Page): Promise<EventSummary[]> {
    return this.page(filter, page, '');
  }

  async details(filter: DeliveryFilter, page: Page): Promise<DeliveryDetails[]> {
    const rows = await this.page<DetailsRow>(
      filter,
      page,
      `, errors, data, ${sharedBody(this.sql.schema)} AS body`,
    );
    return rows.map(({ data, body, errors = [], ...summary }) => ({
      ...summary,
      data: wholeData(data, body),
      errors: errors.map(({ attempt, at, message, stack }) => ({
        attempt,
        at: new Date(at),
        message,
        ...(stack && { stack }),
      })),
    }));
  }

  errorGroups(filter: DeliveryFilter): Promise<ErrorGroup[]> {
    const sql = FilterSql.onDeliveries(this.sql.schema, filter);
    const groups = sql.forEachListener(
      `error_group AS fingerprint, count(*), min(failing_since) AS "firstAt", max(failed_at) AS "lastAt", min(ARRAY[id]) AS sample`,
      'AND error_group IS NOT NULL GROUP BY error_group',
    );
    return this.sql.readObjects(
      `SELECT fingerprint, listener, count, "firstAt", "lastAt", (
         SELECT errors->-1->>'message' FROM ${this.deliveries}
         WHERE listener = groups.listener AND id = sample[1] AND error_group = fingerprint LIMIT 1) AS message
       FROM (SELECT * FROM ${groups} ORDER BY count DESC, fingerprint LIMIT ${MOST_GROUPS}) groups ORDER BY count DESC, fingerprint`,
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

  /** `more` is a FROM item with further columns for a `listener`. */
  private async readinessWith<Row extends ListenerReadiness>(more: string): Promise<Row[]> {
    const { schema } = this.sql;
    const rows = await this.sql.readObjects<Row & { limits?: object }>(
      `WITH running AS MATERIALIZED (
         SELECT listener COLLATE "C", count(*) AS instances, count(*) FILTER (WHERE worked ? listener) AS workers,
           (array_agg(worked->listener ORDER BY started_at DESC) FILTER (WHERE worked ? listener))[1] - 'obstacle' AS limits,
           min(worked->listener->>'obstacle') AS obstacle
         FROM (SELECT * FROM ${this.running}) i, LATERAL (SELECT DISTINCT unnest(listeners)) l(listener) GROUP BY 1
       )
       SELECT listener, more.*, listener IN (SELECT listener FROM ${schema}.durable_pause) AS paused,
         coalesce(instances, 0) AS instances, coalesce(workers, 0) AS workers, limits, obstacle
       FROM (${this.known}) known LEFT JOIN running USING (listener), ${more} more ORDER BY listener`,
    );
    return rows.map(({ limits, ...status }) => ({ ...status, ...limits }) as Row);
  }

  // The ids are found first, so that only the rows of the page are read whole.
  private page<Row>(
    filter: DeliveryFilter,
    { limit, after = LOWEST_ID }: Page,
    moreColumns: string,
  ): Promise<Row[]> {
    const { schema } = this.sql;
    const sql = FilterSql.onDeliveries(schema, filter);
    const size = `${sql.add(limit)}::int`;
    const first = `ORDER BY id FETCH FIRST (${size}) ROWS WITH TIES`;
    const later = `AND id > ${sql.add(after)}::uuid`;
    // With no index, WITH TIES would sort all the rows that match, where LIMIT keeps only the first.
    const roughlyFirst = `ORDER BY id LIMIT ${size} + ${MOST_COPIES}`;
    const found = sql.firstRows('id, ctid AS row', `${later} ${first}`, `${later} ${roughlyFirst}`);
    const states = Object.entries(STATE_CONDITIONS).map(
      ([state, condition]) => `WHEN ${condition} THEN '${state}'`,
    );
    return this.sql.readObjects(
      `SELECT whole.* FROM (SELECT row, id FROM ${found} ${first}) page, LATERAL (
         SELECT id, listener, nullif(instance, '') AS instance, event_name AS "eventName", shown AS state, attempts, published_at AS "publishedAt",
           CASE WHEN shown IN ('delayed', 'retrying') THEN due_at END AS "dueAt", errors->-1->>'message' AS error,
           CASE WHEN shown = 'blocked' THEN ${schema}.durable_holder(listener, key, instance) END AS "blockedBy" ${moreColumns}
         FROM ${this.deliveries} d, LATERAL (SELECT CASE ${states.join(' ')} ELSE 'waiting' END AS shown) s
         WHERE d.ctid = page.row OFFSET 0
       ) whole ORDER BY page.id`,
      sql.values,
    );
  }
}
