import { entryFunction, innerFunction } from './define-function.js';
import { PARKED } from './table-sql.js';

const KEYS_AT_ONCE = 2000;

// pg-boss looks at every waiting job of a keyed queue for each fetch. Here a job that has to wait for its key is
// parked when it is first seen, and so is not seen again until its turn has come. Parking only lowers the priority,
// which pg-boss's own fetch takes in its stride: workers of both kinds can share a queue.

/** The functions that keep the order of keys. */
export function keySql(schema: string): string {
  const nextOfKey = innerFunction(
    `${schema}.durable_next_of_key(p_queue text, p_key text) RETURNS tid`,
    `
DECLARE v_holder record;
BEGIN
  SELECT ctid, state INTO v_holder FROM ${schema}.job_common
  WHERE name = p_queue AND singleton_key >= p_key AND singleton_key <= p_key
    AND state IN ('active', 'retry', 'failed') AND policy = 'key_strict_fifo'
  ORDER BY singleton_key LIMIT 1;
  IF FOUND THEN
    RETURN CASE WHEN v_holder.state = 'retry' THEN v_holder.ctid END;
  END IF;
  RETURN (
    SELECT ctid FROM ${schema}.job_common
    WHERE name = p_queue AND singleton_key = p_key AND state < 'active' AND NOT blocked AND policy = 'key_strict_fifo'
    ORDER BY state DESC, created_on, id LIMIT 1);
END`,
  );

  const unpark = entryFunction(
    `${schema}.durable_unpark(p_queue text, p_keys text[]) RETURNS void`,
    `
DECLARE
  v_key text;
  v_next tid[] := '{}';
BEGIN
  FOREACH v_key IN ARRAY p_keys LOOP
    v_next := v_next || ${schema}.durable_next_of_key(p_queue, v_key);
  END LOOP;
  UPDATE ${schema}.job_common SET priority = 0 WHERE ctid = ANY(v_next) AND priority < 0;
END`,
  );

  // For keys whose job ended with nobody to unpark the next: under pg-boss's own worker, or deleted by hand.
  // Returns where to go on from.
  const unparkStalled = entryFunction(
    `${schema}.durable_unpark_stalled(p_queue text, p_key text) RETURNS text[]`,
    `
BEGIN
  FOR v_count IN 1..${KEYS_AT_ONCE} LOOP
    SELECT name, singleton_key INTO p_queue, p_key FROM ${schema}.job_common
    WHERE ${PARKED} AND (name, singleton_key) > (p_queue, p_key) ORDER BY name, singleton_key LIMIT 1;
    IF NOT FOUND THEN
      RETURN ARRAY['', ''];
    END IF;
    PERFORM ${schema}.durable_unpark(p_queue, ARRAY[p_key]);
  END LOOP;
  RETURN ARRAY[p_queue, p_key];
END`,
  );

  return [nextOfKey, unpark, unparkStalled].join('\n');
}
