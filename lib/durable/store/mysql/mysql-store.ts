import type { Read, StoreTime } from '../driver/delivery-row.js';
import type { Sender } from './connection/mysql-database.js';
import { NOW } from './sql-text.js';
import type { Tables } from './tables.js';

/** A database, and the place of the store in it. */
export interface MysqlStore {
  readonly database: Sender;
  readonly tables: Tables;
}

/** The time is read second, so that no row is from its future. */
export async function readWithTime<Row>({ database }: MysqlStore, query: string): Promise<Read<Row>> {
  const [rows, [time]] = await database.send<[object[], [{ now: StoreTime }]]>([
    query,
    `SELECT ${NOW} AS now`,
  ]);
  return { now: time.now, rows: rows as Row[] };
}

export async function readCount({ database }: MysqlStore, ...statements: string[]): Promise<number> {
  return (await database.readOne<{ count: number }>(...statements)).count;
}
