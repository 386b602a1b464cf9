import { FORMAT_4_TABLES } from '../format-4.js';
import { FORMAT_5_TABLES } from '../format-5.js';
import { callersOf, GRANTEE } from '../grants.js';
import { moveJobsSql } from './move-jobs.js';
import { moveOutboxSql } from './move-outbox.js';
import { dropFunctions, hasOutbox, hasOutboxInUse, hasQueues, ourQueueNames } from './old-store.js';

const PG_BOSS_TABLES =
  'job_dependency job queue_stats warning bam instance subscription schedule queue version';
const PG_BOSS_FUNCTIONS =
  'create_queue delete_queue job_now job_table_format job_table_run job_table_run_async';
/** Ours, on pg-boss's table of jobs. */
const OLD_INDEXES = 'durable_ready durable_parked durable_failed durable_erred durable_job_body';

/**
 * PL/pgSQL that moves what formats 1 to 3 stored to the tables of format 5, with its grants, and drops the old tables.
 * Those of pg-boss stay if they hold other queues than ours, or if something of the app's depends on them.
 */
export function moveOldStoreSql(schema: string): string {
  const inSchema = (names: string): string =>
    names
      .split(' ')
      .map((name) => `${schema}.${name}`)
      .join(', ');
  return `
DECLARE
  v_queues text[];
BEGIN
  IF ${hasOutbox(schema)} THEN
    LOCK TABLE ${schema}.durable_outbox;
  END IF;
  IF ${hasQueues(schema)} THEN
    IF ${hasOutbox(schema)} OR ${ourQueueNames(schema)} <> '{}' THEN
      LOCK TABLE ${schema}.queue, ${schema}.job;
      v_queues := ${ourQueueNames(schema)};
      ${moveJobsSql(schema)}
      ${copyGrantsSql(schema)}
    END IF;
  END IF;
  IF ${hasOutboxInUse(schema)} THEN
    ${moveOutboxSql(schema)}
  END IF;
  IF ${hasOutbox(schema)} THEN
    DROP TABLE IF EXISTS ${inSchema('durable_outbox durable_body')};
    DROP INDEX IF EXISTS ${inSchema(OLD_INDEXES)};
  END IF;
  IF v_queues IS NOT NULL THEN
    DELETE FROM ${schema}.job WHERE name = ANY(v_queues);
    DELETE FROM ${schema}.queue WHERE name = ANY(v_queues);
    IF NOT EXISTS (SELECT FROM ${schema}.queue) THEN
      BEGIN
        DROP TABLE IF EXISTS ${inSchema(PG_BOSS_TABLES)};
        ${dropFunctions(schema, PG_BOSS_FUNCTIONS.split(' '))};
        COMMENT ON TYPE ${schema}.job_state IS 'Keeps a release of nestjs-context-events with stored format 1 from starting here';
      EXCEPTION WHEN dependent_objects_still_exist OR insufficient_privilege THEN
      END;
    END IF;
  END IF;
END;
`;
}

// Whoever could use the jobs may use the new tables, and is among `v_callers` if it could call pg-boss's functions.
function copyGrantsSql(schema: string): string {
  const tables = [...FORMAT_4_TABLES, ...FORMAT_5_TABLES].map((table) => `${schema}.${table}`);
  return `DECLARE v record;
BEGIN
  FOR v IN
    SELECT DISTINCT a.privilege_type, ${GRANTEE} AS role
    FROM pg_class c, aclexplode(coalesce(c.relacl, acldefault('r', c.relowner))) a
    WHERE v_format < 4 AND c.oid IN (to_regclass('${schema}.job_common'), to_regclass('${schema}.durable_outbox'))
      AND a.privilege_type IN ('SELECT', 'INSERT', 'UPDATE', 'DELETE')
  LOOP
    EXECUTE format('GRANT %s ON ${tables.join(', ')} TO %s', v.privilege_type, v.role);
  END LOOP;
  IF v_format < 4 THEN
    v_callers := ${callersOf(schema, 'create_queue')};
  END IF;
END;`;
}
