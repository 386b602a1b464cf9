import type { ActivityMinute, KeptDelivery } from '../../../records.js';
import type { ActivityCount, HistoryFilter, Page, RecordReader } from '../../delivery-admin.js';
import { escapeListenerId } from '../../listener-id.js';
import { HIGHEST_ID, type StoreSql } from '../store-sql.js';
import { FilterSql } from './filter-sql.js';

/** The kept deliveries and the activity. */
export class PostgresHistory implements RecordReader {
  constructor(protected readonly sql: StoreSql) {}

  history(filter: HistoryFilter, { limit, after = HIGHEST_ID }: Page): Promise<KeptDelivery[]> {
    const sql = FilterSql.onHistory(this.sql.schema, filter);
    const first = `ORDER BY id DESC LIMIT ${sql.add(limit)}::int`;
    const found = sql.firstRows(
      'id, event_name, attempts, published_at, delivered_at',
      `AND id < ${sql.add(after)}::uuid ${first}`,
    );
    return this.sql.readObjects(
      `SELECT id, listener, event_name AS "eventName", attempts, published_at AS "publishedAt", delivered_at AS "deliveredAt"
       FROM ${found} ${first}`,
      sql.values,
    );
  }

  async countHistory(filter: HistoryFilter): Promise<number> {
    const sql = FilterSql.onHistory(this.sql.schema, filter);
    return (await this.sql.readObjects<{ count: number }>(sql.count(), sql.values))[0]!.count;
  }

  activity(since: Date, listenerId: string | undefined): Promise<ActivityMinute[]> {
    const listener = listenerId === undefined ? null : escapeListenerId(listenerId);
    return this.sql.readObjects(this.sums('', 'AND ($2::text IS NULL OR listener = $2::text)'), [
      since.toISOString(),
      listener,
    ]);
  }

  activityOfEach(since: Date): ReturnType<RecordReader['activityOfEach']> {
    return this.sql.readObjects(this.sums(', listener', ''), [since.toISOString()]);
  }

  async addActivity(counts: readonly ActivityCount[]): Promise<void> {
    await this.sql.change(
      `INSERT INTO ${this.sql.schema}.durable_activity AS a (minute, listener, delivered, errors, total_ms)
       SELECT * FROM jsonb_to_recordset($1) AS given(minute timestamptz, listener text, delivered int, errors int, "totalMs" float8)
       ORDER BY minute, listener ON CONFLICT (minute, listener) DO UPDATE SET delivered = a.delivered + excluded.delivered,
         errors = a.errors + excluded.errors, total_ms = a.total_ms + excluded.total_ms`,
      counts.map(({ listenerId, ...count }) => ({ listener: escapeListenerId(listenerId), ...count })),
    );
  }

  private sums(moreKeys: string, moreConditions: string): string {
    return `SELECT minute AS at ${moreKeys}, sum(delivered) AS delivered, sum(errors) AS errors,
        sum(total_ms) / sum(delivered + errors) AS "meanMs"
      FROM ${this.sql.schema}.durable_activity WHERE minute >= $1::text::timestamptz ${moreConditions} GROUP BY minute ${moreKeys}`;
  }
}
