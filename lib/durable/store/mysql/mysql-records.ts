import type { Read } from '../driver/delivery-row.js';
import {
  type First,
  PRIMARY_KEYS,
  type Records,
  type RecordTables,
  type Table,
  type Where,
} from '../driver/records.js';
import { atomically } from './connection/mysql-database.js';
import { type MysqlStore, readCount, readWithTime } from './mysql-store.js';
import { columnOf, isOneOf, keepRows, keptRows, literal, SKIP_LOCKED } from './sql-text.js';

const ROW_COUNT = 'SELECT ROW_COUNT() AS count';

/** The store's small tables, on MySQL. */
export class MysqlRecords implements RecordTables {
  constructor(private readonly store: MysqlStore) {}

  read<T extends Table>(
    table: T,
    where: Where<Records[T]>,
    first?: First<Records[T]>,
  ): Promise<Read<Records[T]>> {
    const order = first ? `ORDER BY ${columnOf(first.orderBy)} LIMIT ${first.limit}` : '';
    return readWithTime(
      this.store,
      `SELECT * FROM ${this.store.tables[table]} WHERE ${conditionOf(where)} ${order}`,
    );
  }

  async put<T extends Table>(table: T, rows: readonly Records[T][]): Promise<void> {
    if (rows.length > 0) await this.store.database.send([`REPLACE INTO ${this.withValues(table, rows)}`]);
  }

  async add<T extends Table>(table: T, rows: readonly Records[T][]): Promise<number> {
    if (rows.length === 0) return 0;
    return readCount(this.store, `INSERT IGNORE INTO ${this.withValues(table, rows)}`, ROW_COUNT);
  }

  update<T extends Table>(table: T, where: Where<Records[T]>, values: Partial<Records[T]>): Promise<number> {
    const assignments = givenEntries(values).map(
      ([field, value]) => `${columnOf(field)} = ${literal(value)}`,
    );
    const statement = `UPDATE ${this.store.tables[table]} SET ${assignments.join()} WHERE ${conditionOf(where)}`;
    return readCount(this.store, statement, ROW_COUNT);
  }

  delete<T extends Table>(table: T, where: Where<Records[T]>, limit?: number): Promise<number> {
    const [name, condition] = [this.store.tables[table], conditionOf(where)];
    if (limit !== undefined) return deleteUnlocked(this.store, name, PRIMARY_KEYS[table], condition, limit);
    return readCount(this.store, `DELETE FROM ${name} WHERE ${condition}`, ROW_COUNT);
  }

  private withValues(table: Table, rows: readonly object[]): string {
    const fields = Object.keys(rows[0]!);
    const tuples = rows.map((row) => `(${fields.map((field) => literal(Reflect.get(row, field))).join()})`);
    return `${this.store.tables[table]} (${fields.map(columnOf).join()}) VALUES ${tuples.join()}`;
  }
}

/** Deletes up to `limit` rows `d` that nobody has locked, and resolves with their number. */
export function deleteUnlocked(
  store: MysqlStore,
  table: string,
  key: readonly string[],
  condition: string,
  limit: number,
): Promise<number> {
  const found = `SELECT ${key.map(columnOf).join()} FROM ${table} d WHERE ${condition} LIMIT ${limit} ${SKIP_LOCKED}`;
  const statements = [
    keepRows('@found', key, found),
    `DELETE d FROM ${keptRows('@found', key)} ${joinByKey(table, key)}`,
    ROW_COUNT,
  ];
  return readCount(store, ...atomically(statements));
}

/** Joins the row `d` of a table whose primary key is that of `j`. */
export function joinByKey(table: string, key: readonly string[]): string {
  const equalities = key.map(columnOf).map((column) => `d.${column} = j.${column}`);
  return `STRAIGHT_JOIN ${table} d FORCE INDEX (PRIMARY) ON ${equalities.join(' AND ')}`;
}

export function givenEntries(values: object): [string, unknown][] {
  return Object.entries(values).filter(([, value]) => value !== undefined);
}

function conditionOf(where: object): string {
  const parts = givenEntries(where).map(([field, test]) => testOf(columnOf(field), test));
  return parts.join(' AND ') || 'true';
}

function testOf(column: string, test: unknown): string {
  if (test === null) return `${column} IS NULL`;
  if (typeof test !== 'object') return `${column} = ${literal(test)}`;
  if ('oneOf' in test) return isOneOf(column, test.oneOf as unknown[]);
  if ('below' in test) return `${column} < ${literal(test.below)}`;
  return `${column} > ${literal((test as { above: unknown }).above)}`;
}
