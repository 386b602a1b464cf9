import type { EventState } from '../../../stored-events.js';
import type { DeliveryFilter, HistoryFilter } from '../../delivery-admin.js';
import { forJsonb } from '../../jsonb-text.js';
import { escapeListenerId } from '../../listener-id.js';
import { HAS_KEY, listenersIn } from '../delivery-sql.js';

/** What an operator sees. Each is written so that the partial indexes can serve it, which `clock_timestamp()` prevents. */
export const STATE_CONDITIONS: Readonly<Record<EventState, string>> = {
  active: `state = 'waiting' AND claim IS NOT NULL`,
  failed: `error_group IS NOT NULL AND state = 'failed'`,
  retrying: `error_group IS NOT NULL AND state <> 'failed'`,
  blocked: `state = 'blocked'`,
  delayed: `(state = 'delayed' OR state = 'incoming') AND error_group IS NULL AND due_at > now()`,
  waiting: `(state = 'waiting' AND claim IS NULL OR state = 'delayed' AND due_at <= now()
    OR state = 'incoming' AND due_at <= clock_timestamp()) AND error_group IS NULL`,
};

/** A filter as conditions on the row `d`. The user's values are only ever parameters. */
export class FilterSql {
  readonly values: (string | null)[] = [];
  private readonly conditions = ['true'];
  /** Whether a part of the filter is in no index. */
  private isUnindexed: boolean;

  private constructor(
    private readonly table: string,
    private readonly filter: HistoryFilter,
  ) {
    const { ids, idEndsWith, eventName, nameContains } = filter;
    this.isUnindexed = (idEndsWith ?? eventName ?? nameContains) !== undefined;
    if (ids) this.conditions.push(this.among(ids));
    if (idEndsWith !== undefined)
      this.conditions.push(`right(id::text, ${idEndsWith.length}) = ${this.add(idEndsWith)}`);
    if (eventName !== undefined) this.conditions.push(`event_name = ${this.add(forJsonb(eventName))}`);
    if (nameContains !== undefined) {
      // Only the case of A to Z is ignored, which is much quicker than by the rules of a language.
      const part = this.add(forJsonb(nameContains));
      this.conditions.push(`strpos(lower(event_name COLLATE "C"), lower(${part} COLLATE "C")) > 0`);
    }
  }

  static onHistory(schema: string, filter: HistoryFilter): FilterSql {
    const sql = new FilterSql(`${schema}.durable_history`, filter);
    sql.conditions.push('expires_at > now()');
    if (filter.key !== undefined) sql.conditions.push(`key = ${sql.add(filter.key)}`);
    return sql;
  }

  static onDeliveries(schema: string, filter: DeliveryFilter): FilterSql {
    const sql = new FilterSql(`${schema}.durable_delivery`, filter);
    const { conditions } = sql;
    const { instance, key, states, error, olderThanSeconds, publishedBefore } = filter;
    sql.isUnindexed ||= olderThanSeconds !== undefined || states?.join() === 'active';
    if (instance !== undefined) conditions.push(`instance = ${sql.add(instance)}`);
    if (key !== undefined) conditions.push(`key = ${sql.add(key)} AND (${HAS_KEY} OR state = 'incoming')`);
    if (states)
      conditions.push(`(${states.map((state) => `(${STATE_CONDITIONS[state]})`).join(' OR ') || 'false'})`);
    if (error !== undefined) conditions.push(`error_group = ${sql.add(error)}`);
    if (olderThanSeconds !== undefined)
      conditions.push(`published_at <= now() - make_interval(secs => ${sql.add(olderThanSeconds)}::float8)`);
    // As a subquery it is parsed once, and not for each row.
    if (publishedBefore)
      conditions.push(`published_at <= (SELECT ${sql.add(publishedBefore.toISOString())}::timestamptz)`);
    return sql;
  }

  get condition(): string {
    return this.conditions.join(' AND ');
  }

  /** Returns the SQL that reads it, as text. */
  add(value: string | number | null): string {
    return `$${this.values.push(value === null ? null : String(value))}::text`;
  }

  /** A FROM item with `l.listener`, and `select` as `d` on that listener's rows that match. `rest` follows its condition. */
  forEachListener(select: string, rest = ''): string {
    const { listenerId } = this.filter;
    const where = (listener: string): string =>
      `SELECT ${select} FROM ${this.table} d WHERE d.listener = ${listener} AND ${this.condition} ${rest}`;
    if (listenerId === undefined) return `(${listenersIn(this.table)}) l, LATERAL (${where('l.listener')}) d`;
    const listener = this.add(escapeListenerId(listenerId));
    return `(SELECT ${listener} COLLATE "C" AS listener) l, (${where(listener)}) d`;
  }

  /** A FROM item with the `listener` and `select` of the rows that match. `rest` must order and limit them. */
  firstRows(select: string, rest: string, restWithNoIndex = rest): string {
    return this.isUnindexed ? this.inOnePass(select, restWithNoIndex) : this.forEachListener(select, rest);
  }

  /** A query for the `count` of the rows that match. */
  count(): string {
    return `SELECT count(*) FROM ${this.inOnePass('true', '')}`;
  }

  // The rows of all listeners share their pages, so a walk through each listener's would read a page for every row.
  // Only an id and a key are found quicker by listener, with which their indexes begin.
  private inOnePass(select: string, rest: string): string {
    const { listenerId, ids, key } = this.filter;
    if ((listenerId ?? ids ?? key) !== undefined) return this.forEachListener(select, rest);
    return `(SELECT listener, ${select} FROM ${this.table} d WHERE ${this.condition} ${rest}) d`;
  }

  // Before PostgreSQL 17, a scan in the order of the ids could not skip to those of a list. The range lets it.
  // As a subquery the list is parsed once, and not for each row.
  private among(ids: readonly string[]): string {
    const sorted = ids.map((id) => id.toLowerCase()).sort();
    const [lowest, highest] = [this.add(sorted[0] ?? null), this.add(sorted.at(-1) ?? null)];
    return `id BETWEEN ${lowest}::uuid AND ${highest}::uuid AND id = ANY((SELECT ${this.add(`{${sorted.join()}}`)}::uuid[])::uuid[])`;
  }
}
