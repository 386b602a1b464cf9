import { exchangeSql } from './exchange-sql.js';
import { keySql } from './key-sql.js';
import { relaySql } from './relay-sql.js';
import { tableSql } from './table-sql.js';
import { upkeepSql } from './upkeep-sql.js';

export { TABLES } from './table-sql.js';

/** Takes a store from the format before to `version`. Format 1 is pg-boss's tables alone. */
export interface Step {
  readonly version: number;
  readonly sql: (schema: string) => string;
  readonly isApplied: (schema: string) => string;
}

export const STEPS: readonly Step[] = [
  {
    version: 2,
    isApplied: (schema) => `to_regclass('${schema}.durable_outbox') IS NOT NULL`,
    sql: (schema) =>
      [tableSql, relaySql, keySql, exchangeSql, upkeepSql].map((part) => part(schema)).join('\n'),
  },
];
