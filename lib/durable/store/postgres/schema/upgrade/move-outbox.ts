import { DATA_COLUMNS } from './old-store.js';

/** PL/pgSQL that copies the outbox and the bodies of formats 2 and 3 to the new tables. */
export function moveOutboxSql(schema: string): string {
  // Format 2 has no positions, and no bodies.
  const inOrder = `${schema}.durable_outbox o ORDER BY (to_jsonb(o)->>'position')::bigint, published_at, id`;
  return `
  ${copyRows(schema, inOrder)};
  IF to_regclass('${schema}.durable_body') IS NOT NULL THEN
    LOCK TABLE ${schema}.durable_body;
    INSERT INTO ${schema}.durable_shared_body SELECT id, body FROM ${schema}.durable_body;
  END IF;
  -- A start had the end of its period, and now has its own time. That is not known, so it counts from now.
  UPDATE ${schema}.durable_rate SET starts = (
    SELECT coalesce(jsonb_agg(jsonb_build_object('at', date_part('epoch', clock_timestamp()), 'count', count)), '[]')
    FROM jsonb_to_recordset(starts) AS start(until float8, count int) WHERE until > date_part('epoch', clock_timestamp()));
`;
}

// In format 3, a `runNow` at the wrong moment could leave a row in the outbox that had become a job too.
function copyRows(schema: string, source: string): string {
  const after = (seconds: string): string => `published_at + make_interval(secs => ${seconds})`;
  const debounce = (name: string): string => `(plan->'debounce'->>'${name}')::float8`;
  return `INSERT INTO ${schema}.durable_delivery (id, listener, state, published_at, idempotency_hash, key, retries,
    retry_delay_seconds, timeout_seconds, due_at, debounce_until, event_name, body_id, data)
  SELECT id, listener, 'incoming', published_at, idempotency_hash, plan->>'key', (plan->>'retries')::int,
    (plan->>'retryDelaySeconds')::int, (plan->>'timeoutSeconds')::int,
    ${after(`coalesce((plan->>'delaySeconds')::float8, least(${debounce('seconds')}, ${debounce('maxSeconds')}), 0)`)},
    CASE WHEN plan ? 'debounce' THEN coalesce(${after(debounce('maxSeconds'))}, 'infinity') END,
    ${DATA_COLUMNS}
  FROM ${source} ON CONFLICT DO NOTHING`;
}
