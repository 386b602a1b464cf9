import { setTimeout as sleep } from 'node:timers/promises';
import { describeError } from '../../../../support/log.js';
import { cannotOpen, DDL_TIMEOUT_MS } from '../../sql/errors.js';
import { type Connected, sqlStateOf } from '../connection/database.js';
import { FORMAT, FORMATS, formatOfTables } from './formats.js';
import { FUNCTION_NAMES } from './function-names.js';
import { functionsSql, hasFunctions } from './functions.js';
import { callersOf, grantFunctionsSql } from './grants.js';
import type { SchemaState } from './schema-state.js';

// While a migration waits for a table, the app's transactions queue behind it. So it waits only briefly, then steps back
// for twice as long. The longest wait is above the second after which PostgreSQL makes an autovacuum give way.
const FIRST_LOCK_WAIT_MS = 100;
const LONGEST_LOCK_WAIT_MS = 1200;
const PATIENCE_MS = 120_000;
/** A lock timeout, or a deadlock. */
const LOST_TO_A_LOCK = ['55P03', '40P01'];

/** Does all that the store lacks, or nothing. */
export async function migrate({ database, schema }: Connected, state: SchemaState): Promise<void> {
  if (state.isCurrent) return;
  const deadline = performance.now() + PATIENCE_MS;
  for (let waitMs = FIRST_LOCK_WAIT_MS; ; waitMs = Math.min(2 * waitMs, LONGEST_LOCK_WAIT_MS)) {
    try {
      await database.query(migrationSql(schema, state, waitMs), undefined, DDL_TIMEOUT_MS);
      return;
    } catch (error) {
      if (!LOST_TO_A_LOCK.includes(sqlStateOf(error))) throw error;
      if (performance.now() > deadline) throw keptOut(schema, error);
    }
    await sleep(2 * waitMs);
  }
}

/**
 * One message, so that the server finishes it alone if its sender freezes. It reads the store's format under a lock. So it
 * serves a store of any format, and of instances that start together the later ones find it done. Empty if there is
 * nothing to do.
 */
export function migrationSql(schema: string, state: SchemaState, lockWaitMs = LONGEST_LOCK_WAIT_MS): string {
  if (state.isCurrent) return '';
  const steps = FORMATS.map(
    ({ format, sql }) => `IF v_format < ${format} THEN${sql(schema)}
INSERT INTO ${schema}.durable_version VALUES (${format}) ON CONFLICT DO NOTHING;
END IF;`,
  );
  // CREATE SCHEMA needs its right even if the schema is there.
  const createSchema = state.exists ? '' : `CREATE SCHEMA IF NOT EXISTS ${schema};\n`;
  return `
BEGIN ISOLATION LEVEL READ COMMITTED;
SET LOCAL lock_timeout = 0;
SET LOCAL statement_timeout = 0;
SELECT pg_advisory_xact_lock(hashtextextended('${schema} durable', 0));
SET LOCAL lock_timeout = ${lockWaitMs};
DO $migration$
DECLARE
  v_format int := ${formatOfTables(schema)};
  -- The roles that may execute the store's functions.
  v_callers text[] := ${callersOf(schema, 'durable_run')};
BEGIN
IF v_format > 0 THEN
  v_format := coalesce((SELECT max(version) FROM ${schema}.durable_version), v_format);
END IF;
IF v_format > ${FORMAT} THEN
  RAISE 'the schema % has stored format %, and this release knows only those up to ${FORMAT}', '${schema}', v_format;
END IF;
${createSchema}${steps.join('\n')}
IF v_format < ${FORMAT} OR NOT ${hasFunctions(schema)} THEN
${functionsSql(schema)}${grantFunctionsSql(schema, FUNCTION_NAMES)}
END IF;
END $migration$;
COMMIT;
`;
}

function keptOut(schema: string, error: unknown): Error {
  return cannotOpen(
    `other transactions kept the tables of ${schema} from being upgraded for ${PATIENCE_MS / 1000} s ` +
      `(${describeError(error).message})`,
    'Nothing was changed. Find the open transaction or the dump in pg_stat_activity, and start again once it has ended',
    { cause: error },
  );
}
