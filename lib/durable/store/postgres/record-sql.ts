import { PRIMARY_KEYS, type Table } from '../driver/records.js';
import { columnOf } from './columns.js';

// These statements read `$1` as a jsonb array of rows, as `toColumns` gives them.

export function tableOf(schema: string, table: Table): string {
  return `${schema}.durable_${columnOf(table)}`;
}

/** Inserts or replaces records that have these fields. In the order of the key, so that two cannot deadlock. */
export function putSql(schema: string, table: Table, fields: readonly string[]): string {
  const columns = fields.map(columnOf);
  const key = keyOf(table);
  return `INSERT INTO ${tableOf(schema, table)} (${columns.join()})
    SELECT ${columns.join()} FROM jsonb_populate_recordset(NULL::${tableOf(schema, table)}, $1) ORDER BY ${key}
    ON CONFLICT (${key}) DO UPDATE SET ${columns.map((column) => `${column} = excluded.${column}`).join()}`;
}

export function deleteSql(schema: string, table: Table): string {
  const key = keyOf(table);
  return `DELETE FROM ${tableOf(schema, table)}
    WHERE (${key}) IN (SELECT ${key} FROM jsonb_populate_recordset(NULL::${tableOf(schema, table)}, $1))`;
}

function keyOf(table: Table): string {
  return PRIMARY_KEYS[table].map(columnOf).join();
}
