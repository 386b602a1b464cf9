import { storeTime } from '../../columns.js';
import { sharedBody } from '../../delivery-sql.js';
import { innerFunction } from './define-function.js';
import { firstIncoming } from './floors.js';

const ENDED_AT_ONCE = 2000;

/** SQL for the JSON of a `ClaimedText`, from the delivery `d`. */
export function claimedText(
  schema: string,
  attempts: string,
  retries: string,
  timeoutSeconds: string,
): string {
  return `concat('{"id":"', d.id, '","attempts":', ${attempts}, ',"retries":', ${retries}, ',"timeoutSeconds":', ${timeoutSeconds},
    CASE WHEN d.key IS NOT NULL THEN ',"hasKey":true' END, CASE WHEN d.is_submitted THEN ',"isSubmitted":true' END,
    CASE WHEN d.crashes_in_a_row > 0 THEN concat(',"crashesInARow":', d.crashes_in_a_row, ',"isSuspect":', d.is_suspect::text) END,
    ',"data":', d.data, ',"body":' || ${sharedBody(schema)}, '}')`;
}

/** The functions that take due deliveries, or count them. Each reads from the `Start` of cursor.ts. */
export function claimFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;

  // Gives the start, moved back to what it has made waiting, and the JSON fields of a `Prospect` and a `Progress`.
  const delayed = `${table} WHERE listener = p_listener AND state = 'delayed' AND due_at >= v_from`;
  const begin = innerFunction(
    `${schema}.durable_begin_search(p_listener text, INOUT p_start jsonb, OUT p_is_paused boolean, OUT p_fields text)`,
    `
DECLARE
  v_now timestamptz := clock_timestamp();
  v_from timestamptz := coalesce(p_start->>'since', '-infinity');
  v_next timestamptz := (SELECT due_at FROM ${delayed} ORDER BY due_at LIMIT 1);
  v_earliest timestamptz;
BEGIN
  IF v_next <= v_now THEN
    WITH ended AS (
      UPDATE ${table} SET state = 'waiting', revision = revision + 1 WHERE ctid = ANY(ARRAY(
        SELECT ctid FROM ${delayed} AND due_at <= v_now ORDER BY due_at LIMIT ${ENDED_AT_ONCE} FOR UPDATE SKIP LOCKED))
      RETURNING due_at
    ) SELECT min(due_at), coalesce(max(due_at), v_now) INTO v_earliest, v_from FROM ended;
    v_next := (SELECT due_at FROM ${delayed} ORDER BY due_at LIMIT 1);
  END IF;
  IF v_earliest IS NOT NULL THEN
    p_start := p_start - 'after';
  END IF;
  p_is_paused := EXISTS (SELECT FROM ${schema}.durable_pause WHERE listener = p_listener);
  p_fields := concat('"isPaused":', p_is_paused::text, ',"beganAt":', ${storeTime('v_now')},
    ',"hasEndedDelays":', (v_earliest IS NOT NULL)::text,
    ',"nextDueSeconds":', coalesce(date_part('epoch', v_next - clock_timestamp())::text, 'null'),
    ',"hasIncoming":', (${firstIncoming(schema, 'p_listener')} IS NOT NULL)::text);
END`,
  );

  // Without a start the index is read from its head, past all the deleted rows that no vacuum has removed yet.
  // At each of the start's `priorities` the read jumps to `since`.
  const searchVariables = `
  v_since timestamptz := coalesce(p_start->>'since', '-infinity');
  v_priorities float8[] := p_start->>'priorities';
  v_priority float8 := coalesce((p_start->'after'->>'priority')::float8, CASE WHEN p_start ? 'priority' THEN 0 END, '-infinity');
  v_due_at timestamptz := coalesce((p_start->'after'->>'dueAt')::timestamptz, v_since);
  v_position bigint := coalesce(p_start->'after'->>'position', '-1');
  v_next_priority float8;`;
  const candidatesOf = (group: string): string => `${table} d
      WHERE listener = p_listener AND instance = p_instance AND group_key = ${group} AND state = 'waiting' AND claim IS NULL
        AND (priority, due_at, position) > (v_priority, v_due_at, v_position) AND priority < v_next_priority
        AND due_at >= v_since AND id <> ALL(p_skipped) AND (p_suspects > 0 OR NOT is_suspect)
      ORDER BY priority, due_at, position`;
  const forEachPriority = (search: string, isDone: string): string => `
  FOREACH v_next_priority IN ARRAY v_priorities || float8 'infinity' LOOP
    CONTINUE WHEN v_next_priority <= v_priority;${search}
    EXIT WHEN ${isDone};
    v_priority := v_next_priority;
    v_due_at := v_since;
    v_position := -1;
  END LOOP;`;

  // One delivery is taken however large it is. Only a single share has a start.
  const take = innerFunction(
    `${schema}.durable_take_shares(p_listener text, p_instance text, p_shares jsonb, p_start jsonb, p_skipped uuid[],
  p_retries int, p_timeout int, INOUT p_bytes int, INOUT p_suspects int,
  OUT p_taken tid[], OUT p_ids uuid[], OUT p_texts text[], OUT p_last json)`,
    `
DECLARE${searchVariables}
  v record;
BEGIN
  p_taken := '{}';${forEachPriority(
    `
    FOR v IN
      SELECT d.* FROM jsonb_to_recordset(p_shares) AS share("groupKey" text, count int), LATERAL (
        SELECT ctid AS tid, id, priority, due_at, position, is_suspect,
        ${claimedText(schema, 'attempts + 1', 'coalesce(retries, p_retries)', 'coalesce(timeout_seconds, p_timeout)')} AS text
        FROM ${candidatesOf('share."groupKey"')} LIMIT share.count - cardinality(p_taken) FOR UPDATE SKIP LOCKED) d
    LOOP
      IF v.is_suspect THEN
        p_suspects := p_suspects - 1;
        CONTINUE WHEN p_suspects < 0;
      END IF;
      p_taken := p_taken || v.tid;
      p_ids := p_ids || v.id;
      p_texts := p_texts || v.text;
      p_bytes := p_bytes - octet_length(v.text);
      EXIT WHEN p_bytes <= 0;
    END LOOP;
    IF FOUND THEN
      p_last := json_build_object('priority', v.priority, 'dueAt', v.due_at, 'position', v.position);
    END IF;`,
    "p_bytes <= 0 OR cardinality(p_taken) >= (p_shares->0->>'count')::int",
  )}
END`,
  );

  // With a `ClaimRequest`. An instance's own copies are left for the next claim if there are deliveries for any.
  const claim = innerFunction(
    `${schema}.durable_claim_rows(p_listener text, p_claim jsonb, p_bytes int) RETURNS text`,
    `
DECLARE
  v_search record := ${schema}.durable_begin_search(p_listener, p_claim->'start');
  v_claim uuid := p_claim->>'id';
  v_shares jsonb := p_claim->'shares';
  v_start jsonb := CASE WHEN jsonb_array_length(v_shares) = 1 AND v_shares->0->>'groupKey' = '' THEN v_search.p_start END;
  v_retries int := p_claim->'settings'->>'retries';
  v_timeout int := p_claim->'settings'->>'timeoutSeconds';
  v_delay int := p_claim->'settings'->>'retryDelaySeconds';
  v_is_ahead boolean := p_claim->>'isAhead';
  v_instance text;
  v record;
BEGIN
  IF v_search.p_is_paused OR p_bytes <= 0 THEN
    RETURN concat('{', v_search.p_fields, ',"isCutShort":', (p_bytes <= 0)::text, ',"rows":[]}');
  END IF;
  FOREACH v_instance IN ARRAY array_remove(ARRAY['', p_claim->>'instance'], NULL) LOOP
    v := ${schema}.durable_take_shares(p_listener, v_instance, v_shares, v_start, (p_claim->>'skippedIds')::uuid[], v_retries,
      v_timeout, least(p_bytes, (p_claim->>'freeBytes')::bigint)::int, (p_claim->>'suspects')::int);
    EXIT WHEN v.p_ids IS NOT NULL;
  END LOOP;
  IF v.p_ids IS NOT NULL THEN
    UPDATE ${table} SET claim = v_claim, revision = revision + 1, attempts = attempts + 1, error_group = NULL,
      is_ahead = v_is_ahead, retries = coalesce(retries, v_retries),
      timeout_seconds = coalesce(timeout_seconds, v_timeout), retry_delay_seconds = coalesce(retry_delay_seconds, v_delay)
    WHERE ctid = ANY(v.p_taken);
    INSERT INTO ${schema}.durable_claim (id, expires_at, listener, deliveries)
    VALUES (v_claim, clock_timestamp() + make_interval(secs => (p_claim->>'leaseSeconds')::float8), p_listener, v.p_ids);
  END IF;
  RETURN concat('{', v_search.p_fields,
    ',"isCutShort":', (v.p_bytes <= 0 OR v.p_suspects < 0 OR v_instance <> coalesce(p_claim->>'instance', ''))::text,
    ',"last":' || v.p_last, ',"rows":[', array_to_string(v.p_texts, ','), ']}');
END`,
  );

  const count = innerFunction(
    `${schema}.durable_count_due(p_listener text, p_instance text, p_group text, p_start jsonb, p_skipped uuid[], p_most int,
  p_suspects int) RETURNS int`,
    `
DECLARE${searchVariables}
  v_count int := 0;
BEGIN${forEachPriority(
      `
    v_count := v_count + (SELECT count(*) FROM (SELECT FROM ${candidatesOf('p_group')} LIMIT p_most - v_count) due);`,
      'v_count = p_most',
    )}
  RETURN v_count;
END`,
  );

  // With a `DueRequest`.
  const firstGroup = (instance: string, condition: string): string => `(SELECT group_key FROM ${table}
        WHERE listener = v_listener AND instance = ${instance} AND state = 'waiting' AND group_key ${condition} AND claim IS NULL
          AND id <> ALL(v_skipped) AND (v_suspects > 0 OR NOT is_suspect) ORDER BY group_key, priority, due_at, position LIMIT 1)`;
  const nextGroup = (condition: string): string =>
    `least(${firstGroup(`''`, condition)}, CASE WHEN v_instance IS NOT NULL THEN ${firstGroup('v_instance', condition)} END)`;
  const countOf = (instance: string): string =>
    `${schema}.durable_count_due(v_listener, ${instance}, name, CASE WHEN name = '' THEN v_start END, v_skipped, v_most, v_suspects)`;
  const due = innerFunction(
    `${schema}.durable_step_due(p_request jsonb, p_bytes int) RETURNS text`,
    `
DECLARE
  v_listener text := p_request->>'listener';
  v_search record := ${schema}.durable_begin_search(v_listener, p_request->'start');
  v_start jsonb := v_search.p_start;
  v_instance text := p_request->>'instance';
  v_skipped uuid[] := p_request->>'skippedIds';
  v_suspects int := p_request->>'suspects';
  v_most int := p_request->>'most';
  v_from text := p_request->'groups'->>'from';
  v_groups text[] := ARRAY[''];
BEGIN
  IF v_search.p_is_paused THEN
    v_groups := '{}';
  ELSIF v_from IS NOT NULL THEN
    v_groups := ARRAY(WITH RECURSIVE turn(name) AS (
        SELECT ${nextGroup('>= v_from')} UNION ALL SELECT ${nextGroup('> turn.name')} FROM turn WHERE name IS NOT NULL
      ) SELECT name FROM turn WHERE name IS NOT NULL LIMIT (p_request->'groups'->>'limit')::int);
  END IF;
  RETURN concat('{', v_search.p_fields, ',"shares":', (SELECT coalesce(json_agg(share), '[]') FROM (
    SELECT name AS "groupKey", CASE WHEN v_from IS NOT NULL AND v_most = 1 THEN 1
      ELSE least(v_most, ${countOf(`''`)} + CASE WHEN v_instance IS NULL THEN 0 ELSE ${countOf('v_instance')} END) END AS count
    FROM unnest(v_groups) name OFFSET 0) share WHERE count > 0), '}');
END`,
  );

  return [begin, take, claim, count, due].join('\n');
}
