import { FIRST_OF_KEY, holderOfKey, PARKED, waitingOfKey } from '../../job-sql.js';
import { listenerOfQueue } from '../../queue-name.js';
import { entryFunction, innerFunction, listenerLock } from './define-function.js';

const KEYS_AT_ONCE = 2000;

// pg-boss looks at every waiting job of a keyed queue for each fetch. Here only the first job of a key is ready. The
// others are parked, and are not seen until the one before has gone. All of this is done under the listener's lock.

/** The functions that keep the order of keys, and that debounce. */
export function keyFunctions(schema: string): string {
  const nextOfKey = innerFunction(
    `${schema}.durable_next_of_key(p_queue text, p_key text) RETURNS tid`,
    `
DECLARE v_holder record;
BEGIN
  ${holderOfKey(schema, 'ctid, state INTO v_holder', 'p_queue', 'p_key')};
  IF FOUND THEN
    RETURN CASE WHEN v_holder.state = 'retry' THEN v_holder.ctid END;
  END IF;
  RETURN (${waitingOfKey(schema, 'ctid', 'p_queue', 'p_key')} LIMIT 1);
END`,
  );

  // `p_after` has the `created_on` of the job that has gone, if nothing of its key can be before it. That spares the
  // walk over the key's deleted jobs, which stay in the index for as long as somebody holds a snapshot.
  // Returns the earliest `start_after` of the jobs that it has made ready.
  const freeKeys = entryFunction(
    `${schema}.durable_free_keys(p_queue text, p_keys text[], p_after timestamptz[]) RETURNS timestamptz`,
    `
DECLARE
  v_next tid[];
  v_earliest timestamptz;
BEGIN
  v_next := ARRAY(
    SELECT CASE WHEN after IS NULL THEN ${schema}.durable_next_of_key(p_queue, key)
      ELSE (${waitingOfKey(schema, 'ctid', 'p_queue', 'key', 'after')} LIMIT 1) END
    FROM unnest(p_keys, p_after) AS freed(key, after));
  v_next := ARRAY(
    SELECT ctid FROM ${schema}.job_common WHERE ctid = ANY(v_next) AND priority < 0 FOR UPDATE SKIP LOCKED);
  IF v_next <> '{}' THEN
    WITH freed AS (
      UPDATE ${schema}.job_common SET priority = 0, group_tier = '${FIRST_OF_KEY}' WHERE ctid = ANY(v_next)
      RETURNING start_after
    ) SELECT min(start_after) INTO v_earliest FROM freed;
  END IF;
  RETURN v_earliest;
END`,
  );

  // For keys whose job has gone with nobody to free the next: under pg-boss's own worker, deleted by hand, or while
  // the next was locked. Returns where to go on from.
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
    CONTINUE WHEN NOT EXISTS (SELECT FROM ${schema}.job_common
      WHERE ctid = (SELECT ${schema}.durable_next_of_key(p_queue, p_key)) AND priority < 0);
    IF pg_try_advisory_xact_lock(${listenerLock(schema, listenerOfQueue('p_queue'))}) THEN
      PERFORM ${schema}.durable_free_keys(p_queue, ARRAY[p_key], NULL);
    END IF;
  END LOOP;
  RETURN ARRAY[p_queue, p_key];
END`,
  );

  // A debounced job has `debouncedUntil`, the end of its `maxSeconds`. Only a later job of its key makes one go.
  const debounce = innerFunction(
    `${schema}.durable_debounce(p_queue text, p_key text) RETURNS void`,
    `
DECLARE
  v_waiting tid[] := ARRAY(${waitingOfKey(schema, 'ctid', 'p_queue', 'p_key')});
  v_last tid := v_waiting[cardinality(v_waiting)];
  v_earlier tid[] := v_waiting[:cardinality(v_waiting) - 1] || (${holderOfKey(schema, 'ctid', 'p_queue', 'p_key')});
  v_until timestamptz;
BEGIN
  v_earlier := ARRAY(SELECT ctid FROM ${schema}.job_common
    WHERE ctid = ANY(v_earlier) AND state <> 'active' AND data ? 'debouncedUntil' FOR UPDATE SKIP LOCKED);
  IF v_last IS NULL OR v_earlier = '{}' THEN
    RETURN;
  END IF;
  WITH replaced AS (DELETE FROM ${schema}.job_common WHERE ctid = ANY(v_earlier) RETURNING state, data)
  SELECT min((data->>'debouncedUntil')::timestamptz) INTO v_until FROM replaced WHERE state = 'created';
  IF v_until < 'infinity' THEN
    UPDATE ${schema}.job_common SET data = data || jsonb_build_object('debouncedUntil', v_until),
      start_after = least(start_after, greatest(v_until, clock_timestamp()))
    WHERE ctid = v_last AND data ? 'debouncedUntil';
  END IF;
  PERFORM ${schema}.durable_free_keys(p_queue, ARRAY[p_key], NULL);
END`,
  );

  // For rows that are locked already. It may wait with them, since the holder of a listener's lock waits for no row.
  const cancel = entryFunction(
    `${schema}.durable_cancel(p_queue text, p_rows tid[]) RETURNS int`,
    `
DECLARE v_keys text[];
BEGIN
  WITH deleted AS (DELETE FROM ${schema}.job_common WHERE ctid = ANY(p_rows) RETURNING singleton_key, priority)
  SELECT array_agg(DISTINCT singleton_key) INTO v_keys FROM deleted WHERE singleton_key IS NOT NULL AND priority = 0;
  IF v_keys IS NOT NULL THEN
    PERFORM set_config('lock_timeout', '0', true);
    PERFORM pg_advisory_xact_lock(${listenerLock(schema, listenerOfQueue('p_queue'))});
    PERFORM ${schema}.durable_free_keys(p_queue, v_keys, NULL);
  END IF;
  RETURN cardinality(p_rows);
END`,
  );

  return [nextOfKey, freeKeys, unparkStalled, debounce, cancel].join('\n');
}
