import { OUR_JOB } from './queue-name.js';

// How we read pg-boss's rows. A query must repeat these conditions to use our indexes.

/** A job that may be handed out once its time has come. */
export const READY = `state < 'active' AND priority = 0 AND ${OUR_JOB}`;
/** A job behind another of its key. pg-boss's own fetch takes the lower priority in its stride. */
export const PARKED = `state < 'active' AND priority < 0 AND ${OUR_JOB}`;
/** A job that has had no attempt, in the words of pg-boss's indexes. */
export const UNSTARTED = `state < 'active' AND state = 'created' AND NOT blocked`;
export const FAILED = `state = 'failed' AND ${OUR_JOB}`;
export const ERRED = `state IN ('retry', 'failed') AND ${OUR_JOB}`;

/** In `group_tier` of a waiting job: it is known to be the first of its key. An active job has its receipt there. */
export const FIRST_OF_KEY = 'first of key';

export const PROCESS_ENDED = 'The process ended during this attempt.';

/** The message of a job's latest error. pg-boss's own supervision wraps it. */
export const LATEST_ERROR = `coalesce(output->>'message', output->'value'->>'message', output->>'value', '')`;

/** The first time is that of the publish, unless `created_on` had to differ from it. */
export const PUBLISHED_AT = `coalesce((data->>'publishedAt')::timestamptz, created_on)`;

/** SQL for stored data with its body, also if that is shared. */
export function wholeData(schema: string, data: string): string {
  return `CASE WHEN ${data} ? 'bodyId' THEN ${data} || jsonb_build_object('body', (
    SELECT body FROM ${schema}.durable_body WHERE id = (${data}->>'bodyId')::uuid)) ELSE ${data} END`;
}

/** The assignments that make an active job what it was before its claim. */
export function undoClaim(schema: string): string {
  return `state = (CASE retry_count WHEN 0 THEN 'created' ELSE 'retry' END)::${schema}.job_state,
    started_on = CASE WHEN retry_count > 0 THEN started_on END, retry_count = greatest(retry_count - 1, 0),
    heartbeat_on = NULL`;
}

/** SQL for the row that holds a key: it is active, retrying or failed. */
export function holderOfKey(schema: string, columns: string, queue: string, key: string): string {
  return `SELECT ${columns} FROM ${schema}.job_common
    WHERE name = ${queue} AND singleton_key >= ${key} AND singleton_key <= ${key}
      AND state IN ('active', 'retry', 'failed') AND policy = 'key_strict_fifo'
    ORDER BY singleton_key LIMIT 1`;
}

/** SQL for the jobs of a key that have had no attempt, in order. */
export function waitingOfKey(
  schema: string,
  columns: string,
  queue: string,
  key: string,
  after = `'-infinity'`,
): string {
  return `SELECT ${columns} FROM ${schema}.job_common
    WHERE name = ${queue} AND singleton_key = ${key} AND ${UNSTARTED}
      AND policy = 'key_strict_fifo' AND created_on >= ${after}
    ORDER BY created_on, id`;
}

export const LOWEST_ID = '00000000-0000-0000-0000-000000000000';
