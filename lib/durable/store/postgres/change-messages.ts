import { groupBy } from '../../../support/group-by.js';
import type { Change, Verdict } from '../driver/changes.js';
import { toColumns } from './columns.js';
import { toInsertArguments } from './delivery-rows.js';
import { deleteSql, putSql } from './record-sql.js';

/** What `durable_change` gives: the indexes of changes. */
export interface Refusals {
  readonly refused: readonly number[];
  readonly stale: readonly number[];
}

/** The argument of `durable_change`. Each row, record and insert has the index of its change. */
export function writeChanges(schema: string, changes: readonly Change[]): object {
  const rows = changes.flatMap(({ rows }, change) =>
    rows.map(({ row: { id, instance, revision, claim }, set, copies }) => ({
      change,
      id,
      instance,
      revision,
      claim,
      set: set && toColumns(set),
      copies: copies?.map(toColumns),
    })),
  );
  return {
    rows,
    hasCopies: rows.some(({ copies }) => copies),
    makesIncoming: rows.some(({ set }) => set?.state === 'incoming'),
    writes: writeRecords(schema, changes),
    inserts: changes.flatMap(({ inserts }, change) =>
      inserts ? { change, ...toInsertArguments(inserts) } : [],
    ),
  };
}

export function readVerdicts(changes: readonly Change[], refusals: Refusals | undefined): Verdict[] {
  const verdicts = changes.map((): Verdict => 'done');
  for (const index of refusals?.refused ?? []) verdicts[index] = 'locked';
  for (const index of refusals?.stale ?? []) verdicts[index] = 'stale';
  return verdicts;
}

function writeRecords(schema: string, changes: readonly Change[]): object[] {
  const all = changes.flatMap(({ records = [] }, change) => records.map((record) => ({ change, record })));
  const alike = groupBy(all, ({ record }) => `${record.table} ${'put' in record}`);
  return Array.from(alike.values(), (records) => {
    const { record: first } = records[0]!;
    return {
      statement:
        'put' in first ? putSql(schema, first.table, Object.keys(first.put)) : deleteSql(schema, first.table),
      rows: records.map(({ change, record }) => ({
        change,
        row: toColumns('put' in record ? record.put : record.delete),
      })),
    };
  });
}
