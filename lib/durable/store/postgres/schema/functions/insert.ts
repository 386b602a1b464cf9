import { innerFunction } from './define-function.js';

/**
 * The way in for deliveries. These are functions because that keeps their plans, also through an ORM or PgBouncer, where
 * no statement can be prepared. They take and give text, which every library can handle.
 */
export function insertFunctions(schema: string): string {
  // With the JSON of what `toInsertArguments` gives.
  const insert = innerFunction(
    `${schema}.durable_insert(p_deliveries text, p_bodies text) RETURNS text`,
    `
-- Before a position is drawn, so that durable_raise_floors knows of this transaction.
DECLARE v_own xid8 := pg_current_xact_id();
BEGIN
  IF p_bodies <> '[]' THEN
    INSERT INTO ${schema}.durable_shared_body SELECT * FROM json_to_recordset(p_bodies::json) AS given(id uuid, body text);
  END IF;
  INSERT INTO ${schema}.durable_delivery (listener, id, state, event_name, data, body_id, retries, retry_delay_seconds,
    timeout_seconds, key, idempotency_hash, hold, priority, group_key, is_unique, is_submitted, due_at, debounce_until)
  SELECT listener, id, state, event_name, data, body_id, retries, retry_delay_seconds, timeout_seconds, key, idempotency_hash,
    hold, coalesce(priority, 0), coalesce(group_key, ''), is_unique IS TRUE, is_submitted IS TRUE,
    coalesce(to_timestamp(due_at / 1000), clock_timestamp() + make_interval(secs => coalesce(delay_seconds, 0))),
    clock_timestamp() + make_interval(secs => max_seconds)
  FROM json_to_recordset(p_deliveries::json) AS given(listener text, id uuid, state ${schema}.durable_state, event_name text,
    data json, body_id uuid, retries int, retry_delay_seconds int, timeout_seconds int, key text, idempotency_hash text,
    hold uuid, priority float8, group_key text, is_unique boolean, is_submitted boolean, due_at float8, delay_seconds float8,
    max_seconds float8);
  RETURN 'yes';
END`,
  );

  // Most transactions write one delivery that is due at once, and this spares them the unpacking.
  const insertPlain = innerFunction(
    `${schema}.durable_insert_plain(p_listener text, p_id text, p_event_name text, p_data text,
  p_retries text, p_retry_delay_seconds text, p_timeout_seconds text) RETURNS text`,
    `
BEGIN
  INSERT INTO ${schema}.durable_delivery (state, listener, id, event_name, data, retries, retry_delay_seconds, timeout_seconds)
  VALUES ('waiting', p_listener, p_id::uuid, p_event_name, p_data::json,
    p_retries::int, p_retry_delay_seconds::int, p_timeout_seconds::int);
  RETURN 'yes';
END`,
  );

  return [insert, insertPlain].join('\n');
}
