import { innerFunction } from './define-function.js';

/**
 * The one way in for a delivery, with the `Rows` of delivery-rows.ts. It is a function because that keeps its plan,
 * also through an ORM or PgBouncer, where no statement can be prepared. It gives text, which every library can read.
 */
export function insertFunction(schema: string): string {
  return innerFunction(
    `${schema}.durable_insert(p_deliveries text, p_bodies text) RETURNS text`,
    `
-- Before a position is drawn, so that durable_horizon knows of this transaction.
DECLARE v_own xid8 := pg_current_xact_id();
BEGIN
  IF p_bodies <> '[]' THEN
    INSERT INTO ${schema}.durable_shared_body SELECT * FROM json_to_recordset(p_bodies::json) AS given(id uuid, body text);
  END IF;
  INSERT INTO ${schema}.durable_delivery (listener, id, state, event_name, data, body_id, retries, retry_delay_seconds,
    timeout_seconds, key, idempotency_hash, priority, due_at, debounce_until)
  SELECT listener, id, state, event_name, data, body_id, retries, retry_delay_seconds,
    timeout_seconds, key, idempotency_hash, coalesce(priority, 0),
    clock_timestamp() + make_interval(secs => coalesce(delay_seconds, 0)), clock_timestamp() + make_interval(secs => max_seconds)
  FROM json_to_recordset(p_deliveries::json) AS given(listener text, id uuid, state ${schema}.durable_state, event_name text,
    data json, body_id uuid, retries int, retry_delay_seconds int, timeout_seconds int, key text, idempotency_hash text,
    priority float8, delay_seconds float8, max_seconds float8);
  RETURN 'yes';
END`,
  );
}
