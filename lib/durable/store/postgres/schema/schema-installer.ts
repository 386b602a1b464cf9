import { setTimeout as sleep } from 'node:timers/promises';
import { describeError } from '../../../../support/log.js';
import { type Connected, DDL_TIMEOUT_MS, sqlStateOf } from '../connection/database.js';
import { cannotOpen } from '../connection/start-up-error.js';
import { format4Sql, hasFormat4 } from './format-4.js';
import { format5Sql, hasFormat5 } from './format-5.js';
import { format6Sql, hasFormat6 } from './format-6.js';
import { functionsSql, hasFunctions } from './functions.js';
import { copyGrantsSql } from './rights.js';
import { isUsable, type SchemaState } from './schema-state.js';
import { dropLeftoversSql } from './upgrade/drop-leftovers.js';
import { moveClaimsSql, moveJobsSql } from './upgrade/move-jobs.js';
import { moveOutboxSql, probeOutboxSql } from './upgrade/move-outbox.js';

// While a migration waits for a table, the app's transactions queue behind it. So it waits only briefly, then steps back
// for twice as long. The longest wait is above the second after which PostgreSQL makes an autovacuum give way.
const FIRST_LOCK_WAIT_MS = 100;
const LONGEST_LOCK_WAIT_MS = 1200;
const PATIENCE_MS = 120_000;
/** A lock timeout, or a deadlock. */
const LOST_TO_A_LOCK = ['55P03', '40P01'];

/** Does all that the store lacks, or nothing. */
export async function migrate({ database, schema }: Connected, state: SchemaState): Promise<void> {
  const run = (waitMs: number): Promise<unknown> =>
    database.query(migrationSql(schema, state, waitMs), undefined, DDL_TIMEOUT_MS);
  if (isUsable(state)) {
    // Leftovers do no harm, so a lock or a missing right leaves them for a later start.
    if (state.hasLeftovers) await run(FIRST_LOCK_WAIT_MS).catch(() => {});
    return;
  }
  const deadline = performance.now() + PATIENCE_MS;
  for (let waitMs = FIRST_LOCK_WAIT_MS; ; waitMs = Math.min(2 * waitMs, LONGEST_LOCK_WAIT_MS)) {
    try {
      await run(waitMs);
      return;
    } catch (error) {
      if (!LOST_TO_A_LOCK.includes(sqlStateOf(error))) throw error;
      if (performance.now() > deadline) throw keptOut(schema, error);
    }
    await sleep(2 * waitMs);
  }
}

/**
 * One message, so that the server finishes it alone if its sender freezes. Each step looks for itself whether it is
 * needed. So the SQL serves a store of any format, and of instances that start together the later ones find it done.
 * Empty if there is nothing to do.
 */
export function migrationSql(schema: string, state: SchemaState, lockWaitMs = LONGEST_LOCK_WAIT_MS): string {
  if (isUsable(state) && !state.hasLeftovers) return '';
  // CREATE SCHEMA needs its right even if the schema is there.
  const steps = [
    state.exists ? '' : `CREATE SCHEMA IF NOT EXISTS ${schema};`,
    probeOutboxSql(schema),
    `IF v_is_new THEN${format4Sql(schema)}END IF;`,
    `IF v_lacks_format_5 THEN${format5Sql(schema)}END IF;`,
    `IF v_lacks_format_6 THEN${format6Sql(schema)}END IF;`,
    moveJobsSql(schema),
    moveOutboxSql(schema),
    moveClaimsSql(schema),
    `IF v_lacks_format_6 OR NOT ${hasFunctions(schema)} THEN\n${functionsSql(schema)}END IF;`,
    copyGrantsSql(schema),
    dropLeftoversSql(schema),
  ];
  return `
BEGIN ISOLATION LEVEL READ COMMITTED;
SET LOCAL lock_timeout = 0;
SET LOCAL statement_timeout = 0;
SELECT pg_advisory_xact_lock(hashtextextended('${schema} durable', 0));
SET LOCAL lock_timeout = ${lockWaitMs};
DO $migration$
DECLARE
  v_is_new boolean := NOT ${hasFormat4(schema)};
  v_lacks_format_5 boolean := NOT ${hasFormat5(schema)};
  v_lacks_format_6 boolean := NOT ${hasFormat6(schema)};
  -- Our queues in the tables of an earlier format, once these are locked. NULL if there are no such tables.
  v_queues text[];
BEGIN
${steps.join('\n')}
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
