import { listenerLock } from '../../delivery-sql.js';
import { entryFunction, innerFunction } from './define-function.js';
import { firstIncoming } from './survey.js';

/** Shared out among the listeners of an exchange. Each gets one delivery, however large, until four times this is passed. */
const BYTES_AT_ONCE = 8_000_000;

/** The functions that a worker calls. exchange-messages.ts has the types of what they take and give. */
export function exchangeFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;

  // Gives whether there is something to admit.
  const lock = innerFunction(
    `${schema}.durable_lock(p_listener text, p_request jsonb, OUT p_admits boolean)`,
    `
BEGIN
  p_admits := false;
  IF p_request ? 'admission' THEN
    p_admits := ${firstIncoming(schema, 'p_listener', `p_request->'admission'`)} IS NOT NULL;
  END IF;
  IF p_admits OR p_request->'needsLockAlone' = 'true' THEN
    PERFORM pg_advisory_xact_lock(${listenerLock(schema, 'p_listener')});
  ELSE
    PERFORM pg_advisory_xact_lock_shared(${listenerLock(schema, 'p_listener')});
  END IF;
END`,
  );

  // `p_earliest` is the time of a delivery that has just become waiting, to which the cursor has to go back.
  const fill = innerFunction(
    `${schema}.durable_fill(p_listener text, p_demand jsonb, p_exchange jsonb, p_earliest timestamptz, p_bytes int,
  INOUT p_takes_suspect boolean, OUT p_answer text)`,
    `
DECLARE
  v_began timestamptz := clock_timestamp();
  v_cursor jsonb := p_demand->'cursor';
  v_has_priorities boolean := p_demand->'hasPriorities' = 'true';
  v_rows text[] := '{}';
  v_is_cut_short boolean := p_bytes <= 0;
  v_due record := ${schema}.durable_promote(p_listener,
    coalesce(CASE WHEN v_has_priorities THEN p_demand->>'since' ELSE v_cursor->>1 END, '-infinity')::timestamptz);
  v_limits record := ${schema}.durable_allowance(p_listener, p_demand, p_exchange->>'instance');
  v record;
BEGIN
  p_earliest := least(p_earliest, v_due.p_earliest);
  IF v_has_priorities AND p_earliest IS NOT NULL THEN
    v_cursor := NULL;
    p_demand := p_demand || jsonb_build_object('since', least(coalesce(p_demand->>'since', '-infinity')::timestamptz, p_earliest));
  ELSIF p_earliest <= (v_cursor->>1)::timestamptz THEN
    v_cursor := jsonb_build_array(0, p_earliest, 0);
  END IF;
  IF v_limits.p_allowed > 0 AND p_bytes > 0 THEN
    p_bytes := least(p_bytes, (p_demand->>'freeBytes')::bigint);
    v := ${schema}.durable_claim(p_listener, p_demand, p_exchange, v_limits.p_allowed, p_bytes, v_cursor, p_takes_suspect);
    v_rows := v.p_rows;
    v_cursor := v.p_cursor;
    v_is_cut_short := v.p_is_cut_short;
    p_takes_suspect := v.p_takes_suspect;
  END IF;
  IF v_limits.p_starts IS NOT NULL THEN
    PERFORM ${schema}.durable_record_starts(p_listener, v_limits.p_starts, cardinality(v_rows), p_exchange);
  END IF;
  p_answer := json_build_array(v_limits.p_allowed, v_limits.p_rest_seconds, v_cursor, v_is_cut_short, v_began,
    date_part('epoch', clock_timestamp() - v_began), date_part('epoch', v_due.p_next - clock_timestamp()));
  p_answer := concat(',"filled":', p_answer, ',"rows":[', array_to_string(v_rows, ','), ']');
END`,
  );

  const serve = innerFunction(
    `${schema}.durable_serve(p_request jsonb, p_exchange jsonb, p_bytes int, INOUT p_takes_suspect boolean, OUT p_answer text)`,
    `
DECLARE
  v_listener text := p_request->>'listener';
  v_admits boolean := ${schema}.durable_lock(v_listener, p_request);
  v_earliest timestamptz;
  v_recorded record := ${schema}.durable_record(v_listener, p_exchange->>'instance', p_request);
  v_admitted record;
  v_filled record;
BEGIN
  p_answer := concat('{"locked":', to_json(v_recorded.p_locked), ',"failed":', to_json(v_recorded.p_failed));
  IF v_admits THEN
    v_admitted := ${schema}.durable_admit(v_listener, p_request->'admission', p_bytes);
    v_earliest := v_admitted.p_earliest;
    p_answer := concat(p_answer, ',"hasMoreToAdmit":', v_admitted.p_unfinished::text,
      ',"unplaced":[', array_to_string(v_admitted.p_unplaced, ','), ']');
  END IF;
  IF p_request ? 'demand' THEN
    v_filled := ${schema}.durable_fill(v_listener, p_request->'demand', p_exchange, v_earliest, p_bytes, p_takes_suspect);
    p_takes_suspect := v_filled.p_takes_suspect;
    p_answer := p_answer || v_filled.p_answer;
  END IF;
  p_answer := p_answer || '}';
END`,
  );

  // Each listener is served in a subtransaction, so that its trouble is its own.
  const work = entryFunction(
    `${schema}.durable_work(p_exchange jsonb) RETURNS text`,
    `
DECLARE
  v_requests jsonb := p_exchange->'requests';
  v_share int := ${BYTES_AT_ONCE} / greatest(jsonb_array_length(v_requests), 1);
  v_takes_suspect boolean := p_exchange->>'takesSuspect';
  v_bytes bigint := 0;
  v_answers text[] := '{}';
  v record;
BEGIN
  p_exchange := p_exchange - 'requests';
  FOR v_index IN 0..jsonb_array_length(v_requests) - 1 LOOP
    BEGIN
      v := ${schema}.durable_serve(v_requests->v_index, p_exchange, v_share, v_takes_suspect);
      v_takes_suspect := v.p_takes_suspect;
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

  const hasWaiting = (instance: string): string => `(SELECT true FROM ${table}
        WHERE listener = asked.listener AND instance = ${instance} AND state = 'waiting' AND claim IS NULL
        ORDER BY priority, due_at, position LIMIT 1) IS NOT NULL`;
  const poll = entryFunction(
    `${schema}.durable_poll(p_poll jsonb) RETURNS json`,
    `
DECLARE v_soon timestamptz := now() + make_interval(secs => (p_poll->>'aheadSeconds')::float8);
BEGIN
  RETURN to_json(ARRAY(
    SELECT listener FROM jsonb_to_recordset(p_poll->'listeners')
      AS asked(listener text, instance text, "hasFreeSlots" boolean, most int)
    WHERE CASE
      WHEN ${firstIncoming(schema, 'asked.listener', 'NULL')} IS NOT NULL THEN true
      WHEN NOT "hasFreeSlots" THEN false
      WHEN ${hasWaiting(`''`)}
        OR asked.instance IS NOT NULL AND ${hasWaiting('asked.instance')}
        OR (SELECT due_at FROM ${table} WHERE listener = asked.listener AND state = 'delayed' ORDER BY due_at LIMIT 1) <= v_soon
      THEN NOT EXISTS (SELECT FROM ${schema}.durable_pause WHERE listener = asked.listener)
        AND (most IS NULL OR ${schema}.durable_count_active(listener) < most)
    END));
END`,
  );

  return [lock, fill, serve, work, poll].join('\n');
}
