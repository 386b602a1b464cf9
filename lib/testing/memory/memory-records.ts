import type { Read, StoreTime } from '../../durable/store/driver/delivery-row.js';
import {
  type First,
  PRIMARY_KEYS,
  type RecordChange,
  type Records,
  type RecordTables,
  type Table,
  type Where,
} from '../../durable/store/driver/records.js';
import { isObject } from '../../support/check-options.js';
import { entryOf } from '../../support/maps.js';
import { DONE } from '../../support/promises.js';

type Value = string | number | boolean | null;
type Condition = Value | { oneOf: readonly Value[] } | { below: Value } | { above: Value };

/** The store's small tables, each a map by its primary key. */
export class MemoryRecords implements RecordTables {
  private readonly tables = new Map<Table, Map<string, object>>();

  constructor(private readonly now: () => StoreTime) {}

  read<T extends Table>(
    table: T,
    where: Where<Records[T]>,
    first?: First<Records[T]>,
  ): Promise<Read<Records[T]>> {
    const rows = this.select(table, where);
    if (first) rows.sort((a, b) => (a[first.orderBy] < b[first.orderBy] ? -1 : 1));
    return Promise.resolve({ now: this.now(), rows: rows.slice(0, first?.limit).map(copyOf) });
  }

  put<T extends Table>(table: T, rows: readonly Records[T][]): Promise<void> {
    for (const row of rows) this.store(table, row);
    return DONE;
  }

  add<T extends Table>(table: T, rows: readonly Records[T][]): Promise<number> {
    const stored = this.rowsOf(table);
    const before = stored.size;
    for (const row of rows) if (!stored.has(idOf(table, row))) this.store(table, row);
    return Promise.resolve(stored.size - before);
  }

  update<T extends Table>(table: T, where: Where<Records[T]>, values: Partial<Records[T]>): Promise<number> {
    const rows = this.select(table, where);
    for (const row of rows) this.store(table, { ...row, ...copyOf(values) });
    return Promise.resolve(rows.length);
  }

  delete<T extends Table>(table: T, where: Where<Records[T]>, limit?: number): Promise<number> {
    const rows = this.select(table, where).slice(0, limit);
    for (const row of rows) this.rowsOf(table).delete(idOf(table, row));
    return Promise.resolve(rows.length);
  }

  select<T extends Table>(table: T, where: Where<Records[T]>): Records[T][] {
    const conditions = Object.entries(where as Record<string, Condition | undefined>);
    const tests = conditions.map(([field, condition]) => ({ field, test: testOf(condition) }));
    const stored = this.rowsOf(table);
    const rows = idsNamedBy(table, where)?.flatMap((id) => stored.get(id) ?? []) ?? [...stored.values()];
    return rows.filter((row) =>
      tests.every(({ field, test }) => test(Reflect.get(row, field) as Value)),
    ) as Records[T][];
  }

  store<T extends Table>(table: T, row: Records[T]): void {
    this.rowsOf(table).set(idOf(table, row), copyOf(row));
  }

  change(change: RecordChange): void {
    if ('put' in change) this.store(change.table, change.put);
    else this.rowsOf(change.table).delete(idOf(change.table, change.delete));
  }

  empty(): void {
    this.tables.clear();
  }

  private rowsOf(table: Table): Map<string, object> {
    return entryOf(this.tables, table, () => new Map<string, object>());
  }
}

function idOf(table: Table, row: object): string {
  return JSON.stringify(PRIMARY_KEYS[table].map((field) => (row as Record<string, unknown>)[field]));
}

/** Nothing unless the condition names the values of the whole primary key. */
function idsNamedBy(table: Table, where: object): string[] | undefined {
  let keys: Value[][] = [[]];
  for (const field of PRIMARY_KEYS[table]) {
    const values = valuesOf(Reflect.get(where, field) as Condition | undefined);
    if (!values) return undefined;
    keys = keys.flatMap((key) => Array.from(values, (value) => [...key, value]));
  }
  return keys.map((key) => JSON.stringify(key));
}

function valuesOf(condition: Condition | undefined): Set<Value> | undefined {
  if (isObject(condition)) return 'oneOf' in condition ? new Set(condition.oneOf) : undefined;
  return condition === undefined ? undefined : new Set([condition]);
}

function testOf(condition: Condition | undefined): (value: Value) => boolean {
  if (isObject(condition) && 'below' in condition)
    return (value) => value !== null && value < condition.below!;
  if (isObject(condition) && 'above' in condition)
    return (value) => value !== null && value > condition.above!;
  const values = valuesOf(condition);
  return (value) => values?.has(value) ?? true;
}

/** Through JSON, as into or out of a database. */
export function copyOf<Copied>(value: Copied): Copied {
  return JSON.parse(JSON.stringify(value)) as Copied;
}
