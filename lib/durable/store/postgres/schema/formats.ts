import { format4Sql } from './format-4.js';
import { format5Sql } from './format-5.js';
import { format6Sql } from './format-6.js';

/** One step of the migration. */
interface Format {
  readonly format: number;
  /** PL/pgSQL for a store of the format before. It may read `v_format`, the format with which the migration began. */
  readonly sql: (schema: string) => string;
  /** A table that no earlier format has. */
  readonly newTable: string;
}

export const FORMATS: readonly Format[] = [
  { format: 4, sql: format4Sql, newTable: 'durable_delivery' },
  { format: 5, sql: format5Sql, newTable: 'durable_key_floor' },
  { format: 6, sql: format6Sql, newTable: 'durable_guard' },
];

/** The one that this release reads and writes. */
export const FORMAT = FORMATS.at(-1)!.format;

/** SQL for the format that the tables show, or 0. It counts where `durable_version` is empty, as after an app's TRUNCATE. */
export function formatOfTables(schema: string): string {
  const cases = FORMATS.map(
    ({ format, newTable }) => `WHEN to_regclass('${schema}.${newTable}') IS NOT NULL THEN ${format}`,
  );
  return `CASE ${cases.reverse().join('\n    ')} ELSE 0 END`;
}
