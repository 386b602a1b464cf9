import { groupBy } from '../../../../support/group-by.js';
import type { Change, RowChange } from '../../driver/changes.js';
import type { RowValues } from '../../driver/delivery-row.js';
import { PRIMARY_KEYS } from '../../driver/records.js';
import { joinDelivery, ROW_FIELDS, ROW_KEY } from '../delivery-sql.js';
import { insertStatementsOfChanges } from '../insert-sql.js';
import { givenEntries, joinByKey } from '../mysql-records.js';
import { columnOf, givenRows, keepRows, keptRows, SKIP_LOCKED } from '../sql-text.js';
import type { Tables } from '../tables.js';

export const DELETED_FIELDS = [...ROW_KEY, 'key'];

const IS_DONE = '@go AND NOT FIND_IN_SET(CONVERT(j.change USING utf8mb4), @undone)';
const COPIED_FIELDS = [...ROW_FIELDS.filter((field) => field !== 'revision'), 'data', 'bodyId', 'bodyLength'];

type Numbered<Part> = Part & { readonly change: number };

/** Rows that get new values in the same fields, so that one statement does for all. */
interface Batch {
  readonly from: string;
  /** By field, the SQL for its new value. */
  readonly values: ReadonlyMap<string, string>;
}

/** Locks the rows of the changes, finds out which changes can be made, and makes those. */
export function changeStatements(tables: Tables, listener: string, changes: readonly Change[]): string[] {
  const rows = changes.flatMap(({ rows }, change) => rows.map((row) => ({ ...row, change })));
  const inserts = changes.flatMap(({ inserts }, change) => (inserts ? [{ change, rows: inserts }] : []));
  return [
    ...(rows.length > 0 ? rowStatements(tables, listener, rows) : []),
    ...recordStatements(tables, changes),
    ...insertStatementsOfChanges(tables, inserts, IS_DONE),
  ];
}

// InnoDB lets go of a row that the WHERE clause drops, so there is none where rows are locked.
function lockRows(tables: Tables, listener: string, rows: readonly Numbered<RowChange>[]): string[] {
  const given = rows.map(({ change, row }) => [change, row.id, row.instance, row.revision, row.claim]);
  const changesWithMissingRows = (variable: string): string =>
    `SELECT COALESCE(GROUP_CONCAT(IF(d.id IS NULL, CONVERT(j.change USING utf8mb4), NULL)), '') INTO ${variable}
     FROM ${givenRows(['change', ...ROW_KEY, 'revision', 'claim'], given)}
     ${joinDelivery(tables, listener, 'LEFT JOIN')} AND d.revision = j.revision AND d.claim <=> j.claim`;
  return [
    `${changesWithMissingRows('@undone')} ${SKIP_LOCKED}`,
    `${changesWithMissingRows('@stale')} WHERE @undone <> ''`,
  ];
}

function rowStatements(tables: Tables, listener: string, rows: readonly Numbered<RowChange>[]): string[] {
  const join = joinDelivery(tables, listener);
  const copies = batchesOf(rows.flatMap((row) => (row.copies ?? []).map((set) => ({ ...row, set }))));
  const updates = batchesOf(rows.filter(({ set }) => set));
  const deleted = rows.filter(({ set }) => !set).map(({ change, row }) => [change, row.id, row.instance]);
  const statements = lockRows(tables, listener, rows);
  for (const { from, values } of copies) {
    statements.push(`INSERT INTO ${tables.delivery} (${COPIED_FIELDS.map(columnOf).join()})
      SELECT ${COPIED_FIELDS.map((field) => values.get(field) ?? `d.${columnOf(field)}`).join()} FROM ${from} ${join} WHERE ${IS_DONE}`);
  }
  for (const { from, values } of updates) {
    const assignments = Array.from(values, ([field, value]) => `d.${columnOf(field)} = ${value}`);
    statements.push(
      `UPDATE ${from} ${join} SET ${[...assignments, 'd.revision = d.revision + 1'].join()} WHERE ${IS_DONE}`,
    );
  }
  if (deleted.length > 0) {
    const found = `SELECT d.id, d.instance, IF(d.is_admitted, d.key, NULL) AS \`key\`
      FROM ${givenRows(['change', ...ROW_KEY], deleted)} ${join} WHERE ${IS_DONE}`;
    statements.push(
      keepRows('@deleted', DELETED_FIELDS, found),
      `DELETE d FROM ${keptRows('@deleted', ROW_KEY)} ${join}`,
    );
  }
  return statements;
}

function batchesOf(rows: readonly Numbered<RowChange>[]): Batch[] {
  const entries = rows.map(({ change, row, set }) => ({ change, row, values: valuesToSend(set!) }));
  const groups = groupBy(entries, ({ values }) => values.map(([field]) => field).join());
  return Array.from(groups.values(), (group) => {
    const fields = group[0]!.values.map(([field]) => field);
    const given = group.map(({ change, row, values }) => [
      change,
      row.id,
      row.instance,
      ...values.map(([, value]) => value),
    ]);
    const values = new Map(fields.map((field) => [field, `j.${columnOf(`new_${field}`)}`]));
    if (values.delete('dataWithoutBody'))
      values.set('data', 'IF(d.body_id IS NULL, j.new_data, j.new_data_without_body)');
    return {
      from: givenRows(['change', ...ROW_KEY, ...fields.map((field) => `new_${field}`)], given),
      values,
    };
  });
}

function valuesToSend(set: RowValues): [string, unknown][] {
  return givenEntries({ ...set, dataWithoutBody: set.data && { ...set.data, body: undefined } });
}

function recordStatements(tables: Tables, changes: readonly Change[]): string[] {
  const records = changes.flatMap(({ records = [] }, change) =>
    records.map((record) => {
      const isPut = 'put' in record;
      return { change, table: record.table, isPut, values: isPut ? record.put : record.delete };
    }),
  );
  return Array.from(groupBy(records, ({ table, isPut }) => `${table} ${isPut}`).values(), (group) => {
    const { table, isPut, values: first } = group[0]!;
    const fields = isPut ? Object.keys(first) : PRIMARY_KEYS[table];
    const given = group.map(({ change, values }) => [
      change,
      ...fields.map((field) => Reflect.get(values, field) as unknown),
    ]);
    const from = givenRows(['change', ...fields], given);
    if (!isPut) return `DELETE d FROM ${from} ${joinByKey(tables[table], fields)} WHERE ${IS_DONE}`;
    const columns = fields.map(columnOf).join();
    return `REPLACE INTO ${tables[table]} (${columns}) SELECT ${columns} FROM ${from} WHERE ${IS_DONE}`;
  });
}
