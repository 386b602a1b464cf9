import { EXPIRY_MARGIN_SECONDS } from '../../../../timings.js';
import { PARKED, PROCESS_ENDED, PUBLISHED_AT, READY } from '../../job-sql.js';
import { INSTANCE_MARK, ourQueues, queuesOfListener } from '../../queue-name.js';
import { entryFunction, innerFunction, listenerLock } from './define-function.js';

export const TAKEN_OVER_AT_ONCE = 2000;

/** The functions that count jobs, and clear up after instances. */
export function upkeepFunctions(schema: string): string {
  // Each count has an index of its own. One statement, so that a row which is moving from the outbox is counted once.
  const count = (condition: string, order: string): string => `(SELECT count(*)::int FROM (
    SELECT FROM ${schema}.job_common WHERE name = q.name AND ${condition} ORDER BY ${order}) jobs)`;
  const inState = (state: string, more = ''): string =>
    count(`state = '${state}'${more}`, 'blocked, start_after');
  const oldest = (priority: number): string => `(SELECT created_on FROM ${schema}.job_common
    WHERE name = q.name AND state < 'active' AND NOT blocked AND priority >= ${priority} AND priority <= ${priority}
      AND (start_after <= now() OR state = 'retry') ORDER BY priority DESC, created_on LIMIT 1)`;
  const isDelayedRow = `(o.published_at + make_interval(secs => coalesce(
    o.plan->>'delaySeconds', o.plan->'debounce'->>'seconds', '0')::float8) > now())`;
  const tally = entryFunction(
    `${schema}.durable_tally() RETURNS TABLE (listener text, unstarted int, retrying int, delayed int, blocked_by_key int,
  active int, failed int, age float8)`,
    `
BEGIN
  RETURN QUERY
  SELECT q.listener, ${inState('created')}, ${inState('retry')},
    ${count(`${READY} AND start_after > now()`, 'start_after, id')} - ${inState('retry', ' AND start_after > now()')},
    ${count(PARKED, 'singleton_key')}, ${inState('active')}, ${inState('failed')},
    date_part('epoch', now() - least(${oldest(0)}, ${oldest(-1)}))
  FROM ${ourQueues(schema)} q
  UNION ALL
  SELECT o.listener COLLATE "default", count(*)::int, 0, (count(*) FILTER (WHERE ${isDelayedRow}))::int, 0, 0, 0,
    date_part('epoch', now() - min(o.published_at) FILTER (WHERE NOT ${isDelayedRow}))
  FROM ${schema}.durable_outbox o GROUP BY o.listener;
END`,
  );

  // With `true`, of every active job, whatever its heartbeat. Returns how many it has failed.
  const takeOver = entryFunction(
    `${schema}.durable_take_over(p_all jsonb) RETURNS int`,
    `
DECLARE
  v record;
  v_count int := 0;
BEGIN
  FOR v IN
    SELECT j.*, q.listener FROM ${ourQueues(schema)} q, LATERAL (
      SELECT ctid, data ? 'debouncedUntil' AS is_debounced FROM ${schema}.job_common
      WHERE name = q.name AND state = 'active' AND (p_all = 'true' OR now() > least(
        heartbeat_on + make_interval(secs => heartbeat_seconds), started_on + make_interval(secs => expire_seconds)))
      ORDER BY blocked, start_after FOR UPDATE SKIP LOCKED) j
    LIMIT ${TAKEN_OVER_AT_ONCE}
  LOOP
    CONTINUE WHEN v.is_debounced AND NOT pg_try_advisory_xact_lock(${listenerLock(schema, 'v.listener')});
    PERFORM ${schema}.durable_fail(v.ctid, '${PROCESS_ENDED}', NULL, true);
    v_count := v_count + 1;
  END LOOP;
  RETURN v_count;
END`,
  );

  // If a deploy has taken `everyInstance` away, the last copy of each event goes back to the head of the outbox.
  const dropQueue = innerFunction(
    `${schema}.durable_drop_queue(p_queue text, p_listener text) RETURNS void`,
    `
DECLARE v_others text[] := array_remove(${queuesOfListener(schema, 'p_listener')}, p_queue);
BEGIN
  IF EXISTS (SELECT FROM ${schema}.durable_subscription WHERE listener = p_listener AND NOT every_instance) THEN
    INSERT INTO ${schema}.durable_outbox (listener, position, id, published_at, data, plan)
    SELECT p_listener, (SELECT least(min(position), 0) FROM ${schema}.durable_outbox WHERE listener = p_listener)
        - row_number() OVER (ORDER BY created_on DESC, id DESC), id, ${PUBLISHED_AT}, data,
      jsonb_strip_nulls(jsonb_build_object('key', singleton_key, 'retries', retry_limit,
        'retryDelaySeconds', retry_delay, 'timeoutSeconds', expire_seconds - ${EXPIRY_MARGIN_SECONDS},
        'delaySeconds', CASE WHEN singleton_key IS NULL THEN date_part('epoch', created_on - ${PUBLISHED_AT}) END))
    FROM ${schema}.job_common j WHERE name = p_queue AND state <> 'completed' AND NOT EXISTS (
      SELECT FROM ${schema}.job_common WHERE name = ANY(v_others) AND id = j.id);
  END IF;
  DELETE FROM ${schema}.job_common WHERE name = p_queue;
  DELETE FROM ${schema}.queue WHERE name = p_queue;
END`,
  );

  const isInUse = (queue: string): string => `EXISTS (
    SELECT FROM ${schema}.durable_instance i
    WHERE NOT i.gone AND ${queue}.listener = ANY(i.broadcasts) AND right(${queue}.name, 36) = i.id::text)`;
  const dropBroadcasts = entryFunction(
    `${schema}.durable_drop_broadcasts() RETURNS void`,
    `
DECLARE v record;
BEGIN
  FOR v IN
    SELECT q.name, q.listener FROM ${ourQueues(schema)} q
    WHERE strpos(substr(q.name, 7), '${INSTANCE_MARK}') > 0 AND NOT ${isInUse('q')} ORDER BY q.listener COLLATE "C"
  LOOP
    BEGIN
      PERFORM pg_advisory_xact_lock(${listenerLock(schema, 'v.listener')});
      IF NOT ${isInUse('v')} THEN
        PERFORM ${schema}.durable_drop_queue(v.name, v.listener);
      END IF;
    EXCEPTION WHEN lock_not_available THEN
      -- It is left for the next time.
      PERFORM set_config('lock_timeout', '1ms', true);
    END;
  END LOOP;
  FOR v IN
    SELECT listener FROM ${schema}.durable_subscription s GROUP BY listener HAVING bool_and(every_instance)
      AND NOT EXISTS (SELECT FROM ${schema}.durable_instance WHERE NOT gone AND s.listener = ANY(broadcasts))
  LOOP
    DELETE FROM ${schema}.durable_outbox WHERE ctid = ANY(ARRAY(
      SELECT ctid FROM ${schema}.durable_outbox WHERE listener = v.listener AND NOT EXISTS (
        SELECT FROM ${schema}.durable_instance WHERE NOT gone AND v.listener = ANY(broadcasts)) FOR UPDATE SKIP LOCKED));
  END LOOP;
END`,
  );

  return [tally, takeOver, dropQueue, dropBroadcasts].join('\n');
}
