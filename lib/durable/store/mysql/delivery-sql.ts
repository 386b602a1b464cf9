import type { DeliveryData } from '../new-delivery.js';
import { columnOf, literal } from './sql-text.js';
import type { Tables } from './tables.js';

// Pieces of SQL on the delivery `d` that the steps and the queries share.

/** The fields of a `DeliveryRow`. */
export const ROW_FIELDS =
  `listener id instance revision state position publishedAt dueAt priority groupKey key
  debounceUntil idempotencyHash isUnique isSubmitted hold claim isAhead ending attempts crashesInARow isSuspect isPostponed
  retries retryDelaySeconds timeoutSeconds errors errorGroup failingSince failedAt eventName`.split(/\s+/);

export const ROW_COLUMNS = ROW_FIELDS.map((field) => `d.${columnOf(field)}`).join();

/** Among those of one listener. */
export const ROW_KEY = ['id', 'instance'];

export const IS_CLAIMABLE = `d.state = 'waiting' AND d.is_claimed = false`;
export const IS_ACTIVE = `d.state = 'waiting' AND d.is_claimed = true`;

/** A row as `dataColumns` gives it. */
export interface WithBody {
  readonly data: DeliveryData;
  readonly body: string | null;
}

export function dataColumns({ sharedBody }: Tables): string {
  return `d.data, (SELECT body FROM ${sharedBody} b WHERE b.id = d.body_id) AS body`;
}

export function withWholeData<Row extends WithBody>({ body, ...row }: Row): Omit<Row, 'body'> {
  return body === null ? row : { ...row, data: { ...row.data, body } };
}

/** For a FROM clause. The index is named, since the statistics of a queue are never up to date. */
export function deliveriesBy({ delivery }: Tables, index: string): string {
  return `${delivery} d FORCE INDEX (${index})`;
}

/** Joins the delivery of a listener that has the `ROW_KEY` of `j`. */
export function joinDelivery(tables: Tables, listener: string, join = 'STRAIGHT_JOIN'): string {
  return `${join} ${deliveriesBy(tables, 'PRIMARY')} ON d.listener = ${literal(listener)} AND d.id = j.id AND d.instance = j.instance`;
}

/**
 * A query for the first rows `f` in the order of an index, whose leading columns equal the SQL in `prefix`. If that comes
 * from an outer query, MySQL sorts all the rows unless the order names those columns too. MariaDB sorts them if it does.
 */
export function firstInIndex(
  { delivery }: Tables,
  index: string,
  prefix: Readonly<Record<string, string>>,
  order: readonly string[],
  { columns = `f.${order[0]}`, limit = 1, direction = 'ASC' } = {},
): string {
  const equalities = Object.entries(prefix).map(([column, value]) => `f.${column} = ${value}`);
  const by = (names: readonly string[]): string => names.map((name) => `f.${name} ${direction}`).join();
  return `SELECT ${columns} FROM ${delivery} f FORCE INDEX (${index})
    WHERE ${equalities.join(' AND ')} ORDER BY /*!80000 ${by(Object.keys(prefix))}, */ ${by(order)} LIMIT ${limit}`;
}

/** A query for the first admitted deliveries `f` of a key, given SQL for that. */
export function admittedOfKey(
  tables: Tables,
  { key, listener, instance }: Record<'key' | 'listener' | 'instance', string>,
  options: Parameters<typeof firstInIndex>[4],
): string {
  const prefix = { key, listener, instance, is_admitted: 'true' };
  return firstInIndex(tables, 'by_key', prefix, ['position', 'id'], options);
}

/** SQL for when a listener's next delay ends, or NULL. */
export function nextDueAt(tables: Tables, listener: string): string {
  return `(${firstInIndex(tables, 'by_time', { listener, state: "'delayed'" }, ['due_at'])})`;
}

export function hasIncoming(tables: Tables, listener: string): string {
  return hasAny(tables, 'by_arrival', `d.listener = ${listener} AND d.is_admitted = false`);
}

export function isPaused({ pause }: Tables, listener: string): string {
  return `(SELECT 1 FROM ${pause} p WHERE p.listener = ${listener}) IS NOT NULL`;
}

// EXISTS would let the optimizer read all the rows first.
export function hasAny(tables: Tables, index: string, condition: string): string {
  return `(SELECT 1 FROM ${deliveriesBy(tables, index)} WHERE ${condition} LIMIT 1) IS NOT NULL`;
}
