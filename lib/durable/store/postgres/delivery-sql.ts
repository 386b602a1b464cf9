// Pieces of SQL on durable_delivery that the functions and the admin share.

/** The condition of the index on keys, which a query must repeat to use it. */
export const HAS_KEY = `key IS NOT NULL AND state <> 'incoming'`;

/** The blocks that this connection has lately read of the deliveries, and of these indexes on them. */
export function blocksRead(schema: string, ...indexes: string[]): string {
  const relations = ['durable_delivery', ...indexes.map((index) => `durable_delivery_${index}`)];
  const counts = relations.map((name) => `pg_stat_get_xact_blocks_fetched('${schema}.${name}'::regclass)`);
  return `(${counts.join(' + ')})`;
}

/** The state of a delivery that nothing but its time holds back. */
export function stateAt(schema: string, dueAt: string): string {
  return `(CASE WHEN ${dueAt} > clock_timestamp() THEN 'delayed' ELSE 'waiting' END)::${schema}.durable_state`;
}

/** The body of the delivery `d` as JSON, if that is shared. Otherwise it is in `data`. */
export function sharedBody(schema: string): string {
  return `CASE WHEN d.body_id IS NOT NULL THEN (SELECT to_json(body) FROM ${schema}.durable_shared_body WHERE id = d.body_id) END`;
}

/** Puts together what `sharedBody` and `data` hold. */
export function wholeData<Data>(data: Data, body: string | null | undefined): Data {
  return typeof body === 'string' ? { ...data, body } : data;
}

/** A FROM item: the deliveries `d` that the claim `c` still has, with these columns. */
export function deliveriesOfClaim(schema: string, columns = ''): string {
  return `LATERAL unnest(c.deliveries) AS claimed(id), LATERAL (
    SELECT ${columns} FROM ${schema}.durable_delivery d
    WHERE d.listener = c.listener AND d.id = claimed.id AND d.claim = c.id ORDER BY d.instance LIMIT 1) d`;
}

/** A query for the values of `listener` in a table whose primary key begins with it. It reads one row for each. */
export function listenersIn(table: string): string {
  return `WITH RECURSIVE found(listener) AS (
      (SELECT listener FROM ${table} ORDER BY listener LIMIT 1)
      UNION ALL SELECT (SELECT listener FROM ${table} t WHERE t.listener > found.listener ORDER BY listener LIMIT 1)
      FROM found WHERE listener IS NOT NULL
    ) SELECT listener FROM found WHERE listener IS NOT NULL`;
}

/**
 * The key of a listener's advisory lock. Whoever changes its deliveries holds it: alone for a request that
 * `isExclusive`, and otherwise shared. Take several in byte order.
 */
export function listenerLock(schema: string, listener: string): string {
  return `hashtextextended('${schema} durable ' || ${listener}, 0)`;
}
