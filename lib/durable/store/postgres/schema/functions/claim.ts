import { FIRST_OF_KEY, LATEST_ERROR, PROCESS_ENDED, READY, wholeData } from '../../job-sql.js';
import { innerFunction } from './define-function.js';

/** The second text is that of pg-boss's own supervision. */
const WAS_IN_HAND_AT_CRASH = `(output IS NOT NULL AND ${LATEST_ERROR} IN ('${PROCESS_ENDED}', 'job heartbeat timeout'))`;

/** The function that takes the due jobs of one queue. */
export function claimFunctions(schema: string): string {
  // `p_from` is where the last claim ended. Without it the queue is read from its head, past all the deleted jobs that
  // a snapshot keeps, and no job's word is taken that it is the first of its key.
  return innerFunction(
    `${schema}.durable_claim(p_queue text, p_skipped uuid[], p_receipt text, p_format int, INOUT p_from timestamptz,
  INOUT p_free int, INOUT p_bytes int, INOUT p_takes_crashed boolean, OUT p_jobs text[], OUT p_unfinished boolean)`,
    `
DECLARE
  v_trusts boolean := p_from IS NOT NULL;
  v_from timestamptz := coalesce(p_from, '-infinity');
  v_now timestamptz := clock_timestamp();
  v_limit int := p_free;
  v_takes_crashed boolean := p_takes_crashed;
  v_seen int := 0;
  v_job record;
  v_data text;
  v_taken tid[] := '{}';
  v_parked tid[] := '{}';
BEGIN
  p_jobs := '{}';
  FOR v_job IN
    SELECT ctid, id, singleton_key, start_after, group_tier, data, retry_limit,
      retry_count + (started_on IS NOT NULL)::int AS retry_count, ${WAS_IN_HAND_AT_CRASH} AS crashed
    FROM ${schema}.job_common
    WHERE name = p_queue AND ${READY} AND start_after >= v_from AND start_after <= v_now AND id <> ALL(p_skipped)
      AND (v_takes_crashed OR NOT ${WAS_IN_HAND_AT_CRASH}) AND (p_format >= 3 OR data->>'v' IS DISTINCT FROM '3')
    ORDER BY start_after, id LIMIT v_limit FOR UPDATE SKIP LOCKED
  LOOP
    v_seen := v_seen + 1;
    p_from := v_job.start_after;
    -- Earlier formats left it to the claim to park a job.
    IF v_job.singleton_key IS NOT NULL AND NOT (v_trusts AND v_job.group_tier IS NOT DISTINCT FROM '${FIRST_OF_KEY}')
      AND ${schema}.durable_next_of_key(p_queue, v_job.singleton_key) IS DISTINCT FROM v_job.ctid THEN
      v_parked := v_parked || v_job.ctid;
      CONTINUE;
    END IF;
    IF v_job.crashed THEN
      CONTINUE WHEN NOT p_takes_crashed;
      p_takes_crashed := false;
    END IF;
    IF v_job.data ? 'bodyId' THEN
      v_data := ${wholeData(schema, 'v_job.data')};
    ELSE
      v_data := coalesce(v_job.data, 'null');
    END IF;
    v_taken := v_taken || v_job.ctid;
    p_jobs := p_jobs || format('["%s",%s,%s,%s,%s]',
      v_job.id, v_job.retry_count, v_job.retry_limit, v_job.crashed::int, v_data);
    p_free := p_free - 1;
    p_bytes := p_bytes - octet_length(v_data);
    EXIT WHEN p_free = 0 OR p_bytes <= 0;
  END LOOP;
  IF v_parked <> '{}' THEN
    UPDATE ${schema}.job_common SET priority = -1 WHERE ctid = ANY(v_parked);
  END IF;
  IF v_taken <> '{}' THEN
    UPDATE ${schema}.job_common SET state = 'active', started_on = now(), heartbeat_on = now(), completed_on = NULL,
      group_id = NULL, group_tier = p_receipt, retry_count = retry_count + (started_on IS NOT NULL)::int
    WHERE ctid = ANY(v_taken);
  END IF;
  p_unfinished := p_free > 0 AND (v_seen = v_limit OR p_bytes <= 0);
END`,
  );
}
