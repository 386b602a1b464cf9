import { listenerLock } from '../../delivery-sql.js';
import { entryFunction } from './define-function.js';

/** The functions behind an operator's calls. */
export function operatingFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;

  // Each part is counted in an index of its own, and all in one snapshot. The lag of a delivery counts from `due_at`,
  // or from its publish if a key or a failure has set that anew.
  const count = entryFunction(
    `${schema}.durable_count(p_listener text, OUT pending int, OUT active int, OUT failed int,
  OUT "oldestPendingSeconds" float8, OUT retrying int, OUT delayed int, OUT blocked int, OUT postponed int)`,
    `
BEGIN
  SELECT waiting.count - claimed.count + later.count + behind.count + incoming.count, claimed.count, erred.failed,
    greatest(date_part('epoch', now() - least(
      next.since, waiting.since, later.since, behind.since, incoming.since, erred.since)), 0),
    erred.retrying, later.not_due + incoming.not_due - erred.not_due, behind.count, put_back.count
  INTO pending, active, failed, "oldestPendingSeconds", retrying, delayed, blocked, postponed
  FROM (
    SELECT min(priority) AS priority, min(since) AS since FROM (
      SELECT priority, CASE WHEN key IS NOT NULL AND debounce_until IS NULL THEN published_at ELSE due_at END AS since
      FROM ${table} WHERE listener = p_listener AND state = 'waiting' AND claim IS NULL
      ORDER BY instance, priority, due_at, position LIMIT 1) first
  ) next, LATERAL (
    SELECT count(*), min(due_at) FILTER (WHERE priority > next.priority) AS since FROM (
      SELECT priority, due_at FROM ${table} WHERE listener = p_listener AND state = 'waiting'
      ORDER BY instance, priority, due_at, position) rows
  ) waiting, (
    SELECT count(*) FROM ${schema}.durable_claim c, LATERAL unnest(c.deliveries) AS given(id), LATERAL (
      SELECT FROM ${table} WHERE listener = c.listener AND id = given.id AND claim = c.id LIMIT 1) d
    WHERE c.listener = p_listener
  ) claimed, (
    SELECT count(*), count(*) FILTER (WHERE due_at > now()) AS not_due, min(due_at) AS since FROM (
      SELECT due_at FROM ${table} WHERE listener = p_listener AND state = 'delayed' ORDER BY due_at) rows
  ) later, (
    SELECT count(*), min(due_at) AS since FROM (
      SELECT due_at FROM ${table} WHERE listener = p_listener AND state = 'blocked' ORDER BY key, instance) rows
  ) behind, (
    SELECT count(*), count(*) FILTER (WHERE due_at > clock_timestamp()) AS not_due, min(due_at) AS since FROM (
      SELECT due_at FROM ${table} WHERE listener = p_listener AND state = 'incoming' ORDER BY position) rows
  ) incoming, (
    SELECT count(*) FILTER (WHERE state = 'failed') AS failed, count(*) FILTER (WHERE state <> 'failed') AS retrying,
      count(*) FILTER (WHERE state = 'delayed' AND due_at > now()) AS not_due,
      min(published_at) FILTER (WHERE state <> 'failed') AS since
    FROM (SELECT state, due_at, published_at FROM ${table} WHERE listener = p_listener AND error_group IS NOT NULL ORDER BY id) rows
  ) erred, (
    SELECT count(*) FROM (SELECT FROM ${table} WHERE listener = p_listener AND is_postponed ORDER BY listener) rows
  ) put_back;
END`,
  );

  // With the listener's lock, no worker is changing these rows, so one that is locked is locked by somebody else.
  // `condition` is SQL on the row that reads its values from the text array `$1`.
  const pick = entryFunction(
    `${schema}.durable_pick(p_batch jsonb, OUT p_rows tid[])`,
    `
BEGIN
  PERFORM set_config('lock_timeout', '0', true);
  PERFORM pg_advisory_xact_lock(${listenerLock(schema, `(p_batch->>'listener')`)});
  EXECUTE 'SELECT ARRAY(SELECT found.ctid FROM unnest($3) given(id), LATERAL (
      SELECT ctid FROM ${table} d WHERE listener = $2 AND id = given.id AND (' || (p_batch->>'condition') || ') IS TRUE
      FOR UPDATE SKIP LOCKED) found)'
  INTO p_rows USING ARRAY(SELECT jsonb_array_elements_text(p_batch->'values')), p_batch->>'listener',
    (p_batch->>'ids')::uuid[];
END`,
  );

  const cancel = entryFunction(
    `${schema}.durable_cancel(p_batch jsonb) RETURNS int`,
    `
DECLARE
  v_rows tid[] := ${schema}.durable_pick(p_batch);
  v record;
BEGIN
  FOR v IN
    WITH deleted AS (DELETE FROM ${table} WHERE ctid = ANY(v_rows) RETURNING listener, key, instance, position, state)
    SELECT * FROM deleted WHERE key IS NOT NULL AND state NOT IN ('incoming', 'blocked')
  LOOP
    PERFORM ${schema}.durable_unblock(v.listener, v.key, v.instance, v.position);
  END LOOP;
  RETURN cardinality(v_rows);
END`,
  );

  // A failed delivery gets one more attempt.
  const runNow = entryFunction(
    `${schema}.durable_run_now(p_batch jsonb) RETURNS int`,
    `
DECLARE v_rows tid[] := ${schema}.durable_pick(p_batch);
BEGIN
  UPDATE ${table} SET due_at = least(due_at, now()), retries = CASE WHEN state = 'failed' THEN attempts ELSE retries END,
    state = CASE WHEN state = 'incoming' THEN state ELSE 'waiting' END
  WHERE ctid = ANY(v_rows);
  RETURN cardinality(v_rows);
END`,
  );

  return [count, pick, cancel, runNow].join('\n');
}
