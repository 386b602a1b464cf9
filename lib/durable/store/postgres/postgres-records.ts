import type { Read } from '../driver/delivery-row.js';
import {
  type First,
  isTimeField,
  PRIMARY_KEYS,
  type Records,
  type RecordTables,
  type Table,
  type Where,
} from '../driver/records.js';
import { columnOf, toColumns } from './columns.js';
import { putSql, tableOf } from './record-sql.js';
import { type StoreSql, unlockedRows } from './store-sql.js';
import { timedRead } from './timed-read.js';

const UUID_FIELDS = new Set(['id', 'delivery', 'begun', 'standsFor']);

/** The store's small tables. Each call is one statement. */
export class PostgresRecords implements RecordTables {
  constructor(private readonly sql: StoreSql) {}

  read<T extends Table>(
    table: T,
    where: Where<Records[T]>,
    first?: First<Records[T]>,
  ): Promise<Read<Records[T]>> {
    const { condition, values } = new WhereSql(where, '$1::text::jsonb');
    const order = first ? `ORDER BY ${columnOf(first.orderBy)} LIMIT ${first.limit}` : '';
    return timedRead(
      this.sql,
      `SELECT * FROM ${this.nameOf(table)} WHERE ${condition} ${order}`,
      values.length > 0 ? [JSON.stringify(values)] : [],
    );
  }

  async put<T extends Table>(table: T, rows: readonly Records[T][]): Promise<void> {
    if (rows.length > 0)
      await this.sql.change(putSql(this.sql.schema, table, Object.keys(rows[0]!)), rows.map(toColumns));
  }

  // In the order of the key, so that two instances which add the same records cannot deadlock.
  async add<T extends Table>(table: T, rows: readonly Records[T][]): Promise<number> {
    if (rows.length === 0) return 0;
    const name = this.nameOf(table);
    return this.sql.change(
      `INSERT INTO ${name} SELECT * FROM jsonb_populate_recordset(NULL::${name}, $1)
       ORDER BY ${PRIMARY_KEYS[table].map(columnOf).join()} ON CONFLICT DO NOTHING`,
      rows.map(toColumns),
    );
  }

  update<T extends Table>(table: T, where: Where<Records[T]>, set: Partial<Records[T]>): Promise<number> {
    const name = this.nameOf(table);
    const { condition, values } = new WhereSql(where, `$1->'where'`);
    const columns = Object.keys(set).map(columnOf).join(', ');
    return this.sql.change(
      `UPDATE ${name} SET (${columns}) = (SELECT ${columns} FROM jsonb_populate_record(NULL::${name}, $1->'set'))
       WHERE ${condition}`,
      { where: values, set: toColumns(set) },
    );
  }

  delete<T extends Table>(table: T, where: Where<Records[T]>, limit?: number): Promise<number> {
    const name = this.nameOf(table);
    const { condition, order, values } = new WhereSql(where, '$1');
    const chosen = limit === undefined ? condition : unlockedRows(name, `${condition} ${order}`, limit);
    return this.sql.change(`DELETE FROM ${name} WHERE ${chosen}`, values);
  }

  private nameOf(table: Table): string {
    return tableOf(this.sql.schema, table);
  }
}

/** A `Where` as a condition. It reads its `values` from `source`, which is SQL for them as a jsonb array. */
class WhereSql {
  readonly values: unknown[] = [];
  readonly condition: string;
  /** With it a search for the oldest records takes their index, whatever the statistics say. */
  order = '';

  constructor(
    where: object,
    private readonly source: string,
  ) {
    const given = Object.entries(where).filter(([, test]) => test !== undefined);
    this.condition = given.map(([field, test]) => this.test(field, test)).join(' AND ') || 'true';
  }

  private test(field: string, test: unknown): string {
    const column = columnOf(field);
    if (test === null) return `${column} IS NULL`;
    if (typeof test !== 'object') return `${column} = ${this.value(field, test)}`;
    if ('above' in test) return `${column} > ${this.value(field, test.above)}`;
    if ('below' in test) {
      this.order = `ORDER BY ${column}`;
      return `${column} < ${this.value(field, test.below)}`;
    }
    const { oneOf } = test as { oneOf: readonly unknown[] };
    if (oneOf.length === 0) return 'false';
    const at = this.values.push(oneOf.map((value) => stored(field, value))) - 1;
    return `${column} = ANY(ARRAY(SELECT jsonb_array_elements_text(${this.source}->${at})::${typeOf(field, oneOf[0])}))`;
  }

  private value(field: string, value: unknown): string {
    return `(${this.source}->>${this.values.push(stored(field, value)) - 1})::${typeOf(field, value)}`;
  }
}

function stored(field: string, value: unknown): unknown {
  return toColumns({ [field]: value })[columnOf(field)];
}

function typeOf(field: string, value: unknown): string {
  if (isTimeField(field)) return 'timestamptz';
  if (UUID_FIELDS.has(field)) return 'uuid';
  if (typeof value === 'number') return 'int';
  return typeof value === 'boolean' ? 'boolean' : 'text';
}
