import { LATEST_ERROR, undoClaim } from '../../job-sql.js';
import { listenerOfQueue } from '../../queue-name.js';
import { innerFunction, jobById } from './define-function.js';

/** Beside the latest, so ten in all. They are cut shorter than it. */
const EARLIER_ERRORS = 9;

/** The functions that record how attempts have ended. None waits for a row: it names those that are locked. */
export function outcomeFunctions(schema: string): string {
  // A run of letters, digits, `_` and `-` that holds a digit is a number or an id, and so is a long one of hex digits.
  const fingerprint = innerFunction(
    `${schema}.durable_fingerprint(p_queue text, p_message text) RETURNS text`,
    `
BEGIN
  p_message := regexp_replace(left(p_message, 500), '[A-Za-z0-9_-]*[0-9][A-Za-z0-9_-]*|[A-Fa-f]{8,}', '#', 'g');
  RETURN left(encode(sha256(convert_to(${listenerOfQueue('p_queue')} || ' ' || p_message, 'UTF8')), 'hex'), 16);
END`,
  );

  // A job that supervision has made retry or fail is completed too: its instance could not reach the database.
  const complete = innerFunction(
    `${schema}.durable_complete(p_queue text, p_jobs jsonb, p_format int,
  OUT p_locked uuid[], OUT p_earliest timestamptz)`,
    `
DECLARE
  v_rows tid[];
  v_keys text[];
  v_after timestamptz[];
BEGIN
  SELECT array_agg(j.ctid), array_agg(j.singleton_key),
    array_agg(CASE WHEN p_format >= 3 AND j.retry_count = 0 THEN j.created_on END)
  INTO v_rows, v_keys, v_after
  FROM jsonb_to_recordset(p_jobs) AS done(id uuid, "retryCount" int),
    LATERAL (${jobById(schema, 'ctid, singleton_key, created_on, retry_count', 'p_queue', 'done.id', 'retry_count = done."retryCount"')}
      FOR UPDATE SKIP LOCKED) j;
  DELETE FROM ${schema}.job_common WHERE ctid = ANY(v_rows);
  IF v_keys[1] IS NOT NULL THEN
    p_earliest := ${schema}.durable_free_keys(p_queue, v_keys, v_after);
  END IF;
  IF cardinality(v_rows) IS DISTINCT FROM jsonb_array_length(p_jobs) THEN
    p_locked := ARRAY(SELECT done.id FROM jsonb_to_recordset(p_jobs) AS done(id uuid, "retryCount" int),
      LATERAL (${jobById(schema, 'id', 'p_queue', 'done.id', 'retry_count = done."retryCount"')}) j);
  END IF;
END`,
  );

  // For a row that is locked already. `output` has the history. So that an index alone can group errors, `group_id`
  // repeats its fingerprint, `heartbeat_on` its "since" and `completed_on` its "at". The back-off is pg-boss's.
  const fail = innerFunction(
    `${schema}.durable_fail(p_row tid, p_message text, p_stack text, p_may_retry boolean) RETURNS void`,
    `
DECLARE
  v record;
  v_fingerprint text;
  v_since timestamptz := now();
  v_earlier jsonb;
  v_retries boolean;
BEGIN
  SELECT name, singleton_key, retry_count, retry_limit, started_on, output, ${LATEST_ERROR} AS message,
    data ? 'debouncedUntil' AS is_debounced
  INTO v FROM ${schema}.job_common WHERE ctid = p_row;
  v_retries := p_may_retry AND v.retry_count < v.retry_limit;
  v_fingerprint := ${schema}.durable_fingerprint(v.name, p_message);
  IF v.output->>'fingerprint' = v_fingerprint THEN
    v_since := v.output->>'since';
  END IF;
  IF v.output IS NOT NULL THEN
    v_earlier := coalesce(v.output->'earlier', '[]') || jsonb_build_object(
      'attempt', coalesce(v.output->'attempt', to_jsonb(v.retry_count)),
      'at', coalesce(v.output->'at', to_jsonb(v.started_on)),
      'message', left(v.message, 1000), 'stack', left(v.output->>'stack', 2000));
  END IF;
  IF jsonb_array_length(v_earlier) > ${EARLIER_ERRORS} THEN
    v_earlier := v_earlier - 1;
  END IF;
  UPDATE ${schema}.job_common SET
    state = (CASE WHEN v_retries THEN 'retry' ELSE 'failed' END)::${schema}.job_state,
    retry_limit = CASE WHEN p_may_retry THEN retry_limit ELSE retry_count END,
    start_after = CASE WHEN NOT v_retries THEN start_after ELSE clock_timestamp() + make_interval(
      secs => least(retry_delay_max, retry_delay * 2 ^ least(retry_count, 15) * (1 + random()))) END,
    group_id = v_fingerprint, heartbeat_on = v_since, completed_on = now(),
    output = jsonb_strip_nulls(jsonb_build_object('message', p_message, 'stack', p_stack, 'attempt', retry_count + 1,
      'at', now(), 'fingerprint', v_fingerprint, 'since', v_since, 'earlier', v_earlier))
  WHERE ctid = p_row;
  IF v.is_debounced THEN
    PERFORM ${schema}.durable_debounce(v.name, v.singleton_key);
  END IF;
END`,
  );

  // One with no message goes back as it was. Returns the ids of those that are locked.
  const giveBack = innerFunction(
    `${schema}.durable_give_back(p_queue text, p_jobs jsonb) RETURNS uuid[]`,
    `
DECLARE
  v record;
  v_row tid;
  v_locked uuid[] := '{}';
BEGIN
  FOR v IN SELECT * FROM jsonb_to_recordset(p_jobs)
    AS given(id uuid, receipt text, "delaySeconds" float8, message text, stack text, "mayRetry" boolean)
  LOOP
    ${inHand(schema, 'ctid INTO v_row', 'p_queue', 'v')} FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
      v_locked := v_locked || ARRAY(${inHand(schema, 'id', 'p_queue', 'v')});
    ELSIF v.message IS NOT NULL THEN
      PERFORM ${schema}.durable_fail(v_row, v.message, v.stack, v."mayRetry");
    ELSE
      UPDATE ${schema}.job_common SET ${undoClaim(schema)},
        start_after = CASE WHEN v."delaySeconds" = 0 THEN start_after
          ELSE clock_timestamp() + make_interval(secs => v."delaySeconds") END
      WHERE ctid = v_row;
    END IF;
  END LOOP;
  RETURN v_locked;
END`,
  );

  return [fingerprint, complete, fail, giveBack].join('\n');
}

/** SQL for the job that the record `job` names, if the claim with its receipt still has it. */
export function inHand(schema: string, columns: string, queue: string, job: string): string {
  return jobById(schema, columns, queue, `${job}.id`, `state = 'active' AND group_tier = ${job}.receipt`);
}
