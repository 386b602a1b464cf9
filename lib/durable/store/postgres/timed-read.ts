import type { Read, StoreTime } from '../driver/delivery-row.js';
import { fromColumns } from './columns.js';
import type { StoreSql } from './store-sql.js';

/** The rows of a query in its order, as `fromColumns` gives them, and the store's time. */
export async function timedRead<Row>(
  sql: StoreSql,
  query: string,
  values?: readonly unknown[],
): Promise<Read<Row>> {
  const [answer] = await sql.read<{ json: string }>(
    `SELECT json_build_object('read_at', clock_timestamp(), 'rows', coalesce(json_agg(found), '[]'))::text AS json
     FROM (${query}) found`,
    values,
  );
  const { readAt, rows } = fromColumns<{ readAt: StoreTime; rows: Record<string, unknown>[] }>(
    JSON.parse(answer!.json) as Record<string, unknown>,
  );
  return { now: readAt, rows: rows.map((row) => fromColumns<Row>(row)) };
}
