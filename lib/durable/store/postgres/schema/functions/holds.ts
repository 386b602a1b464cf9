import { stateAt } from '../../delivery-sql.js';
import { entryFunction, innerFunction } from './define-function.js';

const SETTLED_AT_ONCE = 5000;

/** The functions for the deliveries of a transaction on another database. On hold, a delivery is incoming and is not admitted. */
export function holdFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;

  const insertHeld = innerFunction(
    `${schema}.durable_insert_held(p_hold uuid, p_seconds float8, p_deliveries text, p_bodies text) RETURNS text`,
    `
BEGIN
  INSERT INTO ${schema}.durable_hold VALUES (p_hold, clock_timestamp() + make_interval(secs => p_seconds))
  ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at;
  RETURN ${schema}.durable_insert(p_deliveries, p_bodies);
END`,
  );

  // With a `Settlement`. Gives whether it is done. A known outcome is kept, so that anybody can go on from there.
  // What is in doubt replaces no earlier delivery, and does not use up its idempotency key.
  const settle = entryFunction(
    `${schema}.durable_settle_hold(p_settlement jsonb) RETURNS json`,
    `
DECLARE
  v_hold uuid := p_settlement->>'id';
  v_outcome text;
  v_rows tid[];
BEGIN
  PERFORM set_config('lock_timeout', '0', true);
  UPDATE ${schema}.durable_hold SET outcome = coalesce(nullif(outcome, 'unknown'), p_settlement->>'outcome')
  WHERE id = v_hold RETURNING outcome INTO v_outcome;
  v_rows := ARRAY(SELECT ctid FROM ${table} WHERE hold = v_hold ORDER BY position LIMIT ${SETTLED_AT_ONCE} FOR UPDATE);
  IF v_outcome = 'rolled back' THEN
    DELETE FROM ${table} WHERE ctid = ANY(v_rows);
  ELSIF v_outcome = 'committed' THEN
    UPDATE ${table} SET hold = NULL,
      state = CASE WHEN p_settlement->'plain' ? listener THEN ${stateAt(schema, 'due_at')} ELSE state END,
      due_at = CASE WHEN p_settlement->'plain' ? listener THEN greatest(due_at, now()) ELSE due_at END
    WHERE ctid = ANY(v_rows);
  ELSE
    UPDATE ${table} SET hold = NULL, data = (data::jsonb || '{"inDoubt": true}')::json, debounce_until = NULL, idempotency_hash = NULL
    WHERE ctid = ANY(v_rows);
  END IF;
  IF EXISTS (SELECT FROM ${table} WHERE hold = v_hold) THEN
    RETURN 'false';
  END IF;
  DELETE FROM ${schema}.durable_hold WHERE id = v_hold;
  RETURN 'true';
END`,
  );

  return [insertHeld, settle].join('\n');
}
