import type { ActivityMinute, KeptDelivery } from '../../../records.js';
import type { ActivityCount, HistoryFilter, Page, RecordReader } from '../../delivery-admin.js';
import type { StoreTime } from '../../driver/delivery-row.js';
import type { Records } from '../../driver/records.js';
import { escapeListenerId, unescapeListenerId } from '../../listener-id.js';
import { type MysqlStore, readCount } from '../mysql-store.js';
import { givenRows, literal } from '../sql-text.js';
import { byId, searchEach } from './by-listener.js';
import { historyCondition } from './filter-sql.js';
import { keptDeliveryOf } from '../../kept-delivery.js';

type Minute = Omit<ActivityMinute, 'at'> & { readonly minute: StoreTime };

/** The kept deliveries and the activity, on MySQL. */
export class RecordQueries implements RecordReader {
  constructor(protected readonly store: MysqlStore) {}

  async history(filter: HistoryFilter, { limit, after }: Page): Promise<KeptDelivery[]> {
    const first = `ORDER BY id DESC LIMIT ${limit}`;
    const isLater = after === undefined ? '' : ` AND d.id < ${literal(after.toLowerCase())}`;
    const search = {
      columns: '*',
      condition: historyCondition(filter) + isLater,
      rest: first,
      forAll: first,
    };
    const rows = await searchEach<Records['history']>(this.store, this.store.tables.history, filter, search);
    const page = rows.sort(byId).reverse().slice(0, limit);
    return page.map(keptDeliveryOf);
  }

  countHistory(filter: HistoryFilter): Promise<number> {
    const { history } = this.store.tables;
    return readCount(
      this.store,
      `SELECT COUNT(*) AS count FROM ${history} d WHERE ${historyCondition(filter)}`,
    );
  }

  async activity(since: Date, listenerId: string | undefined): Promise<ActivityMinute[]> {
    const condition =
      listenerId === undefined ? 'true' : `listener = ${literal(escapeListenerId(listenerId))}`;
    const rows = await this.sums<Minute>(since, 'minute', condition);
    return rows.map(({ minute, ...sums }) => ({ at: new Date(minute), ...sums }));
  }

  async activityOfEach(since: Date): ReturnType<RecordReader['activityOfEach']> {
    const rows = await this.sums<Minute & { listener: string }>(since, 'minute, listener', 'true');
    return rows.map(({ minute, listener, ...sums }) => ({
      at: new Date(minute),
      listenerId: unescapeListenerId(listener),
      ...sums,
    }));
  }

  async addActivity(counts: readonly ActivityCount[]): Promise<void> {
    const { activity } = this.store.tables;
    const given = givenRows(
      ['minute', 'listener', 'delivered', 'errors', 'totalMs'],
      counts.map((it) => [
        it.minute.getTime(),
        escapeListenerId(it.listenerId),
        it.delivered,
        it.errors,
        it.totalMs,
      ]),
    );
    const sums = ['delivered', 'errors', 'total_ms'].map(
      (column) => `${column} = ${activity}.${column} + j.${column}`,
    );
    await this.store.database.send([
      `INSERT INTO ${activity} (minute, listener, delivered, errors, total_ms)
       SELECT j.minute, j.listener, j.delivered, j.errors, j.total_ms FROM ${given} ON DUPLICATE KEY UPDATE ${sums.join()}`,
    ]);
  }

  private sums<Row>(since: Date, keys: string, condition: string): Promise<Row[]> {
    return this.store.database.read(
      `SELECT ${keys}, SUM(delivered) AS delivered, SUM(errors) AS errors, SUM(total_ms) / SUM(delivered + errors) AS mean_ms
       FROM ${this.store.tables.activity} WHERE minute >= ${since.getTime()} AND ${condition} GROUP BY ${keys}`,
    );
  }
}
