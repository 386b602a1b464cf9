import type { Connected } from '../pg-boss-library.js';
import { type Step, STEPS } from './steps.js';

/** What a database has of the store. */
export interface SchemaState {
  readonly exists: boolean;
  /** 0 if pg-boss's tables are missing. Unknown if its table `version` is empty, as after a truncation. */
  readonly bossVersion: number | 'unknown';
  /** Told from the catalog, which a truncation leaves alone. */
  readonly missingSteps: readonly Step[];
}

export const NO_SCHEMA: SchemaState = { exists: false, bossVersion: 0, missingSteps: STEPS };

export async function readSchemaState(connected: Connected): Promise<SchemaState> {
  const { database, schema } = connected;
  const [row] = await database.query<{ exists: boolean }>(
    'SELECT to_regnamespace($1::text) IS NOT NULL AS exists',
    [schema],
  );
  if (!row?.exists) return NO_SCHEMA;
  const questions = STEPS.map((step) => `(${step.isApplied(schema)}) AS "${step.version}"`);
  const [applied] = await database.query<Record<number, boolean>>(`SELECT ${questions.join(', ')}`);
  return {
    exists: true,
    bossVersion: await readBossVersion(connected),
    missingSteps: STEPS.filter(({ version }) => !applied![version]),
  };
}

export async function readBossVersion({ database, schema }: Connected): Promise<SchemaState['bossVersion']> {
  const table = `${schema}.version`;
  const [found] = await database.query<{ exists: boolean }>(
    'SELECT to_regclass($1::text) IS NOT NULL AS exists',
    [table],
  );
  if (!found?.exists) return 0;
  const [latest] = await database.query<{ version: number | null }>(
    `SELECT max(version) AS version FROM ${table}`,
  );
  return latest?.version ?? 'unknown';
}
