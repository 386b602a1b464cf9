import { EXPIRY_MARGIN_SECONDS, JOB_LEASE_SECONDS } from '../../../../timings.js';
import { FIRST_OF_KEY, holderOfKey, waitingOfKey, wholeData } from '../../job-sql.js';
import { INSTANCE_MARK, RETENTION_SECONDS } from '../../queue-name.js';
import { innerFunction } from './define-function.js';

const LONGEST_RETRY_DELAY_SECONDS = 3600;
const UNSCHEDULED_AT_ONCE = 256;

/** The functions that turn outbox rows into pg-boss's jobs. */
export function relayFunctions(schema: string): string {
  // pg-boss's maintenance is told to delete nothing.
  const createQueues = innerFunction(
    `${schema}.durable_create_queues(p_names text[]) RETURNS void`,
    `
DECLARE v_name text;
BEGIN
  FOREACH v_name IN ARRAY p_names LOOP
    CONTINUE WHEN EXISTS (SELECT FROM ${schema}.queue WHERE name = v_name);
    PERFORM ${schema}.create_queue(v_name, jsonb_build_object(
      'policy', CASE WHEN v_name LIKE 'keyed/%' THEN 'key_strict_fifo' ELSE 'standard' END, 'notify', true,
      'heartbeatSeconds', ${JOB_LEASE_SECONDS}, 'retentionSeconds', ${RETENTION_SECONDS}, 'deleteAfterSeconds', 0));
  END LOOP;
END`,
  );

  // Repeats are dropped here and not at the publish, where they would make the callers' transactions wait or abort.
  const isFirst = innerFunction(
    `${schema}.durable_is_first(p_listener text, p_hash text, p_published_at timestamptz) RETURNS boolean`,
    `
BEGIN
  INSERT INTO ${schema}.durable_idempotency AS seen VALUES (p_listener, p_hash, p_published_at + interval '24 hours')
  ON CONFLICT (listener, hash) DO UPDATE SET expires_at = excluded.expires_at WHERE seen.expires_at <= p_published_at;
  RETURN FOUND;
END`,
  );

  // The order of a key is that of `created_on`. So a keyed job is created after all others of its queue, whatever the
  // clock says. A delayed job is created when it is due, from which its lag counts.
  const makeJobs = innerFunction(
    `${schema}.durable_make_jobs(p_name text, p_rows tid[], p_plans jsonb[], p_from timestamptz) RETURNS void`,
    `
DECLARE
  v_keyed text := 'keyed/' || p_name;
  v_latest timestamptz := (SELECT created_on FROM ${schema}.job_common
    WHERE name = v_keyed AND created_on >= p_from ORDER BY created_on DESC LIMIT 1);
  v_queues text[];
  v_debounced text[];
  v_key text;
BEGIN
  WITH given AS (
    SELECT o.id, o.data, o.published_at, p.*, n,
      greatest(v_latest, max(o.published_at) OVER (ORDER BY n)) + n * interval '1 microsecond' AS next_in_order,
      row_number() OVER (PARTITION BY p.key ORDER BY n) AS nth_of_key
    FROM unnest(p_rows, p_plans) WITH ORDINALITY AS moved(tid, plan, n),
      LATERAL (SELECT * FROM ${schema}.durable_outbox WHERE ctid = moved.tid OFFSET 0) o,
      jsonb_to_record(moved.plan) AS p(key text, "delaySeconds" float8, debounce jsonb, retries int,
        "retryDelaySeconds" int, "timeoutSeconds" int)
  ), timed AS MATERIALIZED (
    SELECT given.*,
      CASE WHEN key IS NULL THEN published_at + make_interval(secs => coalesce("delaySeconds", 0))
        ELSE next_in_order END AS created,
      published_at + make_interval(secs => coalesce(
        "delaySeconds", least((debounce->>'seconds')::float8, (debounce->>'maxSeconds')::float8))) AS due,
      key IS NOT NULL AND (nth_of_key > 1 OR (${holderOfKey(schema, 'true', 'v_keyed', 'key')}) IS NOT NULL
        OR (${waitingOfKey(schema, 'true', 'v_keyed', 'key')} LIMIT 1) IS NOT NULL) AS is_parked
    FROM given ORDER BY n
  ), made AS (
    INSERT INTO ${schema}.job_common (id, name, policy, singleton_key, priority, group_tier, data, retry_limit,
      retry_delay, retry_backoff, retry_delay_max, expire_seconds, deletion_seconds, heartbeat_seconds, created_on,
      start_after, keep_until)
    SELECT id, CASE WHEN key IS NULL THEN 'plain/' || p_name ELSE v_keyed END,
      CASE WHEN key IS NULL THEN 'standard' ELSE 'key_strict_fifo' END, key, -is_parked::int,
      CASE WHEN key IS NOT NULL AND NOT is_parked THEN '${FIRST_OF_KEY}' END,
      CASE WHEN debounce IS NOT NULL THEN data || jsonb_build_object('publishedAt', published_at, 'debouncedUntil',
          coalesce(published_at + make_interval(secs => (debounce->>'maxSeconds')::float8), 'infinity'))
        WHEN created > published_at + interval '5 ms' THEN data || jsonb_build_object('publishedAt', published_at)
        ELSE data END,
      retries, "retryDelaySeconds", "retryDelaySeconds" > 0,
      greatest("retryDelaySeconds", ${LONGEST_RETRY_DELAY_SECONDS}), "timeoutSeconds" + ${EXPIRY_MARGIN_SECONDS}, 0,
      ${JOB_LEASE_SECONDS}, created, greatest(due, clock_timestamp()), created + interval '${RETENTION_SECONDS} seconds'
    FROM timed RETURNING name
  )
  SELECT ARRAY(SELECT DISTINCT name FROM made), ARRAY(SELECT DISTINCT key FROM timed WHERE debounce IS NOT NULL)
  INTO v_queues, v_debounced;
  PERFORM ${schema}.durable_create_queues(v_queues);
  -- The foreign key of a job is checked at the commit, where a wait for this lock would fail every listener.
  PERFORM FROM ${schema}.queue WHERE name = ANY(v_queues) FOR KEY SHARE;
  FOREACH v_key IN ARRAY v_debounced LOOP
    PERFORM ${schema}.durable_debounce(v_keyed, v_key);
  END LOOP;
END`,
  );

  // What follows "plain/" or "keyed/" in the names of the queues that get a copy.
  const recipients = innerFunction(
    `${schema}.durable_recipients(p_listener text, p_every_instance boolean) RETURNS text[]`,
    `
DECLARE v_names text[];
BEGIN
  IF p_every_instance THEN
    v_names := ARRAY(SELECT p_listener || '${INSTANCE_MARK}' || id FROM ${schema}.durable_instance
      WHERE NOT gone AND p_listener = ANY(broadcasts));
    IF v_names <> '{}' OR NOT EXISTS (
      SELECT FROM ${schema}.durable_subscription WHERE listener = p_listener AND NOT every_instance) THEN
      RETURN v_names;
    END IF;
  END IF;
  RETURN ARRAY[p_listener];
END`,
  );

  // Rows move strictly in order, so that no event of a key passes an earlier one.
  const relay = innerFunction(
    `${schema}.durable_relay(p_request jsonb, p_format int, p_limit int, p_bytes int,
  OUT p_unscheduled text[], OUT p_unfinished boolean)`,
    `
DECLARE
  v_listener text := p_request->>'listener';
  v_settings jsonb := p_request->'settings';
  v_schedules jsonb := p_request->'schedules';
  v_needs text := p_request->>'needsSchedule';
  v_row record;
  v_plan jsonb;
  v_data text;
  v_name text;
  v_moving tid[] := '{}';
  v_plans jsonb[] := '{}';
  v_dropped tid[] := '{}';
  v_from timestamptz;
BEGIN
  p_unscheduled := '{}';
  p_unfinished := false;
  FOR v_row IN
    SELECT ctid, xmax::text <> '0' AS may_be_locked, id, published_at, idempotency_hash, plan, data
    FROM ${schema}.durable_outbox WHERE listener = v_listener ORDER BY position LIMIT p_limit
  LOOP
    v_plan := coalesce(v_row.plan, v_settings || (v_schedules->(v_row.id::text)));
    IF v_plan IS NULL AND (v_needs = 'none' OR v_needs = 'idempotent' AND v_row.idempotency_hash IS NULL) THEN
      v_plan := v_settings;
    END IF;
    EXIT WHEN p_format < 3 AND v_row.plan IS NULL AND v_row.data->>'v' = '3';
    IF v_plan IS NULL THEN
      v_data := ${wholeData(schema, 'v_row.data')};
      p_unscheduled := p_unscheduled || format('{"id":"%s","data":%s}', v_row.id, v_data);
      p_bytes := p_bytes - octet_length(v_data);
      EXIT WHEN p_bytes <= 0 OR cardinality(p_unscheduled) = ${UNSCHEDULED_AT_ONCE};
    END IF;
    CONTINUE WHEN p_unscheduled <> '{}';
    IF v_row.may_be_locked THEN
      PERFORM FROM ${schema}.durable_outbox WHERE ctid = v_row.ctid FOR UPDATE SKIP LOCKED;
      EXIT WHEN NOT FOUND AND v_plan ? 'key';
      CONTINUE WHEN NOT FOUND;
    END IF;
    IF v_plan->>'verdict' = 'refused' OR (v_row.idempotency_hash IS NOT NULL AND NOT v_plan ? 'verdict'
      AND NOT ${schema}.durable_is_first(v_listener, v_row.idempotency_hash, v_row.published_at)) THEN
      v_dropped := v_dropped || v_row.ctid;
    ELSE
      v_moving := v_moving || v_row.ctid;
      v_plans := array_append(v_plans, v_plan);
      v_from := coalesce(v_from, v_row.published_at);
    END IF;
    p_limit := p_limit - 1;
    p_bytes := p_bytes - pg_column_size(v_row.data);
    p_unfinished := p_limit = 0 OR p_bytes <= 0;
    EXIT WHEN p_unfinished;
  END LOOP;
  IF v_moving <> '{}' THEN
    FOREACH v_name IN ARRAY ${schema}.durable_recipients(v_listener, (p_request->>'everyInstance')::boolean) LOOP
      PERFORM ${schema}.durable_make_jobs(v_name, v_moving, v_plans, v_from);
    END LOOP;
  END IF;
  v_dropped := v_dropped || v_moving;
  DELETE FROM ${schema}.durable_outbox WHERE ctid = ANY(v_dropped);
END`,
  );

  return [createQueues, isFirst, makeJobs, recipients, relay].join('\n');
}
