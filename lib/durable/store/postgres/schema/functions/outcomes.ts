import { stateAt } from '../../delivery-sql.js';
import { innerFunction } from './define-function.js';
import { ofKey } from './keys.js';

/** Beside the first, so ten in all. */
const LATEST_ERRORS = 9;
const LONGEST_RETRY_DELAY_SECONDS = 3600;

/** The functions that record how attempts have ended. None waits for a row: it names those that are locked. */
export function outcomeFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;

  // Whichever attempt has succeeded. A delivery that a later one has in hand is only marked, which gives it a new ctid.
  const completed = `${table} WHERE listener = p_listener AND id = done.id AND (instance = '' OR instance = p_instance)`;
  const complete = innerFunction(
    `${schema}.durable_complete(p_listener text, p_instance text, p_ids uuid[], p_attempt int, p_keep_seconds float8,
  OUT p_locked uuid[])`,
    `
DECLARE
  v_rows tid[] := ARRAY(SELECT (SELECT ctid FROM ${completed} LIMIT 1 FOR UPDATE SKIP LOCKED) FROM unnest(p_ids) done(id));
  v record;
BEGIN
  IF p_keep_seconds > 0 THEN
    INSERT INTO ${schema}.durable_history (id, published_at, delivered_at, expires_at, attempts, listener, key, event_name)
    SELECT id, published_at, now(), now() + make_interval(secs => p_keep_seconds), p_attempt, listener, key, event_name
    FROM ${table} WHERE ctid = ANY(v_rows) ON CONFLICT DO NOTHING;
  END IF;
  UPDATE ${table} SET has_succeeded = true WHERE ctid = ANY(v_rows) AND claim IS NOT NULL AND attempts <> p_attempt;
  FOR v IN
    WITH deleted AS (DELETE FROM ${table} WHERE ctid = ANY(v_rows) RETURNING key, instance, position, state)
    SELECT * FROM deleted WHERE key IS NOT NULL AND state NOT IN ('incoming', 'blocked')
  LOOP
    PERFORM ${schema}.durable_unblock(p_listener, v.key, v.instance, v.position);
  END LOOP;
  IF array_position(v_rows, NULL) IS NOT NULL THEN
    p_locked := ARRAY(SELECT id FROM unnest(p_ids, v_rows) done(id, deleted)
      WHERE deleted IS NULL AND (SELECT true FROM ${completed} LIMIT 1));
  END IF;
END`,
  );

  // The errors before the latest are cut shorter than it.
  const withError = innerFunction(
    `${schema}.durable_with_error(p_errors jsonb, p_error jsonb) RETURNS jsonb`,
    `
BEGIN
  IF p_errors IS NULL THEN
    RETURN jsonb_build_array(p_error);
  END IF;
  p_errors := jsonb_set(p_errors, '{-1}', jsonb_strip_nulls(p_errors->-1 || jsonb_build_object('group', NULL,
    'message', left(p_errors->-1->>'message', 1000), 'stack', left(p_errors->-1->>'stack', 2000))));
  RETURN CASE WHEN jsonb_array_length(p_errors) > ${LATEST_ERRORS} THEN p_errors - 1 ELSE p_errors END || p_error;
END`,
  );

  // The first wait is one to two times `retry_delay_seconds`, and later ones double.
  const fail = innerFunction(
    `${schema}.durable_fail(p_row tid, p ${table}, p_failure jsonb) RETURNS void`,
    `
DECLARE
  v_group text := p_failure->'error'->>'group';
  v_is_final boolean := p_failure->'mayRetry' = 'false' OR p.attempts > p.retries;
  v_due_at timestamptz := clock_timestamp() + make_interval(secs => least(
    p.retry_delay_seconds * 2 ^ least(p.attempts - 1, 15) * (1 + random()),
    greatest(p.retry_delay_seconds, ${LONGEST_RETRY_DELAY_SECONDS})));
BEGIN
  UPDATE ${table} SET claim = NULL, due_at = v_due_at, error_group = v_group, failed_at = now(), is_postponed = false,
    state = CASE WHEN v_is_final THEN 'failed' ELSE ${stateAt(schema, 'v_due_at')} END,
    crashes_in_a_row = CASE WHEN p_failure->'isCrash' = 'true' THEN crashes_in_a_row + 1 ELSE 0 END,
    failing_since = CASE WHEN errors->-1->>'group' = v_group THEN failing_since ELSE now() END,
    errors = ${schema}.durable_with_error(errors, p_failure->'error' || jsonb_build_object('attempt', attempts, 'at', now())),
    debounce_until = CASE WHEN debounce_until IS NOT NULL THEN timestamptz 'infinity' END
  WHERE ctid = p_row;
  IF v_is_final AND p_failure ? 'notice' THEN
    PERFORM ${schema}.durable_insert(p_failure->'notice'->>'deliveries', p_failure->'notice'->>'bodies');
  END IF;
END`,
  );

  // With no delay it is as it was before its claim.
  const giveBack = innerFunction(
    `${schema}.durable_give_back(p_row tid, p_delay_seconds float8) RETURNS void`,
    `
BEGIN
  UPDATE ${table} SET claim = NULL, attempts = attempts - 1, error_group = errors->-1->>'group',
    is_postponed = p_delay_seconds > 0,
    state = CASE WHEN p_delay_seconds > 0 THEN 'delayed' ELSE state END,
    due_at = CASE WHEN p_delay_seconds > 0 THEN clock_timestamp() + make_interval(secs => p_delay_seconds) ELSE due_at END
  WHERE ctid = p_row;
END`,
  );

  // For an attempt that has not succeeded. The delivery goes all the same if an earlier attempt has, or if it is
  // debounced and a newer one has come meanwhile.
  const inHand = `${table} d WHERE listener = p_listener AND id = (p_outcome->>'id')::uuid AND claim = (p_outcome->>'claim')::uuid`;
  const release = innerFunction(
    `${schema}.durable_release(p_listener text, p_outcome jsonb, OUT p_is_locked boolean)`,
    `
DECLARE
  v record;
  p ${table};
BEGIN
  SELECT ctid, d AS delivery INTO v FROM ${inHand} FOR UPDATE SKIP LOCKED;
  IF NOT FOUND THEN
    p_is_locked := EXISTS (SELECT FROM ${inHand});
    RETURN;
  END IF;
  p_is_locked := false;
  p := v.delivery;
  IF p.has_succeeded OR p.debounce_until IS NOT NULL AND (
    SELECT state = 'blocked' AND debounce_until IS NOT NULL FROM ${ofKey(schema, 'p.listener', 'p.key', 'p.instance')}
      AND position >= p.position AND id <> p.id ORDER BY position, id LIMIT 1) THEN
    DELETE FROM ${table} WHERE ctid = v.ctid;
    PERFORM ${schema}.durable_unblock(p.listener, p.key, p.instance, p.position);
  ELSIF p_outcome ? 'error' THEN
    PERFORM ${schema}.durable_fail(v.ctid, p, p_outcome);
  ELSE
    PERFORM ${schema}.durable_give_back(v.ctid, (p_outcome->>'delaySeconds')::float8);
  END IF;
END`,
  );

  // `p_failed` is read from the rows, so that outcomes which are given again get the same answer.
  const record = innerFunction(
    `${schema}.durable_record(p_listener text, p_instance text, p_request jsonb, OUT p_locked uuid[], OUT p_failed uuid[])`,
    `
DECLARE v jsonb;
BEGIN
  p_locked := '{}';
  p_failed := '{}';
  FOR v_index IN 0..jsonb_array_length(p_request->'completed') - 1 LOOP
    v := p_request->'completed'->v_index;
    p_locked := p_locked || ${schema}.durable_complete(
      p_listener, p_instance, (v->>'ids')::uuid[], (v->>'attempt')::int, (v->>'keepSeconds')::float8);
  END LOOP;
  FOR v_index IN 0..jsonb_array_length(p_request->'released') - 1 LOOP
    v := p_request->'released'->v_index;
    IF ${schema}.durable_release(p_listener, v) THEN
      p_locked := p_locked || (v->>'id')::uuid;
    ELSIF v ? 'notice' AND EXISTS (SELECT FROM ${table} WHERE listener = p_listener AND id = (v->>'id')::uuid
      AND state = 'failed' AND errors->-1->'group' = v->'error'->'group') THEN
      p_failed := p_failed || (v->>'id')::uuid;
    END IF;
  END LOOP;
  FOR v_index IN 0..jsonb_array_length(p_request->'endedClaims') - 1 LOOP
    EXIT WHEN p_locked <> '{}';
    DELETE FROM ${schema}.durable_claim WHERE listener = p_listener AND id = (p_request->'endedClaims'->>v_index)::uuid;
  END LOOP;
END`,
  );

  return [complete, withError, fail, giveBack, release, record].join('\n');
}
