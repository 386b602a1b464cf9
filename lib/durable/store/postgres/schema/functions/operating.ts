import { entryFunction } from './define-function.js';

const KEYS_AT_ONCE = 2000;
/** What a look at a key takes with no deleted row in the way. */
const BLOCKS_FOR_A_KEY = 8;

/** The functions behind an operator's calls. */
export function operatingFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;

  // Each part is counted in an index of its own, and all in one snapshot. The lag of a delivery counts from `due_at`,
  // or from its publish if a key or a failure has set that anew.
  const count = entryFunction(
    `${schema}.durable_count(p_listener text, OUT pending int, OUT active int, OUT failed int,
  OUT "oldestPendingSeconds" float8, OUT retrying int, OUT delayed int, OUT blocked int, OUT postponed int)`,
    `
BEGIN
  SELECT waiting.count - claimed.count + later.count + behind.count + incoming.count, claimed.count, erred.failed,
    greatest(date_part('epoch', now() - least(
      next.since, waiting.since, later.since, behind.since, incoming.since, erred.since)), 0),
    erred.retrying, later.not_due + incoming.not_due - erred.not_due, behind.count, put_back.count
  INTO pending, active, failed, "oldestPendingSeconds", retrying, delayed, blocked, postponed
  FROM (
    SELECT min(group_key) AS group_key, min(priority) AS priority, min(since) AS since FROM (
      SELECT group_key, priority, CASE WHEN key IS NOT NULL AND debounce_until IS NULL THEN published_at ELSE due_at END AS since
      FROM ${table} WHERE listener = p_listener AND state = 'waiting' AND claim IS NULL
      ORDER BY instance, group_key, priority, due_at, position LIMIT 1) first
  ) next, LATERAL (
    SELECT count(*), min(due_at) FILTER (WHERE (group_key, priority) > (next.group_key, next.priority)) AS since FROM (
      SELECT group_key, priority, due_at FROM ${table} WHERE listener = p_listener AND state = 'waiting'
      ORDER BY instance, group_key, priority, due_at, position) rows
  ) waiting, (
    SELECT count(*) FROM ${schema}.durable_claim c, LATERAL unnest(c.deliveries) AS given(id), LATERAL (
      SELECT FROM ${table} WHERE listener = c.listener AND id = given.id AND claim = c.id LIMIT 1) d
    WHERE c.listener = p_listener
  ) claimed, (
    SELECT count(*), count(*) FILTER (WHERE due_at > now()) AS not_due, min(due_at) AS since FROM (
      SELECT due_at FROM ${table} WHERE listener = p_listener AND state = 'delayed' ORDER BY due_at) rows
  ) later, (
    SELECT count(*), min(due_at) AS since FROM (
      SELECT due_at FROM ${table} WHERE listener = p_listener AND state = 'blocked' ORDER BY key, instance) rows
  ) behind, (
    SELECT count(*), count(*) FILTER (WHERE due_at > clock_timestamp()) AS not_due, min(due_at) AS since FROM (
      SELECT due_at FROM ${table} WHERE listener = p_listener AND state = 'incoming' ORDER BY position) rows
  ) incoming, (
    SELECT count(*) FILTER (WHERE state = 'failed') AS failed, count(*) FILTER (WHERE state <> 'failed') AS retrying,
      count(*) FILTER (WHERE state = 'delayed' AND due_at > now()) AS not_due,
      min(published_at) FILTER (WHERE state <> 'failed') AS since
    FROM (SELECT state, due_at, published_at FROM ${table} WHERE listener = p_listener AND error_group IS NOT NULL ORDER BY id) rows
  ) erred, (
    SELECT count(*) FROM (SELECT FROM ${table} WHERE listener = p_listener AND is_postponed ORDER BY listener) rows
  ) put_back;
END`,
  );

  // It looks at some keys from `p_after` on. It gives those that have stalled, where to go on from, and the blocks of
  // deleted rows that it has passed.
  const blocksRead = `pg_stat_get_xact_blocks_fetched('${table}'::regclass)`;
  const stalledKeys = entryFunction(
    `${schema}.durable_stalled_keys(p_after jsonb) RETURNS json`,
    `
DECLARE
  v_listener text := coalesce(p_after->>'listener', '');
  v_key text := coalesce(p_after->>'key', '');
  v_instance text := coalesce(p_after->>'instance', '');
  v_last json;
  v_stalled json[] := '{}';
  v_expected bigint := ${blocksRead};
BEGIN
  FOR v_count IN 1..${KEYS_AT_ONCE} LOOP
    v_expected := v_expected + ${BLOCKS_FOR_A_KEY};
    v_last := NULL;
    SELECT listener, key, instance INTO v_listener, v_key, v_instance FROM ${table}
    WHERE state = 'blocked' AND (listener, key, instance) > (v_listener, v_key, v_instance)
    ORDER BY listener, key, instance LIMIT 1;
    EXIT WHEN NOT FOUND;
    v_last := json_build_object('listener', v_listener, 'key', v_key, 'instance', v_instance);
    IF (${schema}.durable_first_of_key(v_listener, v_key, v_instance)).state = 'blocked' THEN
      v_stalled := v_stalled || v_last;
    END IF;
  END LOOP;
  RETURN json_build_object('stalled', v_stalled, 'last', v_last, 'deadBlocks', ${blocksRead} - v_expected);
END`,
  );

  return [count, stalledKeys].join('\n');
}
