import { TIMINGS } from '../../../../timings.js';
import {
  DATA_COLUMNS,
  hasOutboxInUse,
  isJobToMove,
  listenerOfQueue,
  oldFingerprint,
  PROCESS_ENDED,
} from './old-store.js';

/** By which the old store's own limit on an attempt was later than `timeoutSeconds`. */
const EXPIRY_MARGIN_SECONDS = 30;

/** Format 3 has the receipt of a claim in `group_tier`. */
const CLAIM_OF_JOB = `md5(coalesce(group_tier, ''))::uuid`;

/** PL/pgSQL that copies the jobs of `v_queues` to the deliveries. */
export function moveJobsSql(schema: string): string {
  return `
  ${copyJobs(schema)};
  INSERT INTO ${schema}.durable_claim (id, listener, deliveries, expires_at)
  SELECT ${CLAIM_OF_JOB}, ${listenerOfQueue('name')}, array_agg(id), clock_timestamp() + interval '${TIMINGS.claimLease} seconds'
  FROM ${schema}.job WHERE ${isJobToMove('v_queues')} AND state = 'active' GROUP BY 1, 2
  ON CONFLICT (listener, id) DO UPDATE SET deliveries = durable_claim.deliveries || excluded.deliveries;
  INSERT INTO ${schema}.durable_pause SELECT ${listenerOfQueue('name')} FROM ${schema}.queue
  WHERE ${hasOutboxInUse(schema)} AND name = ANY(v_queues) AND paused_on IS NOT NULL ON CONFLICT DO NOTHING;
`;
}

// Of a key, the job that has had an attempt goes first. The sequence gives the positions in that order.
function copyJobs(schema: string): string {
  const message = `coalesce(output->>'message', output->'value'->>'message', output->>'value', '')`;
  const failedAt = `coalesce((output->>'at')::timestamptz, completed_on, started_on, now())`;
  const copy = (condition: string, isBlocked: string, order: string): string => `
  INSERT INTO ${schema}.durable_delivery (id, listener, instance, key, state, claim, published_at, due_at, attempts,
    crashes_in_a_row, retries, retry_delay_seconds, timeout_seconds, debounce_until, error_group, failing_since,
    failed_at, errors, event_name, body_id, data)
  SELECT id, listener, instance, singleton_key,
    (CASE WHEN is_blocked THEN 'blocked' WHEN state = 'failed' THEN 'failed'
      WHEN state <> 'active' AND start_after > now() THEN 'delayed' ELSE 'waiting' END)::${schema}.durable_state,
    CASE WHEN NOT is_blocked THEN claim END, published_at,
    CASE WHEN state = 'created' AND start_after <= now() AND NOT data ? 'debouncedUntil'
      THEN least(created_on, start_after) ELSE start_after END,
    retry_count + (started_on IS NOT NULL)::int,
    (output IS NOT NULL AND ${message} IN ('${PROCESS_ENDED}', 'job heartbeat timeout'))::int,
    retry_limit, retry_delay, greatest(expire_seconds - ${EXPIRY_MARGIN_SECONDS}, 1),
    CASE WHEN has_erred AND data ? 'debouncedUntil' THEN 'infinity' ELSE (data->>'debouncedUntil')::timestamptz END,
    CASE WHEN state IN ('retry', 'failed') AND NOT is_blocked THEN fingerprint END,
    CASE WHEN has_erred THEN coalesce((output->>'since')::timestamptz, ${failedAt}) END,
    CASE WHEN has_erred THEN ${failedAt} END,
    CASE WHEN has_erred THEN coalesce(output->'earlier', '[]') || jsonb_strip_nulls(jsonb_build_object(
      'attempt', coalesce(output->'attempt', to_jsonb(retry_count + (state <> 'active')::int)), 'at', ${failedAt},
      'message', ${message}, 'stack', output->'stack', 'group', fingerprint)) END,
    ${DATA_COLUMNS}
  FROM (
    SELECT j.*, listener, instance, has_erred, ${isBlocked} AS is_blocked,
      CASE WHEN state = 'active' THEN ${CLAIM_OF_JOB} END AS claim,
      coalesce((data->>'publishedAt')::timestamptz, created_on) AS published_at,
      CASE WHEN has_erred THEN coalesce(output->>'fingerprint', ${oldFingerprint('listener', message)}) END AS fingerprint
    FROM ${schema}.job j, LATERAL (
      SELECT ${listenerOfQueue('name')} AS listener, split_part(substr(name, 7), '/instance-', 2) AS instance,
        output IS NOT NULL OR state IN ('retry', 'failed') AS has_erred) parts
    WHERE ${isJobToMove('v_queues')} AND ${condition} ${order}
  ) jobs`;
  const inKeyOrder = `state = 'created', created_on, id`;
  // A key can have deliveries already if a release of format 1 has run on a store of format 4 or 5.
  const isBehind = `row_number() OVER (PARTITION BY name, singleton_key ORDER BY ${inKeyOrder}) > 1
      OR v_format >= 4 AND EXISTS (SELECT FROM ${schema}.durable_delivery d WHERE d.listener = parts.listener
        AND d.key = j.singleton_key AND d.instance = parts.instance AND d.key IS NOT NULL AND d.state <> 'incoming')`;
  return [
    copy('singleton_key IS NULL', 'false', ''),
    copy('singleton_key IS NOT NULL', isBehind, `ORDER BY name, singleton_key, ${inKeyOrder}`),
  ].join(';');
}
