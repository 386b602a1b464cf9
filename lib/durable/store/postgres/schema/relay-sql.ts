import { innerFunction } from './define-function.js';
import { INSTANCE_MARK, RETENTION_SECONDS } from '../queue-name.js';

/** An instance that has not kept a job for this long counts as dead. */
export const HEARTBEAT_SECONDS = 20;
const LONGEST_RETRY_DELAY_SECONDS = 3600;
/** Our own timeout comes first, because it can abort the signal and name the option. */
const EXPIRY_MARGIN_SECONDS = 30;
const BYTES_AT_ONCE = 8_000_000;
const UNPLACED_AT_ONCE = 256;

/** The functions that turn outbox rows into pg-boss's jobs. */
export function relaySql(schema: string): string {
  // pg-boss deletes failed and completed jobs by one setting, so that is off, and we delete the completed ones.
  const createQueues = innerFunction(
    `${schema}.durable_create_queues(p_names text[]) RETURNS void`,
    `
DECLARE v_name text;
BEGIN
  FOREACH v_name IN ARRAY p_names LOOP
    CONTINUE WHEN EXISTS (SELECT FROM ${schema}.queue WHERE name = v_name);
    PERFORM ${schema}.create_queue(v_name, jsonb_build_object(
      'policy', CASE WHEN v_name LIKE 'keyed/%' THEN 'key_strict_fifo' ELSE 'standard' END, 'notify', true,
      'heartbeatSeconds', ${HEARTBEAT_SECONDS}, 'retentionSeconds', ${RETENTION_SECONDS}, 'deleteAfterSeconds', 0));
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

  const makeJobs = innerFunction(
    `${schema}.durable_make_jobs(p_request jsonb, p_rows tid[]) RETURNS void`,
    `
DECLARE
  v_listener text := p_request->>'listener';
  v_settings jsonb := p_request->'settings';
  v_placements jsonb := p_request->'placements';
  v_suffixes text[] := ARRAY[''];
  v_queues text[];
BEGIN
  IF (p_request->>'everyInstance')::boolean THEN
    v_suffixes := ARRAY(
      SELECT '${INSTANCE_MARK}' || id FROM ${schema}.durable_instance WHERE NOT gone AND v_listener = ANY(broadcasts));
  END IF;
  WITH moved AS (
    DELETE FROM ${schema}.durable_outbox WHERE ctid = ANY(p_rows)
    RETURNING id, data, published_at, coalesce(plan, v_settings || coalesce(v_placements->(id::text), '{}')) AS plan
  ), made AS (
    INSERT INTO ${schema}.job_common (id, name, policy, singleton_key, data, retry_limit, retry_delay, retry_backoff,
      retry_delay_max, expire_seconds, deletion_seconds, heartbeat_seconds, created_on, start_after, keep_until)
    SELECT m.id, CASE WHEN p.key IS NULL THEN 'plain/' ELSE 'keyed/' END || v_listener || suffix,
      CASE WHEN p.key IS NULL THEN 'standard' ELSE 'key_strict_fifo' END, p.key,
      CASE WHEN due > m.published_at THEN m.data || jsonb_build_object('publishedAt', m.published_at) ELSE m.data END,
      p.retries, p."retryDelaySeconds", p."retryDelaySeconds" > 0,
      greatest(p."retryDelaySeconds", ${LONGEST_RETRY_DELAY_SECONDS}), p."timeoutSeconds" + ${EXPIRY_MARGIN_SECONDS}, 0,
      ${HEARTBEAT_SECONDS}, due, due, due + interval '${RETENTION_SECONDS} seconds'
    FROM moved m,
      jsonb_to_record(m.plan)
        AS p(key text, "delaySeconds" float8, retries int, "retryDelaySeconds" int, "timeoutSeconds" int),
      LATERAL (SELECT m.published_at + make_interval(secs => coalesce(p."delaySeconds", 0)) AS due) d,
      unnest(v_suffixes) suffix
    RETURNING name
  )
  SELECT ARRAY(SELECT DISTINCT name FROM made) INTO v_queues;
  -- In time, because the foreign key of a job is checked at the commit.
  PERFORM ${schema}.durable_create_queues(v_queues);
END`,
  );

  // Rows move strictly in order, so that no event of a key passes an earlier one.
  const relay = innerFunction(
    `${schema}.durable_relay(p_request jsonb, p_limit int) RETURNS SETOF jsonb`,
    `
DECLARE
  v_listener text := p_request->>'listener';
  v_placements jsonb := p_request->'placements';
  v_row record;
  v_moving tid[] := '{}';
  v_seen int := 0;
  v_bytes bigint := 0;
  v_unplaced int := 0;
BEGIN
  FOR v_row IN
    SELECT ctid, id, published_at, idempotency_hash, pg_column_size(data) AS bytes,
      plan IS NULL AND v_placements IS NOT NULL AND v_placements->(id::text) IS NULL AS is_unplaced
    FROM ${schema}.durable_outbox WHERE listener = v_listener ORDER BY published_at, id LIMIT p_limit
  LOOP
    v_seen := v_seen + 1;
    v_bytes := v_bytes + v_row.bytes;
    IF v_row.is_unplaced THEN
      v_unplaced := v_unplaced + 1;
      RETURN QUERY SELECT jsonb_build_object('kind', 'unplaced', 'listener', v_listener, 'id', id, 'data', data)
        FROM ${schema}.durable_outbox WHERE ctid = v_row.ctid;
    ELSIF v_unplaced > 0 THEN
      NULL;
    ELSIF v_row.idempotency_hash IS NULL
      OR ${schema}.durable_is_first(v_listener, v_row.idempotency_hash, v_row.published_at) THEN
      v_moving := v_moving || v_row.ctid;
    ELSE
      DELETE FROM ${schema}.durable_outbox WHERE ctid = v_row.ctid;
    END IF;
    EXIT WHEN v_bytes > ${BYTES_AT_ONCE} OR v_unplaced = ${UNPLACED_AT_ONCE};
  END LOOP;
  IF v_moving <> '{}' THEN
    PERFORM ${schema}.durable_make_jobs(p_request, v_moving);
  END IF;
  IF v_unplaced = 0 AND (v_seen = p_limit OR v_bytes > ${BYTES_AT_ONCE}) THEN
    RETURN NEXT jsonb_build_object('kind', 'unfinished', 'listener', v_listener);
  END IF;
END`,
  );

  return [createQueues, isFirst, makeJobs, relay].join('\n');
}
