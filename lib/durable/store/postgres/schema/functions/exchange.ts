import { READY } from '../../job-sql.js';
import { listenerOfQueue } from '../../queue-name.js';
import { entryFunction, innerFunction, listenerLock } from './define-function.js';
import { inHand } from './outcomes.js';

/** Shared out among the listeners of an exchange. Each gets one job, however large, until four times this is passed. */
const BYTES_AT_ONCE = 8_000_000;

/** The functions that a worker calls. exchange-messages.ts has the types of what they take and give. */
export function exchangeFunctions(schema: string): string {
  const hasOutboxRows = (listener: string): string =>
    `(SELECT true FROM ${schema}.durable_outbox WHERE listener = ${listener} ORDER BY position LIMIT 1) IS NOT NULL`;
  // The listener's plain queue speaks for those that are made later.
  const isPaused = (listener: string, queues: string): string =>
    `EXISTS (SELECT FROM ${schema}.queue WHERE name = ANY(${queues} || ('plain/' || ${listener})) AND paused_on IS NOT NULL)`;

  const serve = innerFunction(
    `${schema}.durable_serve(p_request jsonb, p_exchange jsonb, p_bytes int, INOUT p_takes_crashed boolean,
  OUT p_answer text)`,
    `
DECLARE
  v_listener text := p_request->>'listener';
  v_format int := p_exchange->>'format';
  v_cursors jsonb := p_request->'cursors';
  v_wanted int := p_request->>'freeSlots';
  v_free int := v_wanted;
  v_period float8 := p_request->'rateLimit'->>'perSeconds';
  v_relays boolean := false;
  v_queues text[];
  v_is_paused boolean;
  v_queue text;
  v_jobs jsonb;
  v_starts jsonb;
  v_allowed int;
  v_rest float8;
  v_locked uuid[] := '{}';
  v_unscheduled text[] := '{}';
  v_claims text[] := '{}';
  v_unfinished boolean := false;
  v record;
BEGIN
  SELECT coalesce(array_agg(name) FILTER (WHERE p_request->'queues' ? name), '{}'), bool_or(paused_on IS NOT NULL)
  INTO v_queues, v_is_paused FROM ${schema}.queue
  WHERE name = ANY(ARRAY(SELECT jsonb_array_elements_text(p_request->'queues')) || ('plain/' || v_listener));
  IF p_request ? 'settings' THEN
    v_relays := ${hasOutboxRows('v_listener')};
  END IF;
  IF v_relays OR p_request ?| '{globalConcurrency,rateLimit}' OR strpos(v_queues::text, 'keyed/') > 0 THEN
    PERFORM pg_advisory_xact_lock(${listenerLock(schema, 'v_listener')});
  END IF;

  FOR v_queue, v_jobs IN SELECT * FROM jsonb_each(p_request->'completed') LOOP
    v := ${schema}.durable_complete(v_queue, v_jobs, v_format);
    v_locked := v_locked || v.p_locked;
    IF v.p_earliest < (v_cursors->>v_queue)::timestamptz THEN
      v_cursors := v_cursors || jsonb_build_object(v_queue, v.p_earliest);
    END IF;
  END LOOP;
  IF p_request ? 'givenBack' THEN
    FOR v_queue, v_jobs IN SELECT * FROM jsonb_each(p_request->'givenBack') LOOP
      v_locked := v_locked || ${schema}.durable_give_back(v_queue, v_jobs);
    END LOOP;
    v_cursors := v_cursors - ARRAY(SELECT jsonb_object_keys(p_request->'givenBack'));
  END IF;

  IF v_relays THEN
    v := ${schema}.durable_relay(p_request, v_format, (p_exchange->>'relayLimit')::int, p_bytes);
    v_unscheduled := v.p_unscheduled;
    v_unfinished := v.p_unfinished;
    -- It may have made a queue.
    v_queues := ARRAY(SELECT jsonb_array_elements_text(p_request->'queues'));
  END IF;

  IF v_is_paused THEN
    v_free := 0;
  ELSIF p_request ? 'globalConcurrency' THEN
    v_free := least(v_free, (p_request->>'globalConcurrency')::int - ${schema}.durable_count_in_hand(v_listener));
  END IF;
  IF v_period IS NOT NULL THEN
    v_starts := ${schema}.durable_recent_starts(v_listener, p_exchange->>'instance', v_period);
    SELECT (p_request->'rateLimit'->>'limit')::int - coalesce(sum(count), 0),
      least(min(until) - date_part('epoch', clock_timestamp()), v_period)
    INTO v_allowed, v_rest FROM jsonb_to_recordset(v_starts) AS start(until float8, count int);
    v_rest := CASE WHEN v_allowed <= 0 AND v_free > 0 THEN greatest(v_rest, 0) END;
    v_free := least(v_free, v_allowed);
  END IF;
  v_allowed := greatest(v_free, 0);

  v_free := v_allowed;
  FOREACH v_queue IN ARRAY v_queues LOOP
    EXIT WHEN v_free = 0;
    v_unfinished := v_unfinished OR p_bytes <= 0;
    EXIT WHEN p_bytes <= 0;
    v := ${schema}.durable_claim(v_queue, (p_request->>'skippedIds')::uuid[], p_exchange->>'receipt', v_format,
      (v_cursors->>v_queue)::timestamptz, v_free, p_bytes, p_takes_crashed);
    v_free := v.p_free;
    p_bytes := v.p_bytes;
    p_takes_crashed := v.p_takes_crashed;
    v_unfinished := v_unfinished OR v.p_unfinished;
    v_claims := v_claims || format('{"queue":"%s","cursor":%s,"jobs":[%s]}',
      v_queue, coalesce(to_json(v.p_from), 'null'), array_to_string(v.p_jobs, ','));
  END LOOP;
  IF v_period IS NOT NULL THEN
    PERFORM ${schema}.durable_record_starts(v_listener, p_exchange->>'instance', v_period, v_starts, v_allowed - v_free);
    v_unfinished := v_unfinished OR v_free < v_allowed;
  END IF;

  p_answer := format('{"claims":[%s],"unscheduled":[%s],"locked":%s,"isUnfinished":%s,"isResting":%s,"restSeconds":%s}',
    array_to_string(v_claims, ','), array_to_string(v_unscheduled, ','), to_json(v_locked), v_unfinished::text,
    (v_allowed < v_wanted AND v_free = 0)::text, coalesce(to_json(v_rest), 'null'));
END`,
  );

  // Each listener is served in a subtransaction, so that its trouble is its own.
  const exchange = entryFunction(
    `${schema}.durable_exchange(p_exchange jsonb) RETURNS text`,
    `
DECLARE
  v_requests jsonb := p_exchange->'requests';
  v_share int := ${BYTES_AT_ONCE} / greatest(jsonb_array_length(v_requests), 1);
  v_takes_crashed boolean := p_exchange->>'takesCrashed';
  v_bytes bigint := 0;
  v_answers text[] := '{}';
  v record;
BEGIN
  p_exchange := p_exchange - 'requests';
  FOR v_index IN 0..jsonb_array_length(v_requests) - 1 LOOP
    BEGIN
      v := ${schema}.durable_serve(v_requests->v_index, p_exchange, v_share, v_takes_crashed);
      v_takes_crashed := v.p_takes_crashed;
      v_answers := v_answers || v.p_answer;
      v_bytes := v_bytes + octet_length(v.p_answer);
      IF v_bytes > ${4 * BYTES_AT_ONCE} THEN
        v_share := 0;
      END IF;
    EXCEPTION WHEN OTHERS THEN
      v_answers := v_answers || json_build_object('error', json_build_object('code', SQLSTATE, 'message', SQLERRM))::text;
      PERFORM set_config('lock_timeout', '1ms', true);
    END;
  END LOOP;
  RETURN '[' || array_to_string(v_answers, ',') || ']';
END`,
  );

  const due = entryFunction(
    `${schema}.durable_due(p_listeners text[], p_queues text[]) RETURNS SETOF text`,
    `
BEGIN
  RETURN QUERY SELECT l FROM unnest(p_listeners) l WHERE ${hasOutboxRows('l')};
  RETURN QUERY SELECT q.name FROM ${schema}.queue q WHERE q.name = ANY(p_queues) AND CASE WHEN (
    SELECT true FROM ${schema}.job_common WHERE name = q.name AND ${READY} AND start_after <= now()
    ORDER BY start_after, id LIMIT 1) THEN NOT ${isPaused(listenerOfQueue('q.name'), 'ARRAY[q.name]')} END;
END`,
  );

  // Gives "kept", "locked" or "lost" for each job.
  const keep = entryFunction(
    `${schema}.durable_keep(p_jobs jsonb) RETURNS json`,
    `
DECLARE
  v_rows tid[];
  v_answer json;
BEGIN
  SELECT array_agg(kept.ctid), json_agg(CASE WHEN kept.ctid IS NOT NULL THEN 'kept'
    WHEN (${inHand(schema, 'true', 'job.queue', 'job')}) THEN 'locked' ELSE 'lost' END ORDER BY job.ordinality)
  INTO v_rows, v_answer
  FROM ROWS FROM (jsonb_to_recordset(p_jobs) AS (queue text, id uuid, receipt text)) WITH ORDINALITY job
    LEFT JOIN LATERAL (${inHand(schema, 'ctid', 'job.queue', 'job')} FOR UPDATE SKIP LOCKED) kept ON true;
  UPDATE ${schema}.job_common SET heartbeat_on = now() WHERE ctid = ANY(v_rows);
  RETURN v_answer;
END`,
  );

  return [serve, exchange, due, keep].join('\n');
}
