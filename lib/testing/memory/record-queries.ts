import type { ActivityMinute, KeptDelivery } from '../../durable/records.js';
import type { HistoryFilter, Page, RecordReader } from '../../durable/store/delivery-admin.js';
import type { ActivityCount } from '../../durable/store/delivery-admin.js';
import type { Records } from '../../durable/store/driver/records.js';
import { escapeListenerId, unescapeListenerId } from '../../durable/store/listener-id.js';
import { groupBy } from '../../support/group-by.js';
import { DONE } from '../../support/promises.js';
import type { MemoryTables } from './memory-tables.js';
import { namedBy } from './row-filters.js';
import { keptDeliveryOf } from '../../durable/store/kept-delivery.js';

type Activity = Records['activity'];
type Totals = Pick<Activity, 'delivered' | 'errors' | 'totalMs'>;

/** The kept deliveries and the activity, in memory. */
export class RecordQueries implements RecordReader {
  constructor(protected readonly tables: MemoryTables) {}

  history(filter: HistoryFilter, { limit, after }: Page): Promise<KeptDelivery[]> {
    const page = this.kept(filter)
      .filter(({ id }) => after === undefined || id < after)
      .sort((a, b) => (a.id < b.id ? 1 : -1))
      .slice(0, limit);
    return Promise.resolve(page.map(keptDeliveryOf));
  }

  countHistory(filter: HistoryFilter): Promise<number> {
    return Promise.resolve(this.kept(filter).length);
  }

  activity(since: Date, listenerId: string | undefined): Promise<ActivityMinute[]> {
    const listener = listenerId === undefined ? undefined : escapeListenerId(listenerId);
    return Promise.resolve(byMinute(this.tables.records.select('activity', { listener }), since));
  }

  activityOfEach(since: Date): ReturnType<RecordReader['activityOfEach']> {
    const byListener = groupBy(this.tables.records.select('activity', {}), ({ listener }) => listener);
    return Promise.resolve(
      [...byListener].flatMap(([listener, rows]) =>
        byMinute(rows, since).map((minute) => ({ ...minute, listenerId: unescapeListenerId(listener) })),
      ),
    );
  }

  addActivity(counts: readonly ActivityCount[]): Promise<void> {
    const { records } = this.tables;
    for (const count of counts) {
      const key = { minute: count.minute.getTime(), listener: escapeListenerId(count.listenerId) };
      records.store('activity', { ...key, ...sumOf([count, ...records.select('activity', key)]) });
    }
    return DONE;
  }

  private kept(filter: HistoryFilter): Records['history'][] {
    const { records, now } = this.tables;
    return records.select('history', { expiresAt: { above: now() } }).filter(namedBy(filter));
  }
}

function byMinute(rows: readonly Activity[], since: Date): ActivityMinute[] {
  const recent = rows.filter(({ minute }) => minute >= since.getTime());
  return Array.from(
    groupBy(recent, ({ minute }) => minute),
    ([minute, parts]) => {
      const { delivered, errors, totalMs } = sumOf(parts);
      return { at: new Date(minute), delivered, errors, meanMs: totalMs / (delivered + errors) };
    },
  );
}

function sumOf(parts: readonly Totals[]): Totals {
  const sum = (field: keyof Totals): number => parts.reduce((total, part) => total + part[field], 0);
  return { delivered: sum('delivered'), errors: sum('errors'), totalMs: sum('totalMs') };
}
