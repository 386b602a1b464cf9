import { entryFunction, innerFunction, lockListener } from './define-function.js';
import { READY } from './table-sql.js';

export const PROCESS_ENDED = 'The process ended during this attempt.';

/** The last attempt was ended by pg-boss's supervision, or by the next start of the embedded store. */
const IS_SUSPECT = `coalesce(output->'value'->>'message' = 'job heartbeat timeout'
  OR output->>'message' = '${PROCESS_ENDED}', false)`;
const ROUNDS = 6;
const MOST_IN_A_ROUND = 2000;

/** The functions with which a worker settles and takes jobs, for all its listeners in one commit. */
export function exchangeSql(schema: string): string {
  const hasOutboxRows = (listener: string): string =>
    `(SELECT true FROM ${schema}.durable_outbox WHERE listener = ${listener} ORDER BY published_at LIMIT 1)`;

  // Also from `retry` and `failed`, where supervision has put a job whose instance could not reach the database.
  const complete = innerFunction(
    `${schema}.durable_complete(p_queue text, p_jobs jsonb) RETURNS void`,
    `
DECLARE
  v_rows tid[];
  v_keys text[];
BEGIN
  SELECT array_agg(j.ctid), array_agg(j.singleton_key) INTO v_rows, v_keys
  FROM jsonb_to_recordset(p_jobs) AS done(id uuid, "retryCount" int), LATERAL (
    SELECT ctid, singleton_key, retry_count FROM ${schema}.job_common
    WHERE name = p_queue AND id >= done.id AND id <= done.id ORDER BY id LIMIT 1 FOR UPDATE) j
  WHERE j.retry_count = done."retryCount";
  UPDATE ${schema}.job_common SET state = 'completed', completed_on = now(), output = NULL WHERE ctid = ANY(v_rows);
  IF v_keys[1] IS NOT NULL THEN
    PERFORM ${schema}.durable_unpark(p_queue, v_keys);
  END IF;
END`,
  );

  // `group_tier` means nothing without a group. It holds the receipt, by which a claim that never arrived is found.
  const claim = innerFunction(
    `${schema}.durable_claim(p_queue text, p_request jsonb, p_receipt text,
  INOUT p_free int, INOUT p_takes_suspect boolean, OUT p_results jsonb[])`,
    `
DECLARE
  v_skipped uuid[] := ARRAY(SELECT jsonb_array_elements_text(p_request->'skippedIds')::uuid);
  v_limit int := p_free;
  v_seen int;
  v_job record;
  v_key text;
  v_next tid;
  v_taken tid[];
  v_parked tid[];
BEGIN
  p_results := '{}';
  FOR v_round IN 1..${ROUNDS} LOOP
    v_seen := 0;
    v_key := NULL;
    v_taken := '{}';
    v_parked := '{}';
    FOR v_job IN
      SELECT ctid, singleton_key, ${IS_SUSPECT} AS is_suspect FROM ${schema}.job_common
      WHERE name = p_queue AND ${READY} AND start_after <= (SELECT clock_timestamp()) AND id <> ALL(v_skipped)
        AND (p_takes_suspect OR NOT ${IS_SUSPECT})
      ORDER BY start_after, id LIMIT v_limit FOR UPDATE SKIP LOCKED
    LOOP
      v_seen := v_seen + 1;
      IF v_job.singleton_key IS DISTINCT FROM v_key THEN
        v_key := v_job.singleton_key;
        v_next := ${schema}.durable_next_of_key(p_queue, v_key);
      END IF;
      IF v_key IS NOT NULL AND v_next IS DISTINCT FROM v_job.ctid THEN
        v_parked := v_parked || v_job.ctid;
      ELSIF p_free > 0 AND (p_takes_suspect OR NOT v_job.is_suspect) THEN
        v_taken := v_taken || v_job.ctid;
        p_free := p_free - 1;
        p_takes_suspect := p_takes_suspect AND NOT v_job.is_suspect;
      END IF;
    END LOOP;
    IF v_parked <> '{}' THEN
      UPDATE ${schema}.job_common SET priority = -1 WHERE ctid = ANY(v_parked);
    END IF;
    IF v_taken <> '{}' THEN
      WITH taken AS (
        UPDATE ${schema}.job_common SET state = 'active', started_on = now(), heartbeat_on = now(),
          group_tier = p_receipt, retry_count = retry_count + (started_on IS NOT NULL)::int
        WHERE ctid = ANY(v_taken)
        RETURNING jsonb_build_object('kind', 'job', 'listener', p_request->'listener', 'queue', name, 'id', id,
          'data', data, 'retryCount', retry_count, 'retryLimit', retry_limit, 'isSuspect', ${IS_SUSPECT}) AS job
      )
      SELECT p_results || array_agg(job) INTO p_results FROM taken;
    END IF;
    IF p_free = 0 OR v_seen < v_limit THEN
      RETURN;
    END IF;
    v_limit := p_free + least(4 * cardinality(v_parked), ${MOST_IN_A_ROUND});
  END LOOP;
  p_results := p_results || jsonb_build_object('kind', 'unfinished', 'listener', p_request->'listener');
END`,
  );

  // A listener that has gained or lost its key has jobs in both queues.
  const exchange = entryFunction(
    `${schema}.durable_exchange(p_requests jsonb, p_receipt text, p_takes_suspect boolean, p_relay_limit int)
RETURNS SETOF jsonb`,
    `
DECLARE
  v_request jsonb;
  v_listener text;
  v_queue text;
  v_jobs jsonb;
  v_free int;
  v_relays boolean;
  v_results jsonb[];
BEGIN
  FOR v_request IN SELECT jsonb_array_elements(p_requests) LOOP
    v_listener := v_request->>'listener';
    v_free := v_request->>'freeSlots';
    v_relays := v_request->'settings' IS NOT NULL AND ${hasOutboxRows('v_listener')};
    IF v_relays OR EXISTS (SELECT FROM ${schema}.queue WHERE name = v_request->'queues'->>0) THEN
      ${lockListener(schema, 'v_listener')};
    END IF;
    FOR v_queue, v_jobs IN SELECT * FROM jsonb_each(v_request->'completed') LOOP
      PERFORM ${schema}.durable_complete(v_queue, v_jobs);
    END LOOP;
    IF v_relays THEN
      RETURN QUERY SELECT * FROM ${schema}.durable_relay(v_request, p_relay_limit);
    END IF;
    FOR v_queue IN SELECT jsonb_array_elements_text(v_request->'queues') LOOP
      EXIT WHEN v_free = 0;
      CONTINUE WHEN NOT EXISTS (SELECT FROM ${schema}.queue WHERE name = v_queue AND paused_on IS NULL);
      SELECT * INTO v_free, p_takes_suspect, v_results
      FROM ${schema}.durable_claim(v_queue, v_request, p_receipt, v_free, p_takes_suspect);
      RETURN QUERY SELECT unnest(v_results);
    END LOOP;
  END LOOP;
END`,
  );

  const due = entryFunction(
    `${schema}.durable_due(p_listeners text[], p_queues text[]) RETURNS SETOF text`,
    `
BEGIN
  RETURN QUERY SELECT l FROM unnest(p_listeners) l WHERE ${hasOutboxRows('l')};
  RETURN QUERY SELECT q.name FROM ${schema}.queue q WHERE q.name = ANY(p_queues) AND q.paused_on IS NULL AND (
    SELECT true FROM ${schema}.job_common WHERE name = q.name AND ${READY} AND start_after <= now()
    ORDER BY start_after, id LIMIT 1);
END`,
  );

  return [complete, claim, exchange, due].join('\n');
}
