import { listenerOfQueue } from '../../queue-name.js';
import { entryFunction, innerFunction, jobById, listenerLock } from './define-function.js';

/**
 * What an instance of format 2 calls and today's does not. Through these it gets shared bodies whole, keeps to pauses,
 * and is never handed an event that it cannot read.
 */
export function format2Functions(schema: string): string {
  // Its heartbeat may have locked the jobs that it has completed, so it waits for them. It has no listener's lock yet,
  // and so holds up nobody else.
  const exchange = entryFunction(
    `${schema}.durable_exchange(p_requests jsonb, p_receipt text, p_takes_suspect boolean, p_relay_limit int)
RETURNS SETOF jsonb`,
    `
DECLARE
  v_answers jsonb;
  v_answer jsonb;
  v_listener jsonb;
BEGIN
  PERFORM set_config('lock_timeout', '0', true);
  PERFORM FROM jsonb_array_elements(p_requests) r, jsonb_each(r->'completed') AS completed(queue, jobs),
    jsonb_to_recordset(completed.jobs) AS done(id uuid, "retryCount" int),
    LATERAL (${jobById(schema, 'id', 'completed.queue', 'done.id', 'retry_count = done."retryCount"')} FOR UPDATE) j;
  SELECT ${schema}.durable_exchange(jsonb_build_object('format', 2, 'receipt', p_receipt, 'relayLimit', p_relay_limit,
    'takesCrashed', p_takes_suspect, 'requests', coalesce(jsonb_agg(r || jsonb_build_object(
      'needsSchedule', CASE WHEN r ? 'placements' THEN 'all' ELSE 'none' END, 'schedules', r->'placements',
      'skippedIds', ARRAY(SELECT jsonb_array_elements_text(r->'skippedIds'))::text)), '[]')))
  INTO v_answers FROM jsonb_array_elements(p_requests) r;
  FOR v_index IN 0..jsonb_array_length(v_answers) - 1 LOOP
    v_answer := v_answers->v_index;
    v_listener := jsonb_build_object('listener', p_requests->v_index->'listener');
    -- It cannot be told that only some of its outcomes were recorded, so it has to give them all again.
    IF v_answer ? 'error' OR v_answer->'locked' <> '[]' THEN
      RAISE EXCEPTION '%', coalesce(v_answer->'error'->>'message', 'The row of a job is locked.');
    END IF;
    RETURN QUERY SELECT v_listener || unscheduled || '{"kind":"unplaced"}'
      FROM jsonb_array_elements(v_answer->'unscheduled') unscheduled;
    RETURN QUERY SELECT v_listener || jsonb_build_object('kind', 'job', 'queue', claim->'queue', 'id', job->0,
        'retryCount', job->1, 'retryLimit', job->2, 'isSuspect', job->3 = '1', 'data', job->4)
      FROM jsonb_array_elements(v_answer->'claims') claim, jsonb_array_elements(claim->'jobs') job;
    IF v_answer->'isUnfinished' = 'true' THEN
      RETURN NEXT v_listener || '{"kind":"unfinished"}';
    END IF;
  END LOOP;
END`,
  );

  const unpark = innerFunction(
    `${schema}.durable_unpark(p_queue text, p_keys text[]) RETURNS void`,
    `
BEGIN
  PERFORM pg_advisory_xact_lock(${listenerLock(schema, listenerOfQueue('p_queue'))});
  PERFORM ${schema}.durable_free_keys(p_queue, p_keys, NULL);
END`,
  );

  const counts = entryFunction(
    `${schema}.durable_counts() RETURNS TABLE (listener text, pending int, active int, failed int, age float8)`,
    `
BEGIN
  RETURN QUERY SELECT t.listener, t.unstarted + t.retrying, t.active, t.failed, t.age FROM ${schema}.durable_tally() t;
END`,
  );

  return [exchange, unpark, counts].join('\n');
}
