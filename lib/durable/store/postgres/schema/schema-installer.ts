import { setTimeout as sleep } from 'node:timers/promises';
import { describeError } from '../../../../support/log.js';
import { DDL_TIMEOUT_MS, sqlStateOf } from '../connection/database.js';
import { cannotOpen } from '../connection/start-up-error.js';
import type { Connected } from '../pg-boss-library.js';
import { copyGrantsSql } from './rights.js';
import type { Step } from './steps.js';

// While a step waits for a table, the app's transactions queue behind it. So it waits only briefly, then steps back
// for twice as long. The longest wait is above the second after which PostgreSQL makes an autovacuum give way.
const FIRST_LOCK_WAIT_MS = 100;
const LONGEST_LOCK_WAIT_MS = 1200;
const PATIENCE_MS = 120_000;
/** A lock timeout, or a deadlock. */
const LOST_TO_A_LOCK = ['55P03', '40P01'];

/** Runs the steps that a store lacks, all or none. */
export async function installSteps({ database, schema }: Connected, steps: readonly Step[]): Promise<void> {
  const deadline = performance.now() + PATIENCE_MS;
  for (let waitMs = FIRST_LOCK_WAIT_MS; ; waitMs = Math.min(2 * waitMs, LONGEST_LOCK_WAIT_MS)) {
    try {
      await database.query(stepsSql(schema, steps, waitMs), undefined, DDL_TIMEOUT_MS);
      return;
    } catch (error) {
      if (!LOST_TO_A_LOCK.includes(sqlStateOf(error))) throw error;
      if (performance.now() > deadline) throw keptOut(schema, error);
    }
    await sleep(2 * waitMs);
  }
}

/**
 * One message, so that the server finishes it alone if its sender freezes. Instances that start together take turns,
 * and the later ones find the steps applied.
 */
export function stepsSql(schema: string, steps: readonly Step[], lockWaitMs = LONGEST_LOCK_WAIT_MS): string {
  return `
BEGIN ISOLATION LEVEL READ COMMITTED;
SET LOCAL lock_timeout = 0;
SELECT pg_advisory_xact_lock(hashtextextended('${schema} durable', 0));
SET LOCAL lock_timeout = ${lockWaitMs};
CREATE TABLE IF NOT EXISTS ${schema}.durable_version (version int PRIMARY KEY);
${steps.map((step) => stepSql(schema, step)).join('')}
${copyGrantsSql(schema)}
COMMIT;
`;
}

function stepSql(schema: string, step: Step): string {
  return `
DO $step$
BEGIN
IF ${step.isApplied(schema)} THEN
  RETURN;
END IF;
${step.sql(schema)}
INSERT INTO ${schema}.durable_version VALUES (${step.version}) ON CONFLICT DO NOTHING;
END $step$;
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
