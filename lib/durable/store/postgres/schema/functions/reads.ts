import { ROW_FIELDS, storeTime } from '../../columns.js';
import { blocksRead, deliveriesOfClaim, sharedBody } from '../../delivery-sql.js';
import { innerFunction } from './define-function.js';
import { firstIncoming, isAboveFloor } from './floors.js';

/** The steps that only read. Each takes the arguments of its method in postgres-deliveries.ts, and gives its result. */
export function readFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const now = storeTime('clock_timestamp()');
  const step = (name: string, variables: string, statements: string): string =>
    innerFunction(
      `${schema}.durable_step_${name}(p jsonb, p_bytes int) RETURNS text`,
      `\nDECLARE\n  v_listener text := p->>'listener';${variables}\nBEGIN\n  ${statements}\nEND`,
    );
  const returnRows = (rows: string): string =>
    `RETURN json_build_object('rows', ARRAY(SELECT to_json(seen) FROM (${rows}) seen), 'now', ${now});`;
  const byIds = (columns: string): string => `SELECT one.* FROM unnest(v_ids) given(id), LATERAL (
    SELECT ${columns} FROM ${table} d WHERE listener = v_listener AND d.id = given.id OFFSET 0) one`;
  const ids = `\n  v_ids uuid[] := p->>'ids';`;

  const guard = step(
    'guard',
    '\n  v record;',
    `SELECT version, value INTO v FROM ${schema}.durable_guard WHERE name = p->>'name' ORDER BY version DESC LIMIT 1;
  RETURN json_build_object('name', p->'name', 'version', coalesce(v.version, 0), 'value', v.value, 'now', ${now});`,
  );

  const rows = step('rows', ids, returnRows(byIds(ROW_FIELDS)));

  const data = step(
    'data',
    `${ids}\n  v_left bigint := least(p_bytes, (p->>'bytes')::float8);\n  v_texts text[] := '{}';\n  v_text text;`,
    `FOR v_text IN SELECT to_json(seen) FROM (${byIds(`${ROW_FIELDS}, data, ${sharedBody(schema)} AS body`)}) seen LOOP
    v_texts := v_texts || v_text;
    v_left := v_left - octet_length(v_text);
    EXIT WHEN v_left <= 0;
  END LOOP;
  RETURN concat('{"now":', ${now}, ',"rows":[', array_to_string(v_texts, ','), ']}');`,
  );

  const incoming = step(
    'incoming',
    `\n  v_except jsonb := p->'exceptKeys';`,
    returnRows(`SELECT ${ROW_FIELDS} FROM ${table} d WHERE listener = v_listener AND state = 'incoming'
    AND ${isAboveFloor(schema, 'v_listener')} AND (v_except ? key) IS NOT TRUE ORDER BY d.position LIMIT (p->>'limit')::int`),
  );

  const held = step(
    'held',
    '',
    returnRows(
      `SELECT ${ROW_FIELDS} FROM ${table} d WHERE hold = (p->>'hold')::uuid ORDER BY d.position LIMIT (p->>'limit')::int`,
    ),
  );

  const keys = step(
    'keys',
    '',
    `RETURN to_json(ARRAY(SELECT ${schema}.durable_read_key(v_listener, key, instance, (p->>'rowsEach')::int)
    FROM jsonb_to_recordset(p->'keys') AS given(key text, instance text)));`,
  );

  const active = step(
    'active',
    '',
    `RETURN to_json(ARRAY(SELECT to_json(d) FROM jsonb_to_recordset(p->'claims') AS given(listener text, id uuid),
    LATERAL (SELECT * FROM ${schema}.durable_claim WHERE listener = given.listener AND id = given.id LIMIT 1) c,
    ${deliveriesOfClaim(schema, 'listener, id, claim, ending, group_key AS "groupKey"')}));`,
  );

  const hasWaiting = (condition: string): string =>
    ["''", 'asked.instance']
      .map(
        (instance) => `(SELECT true FROM ${table} WHERE listener = asked.listener AND instance = ${instance}
        AND state = 'waiting' AND ${condition} ORDER BY group_key, priority, due_at, position LIMIT 1) IS NOT NULL`,
      )
      .join(' OR ');
  const firstDelayed = `(SELECT due_at FROM ${table} WHERE listener = asked.listener AND state = 'delayed' ORDER BY due_at LIMIT 1)`;
  const poll = step(
    'poll',
    `\n  v_soon timestamptz := now() + make_interval(secs => (p->>'soonSeconds')::float8);`,
    `RETURN to_json(ARRAY(SELECT to_json(seen) FROM (
    SELECT listener, ${firstIncoming(schema, 'asked.listener')} IS NOT NULL AS "hasIncoming",
      CASE WHEN "isCostly" OR ${hasWaiting('claim IS NULL')} OR ${firstDelayed} <= v_soon
        THEN NOT EXISTS (SELECT FROM ${schema}.durable_pause WHERE listener = asked.listener) ELSE false END AS "hasDue",
      (SELECT true FROM ${table} WHERE listener = asked.listener AND is_suspect AND due_at <= now() AND claim IS NULL
        AND state::text IN ('waiting', 'delayed') ORDER BY due_at LIMIT 1) IS NOT NULL AS "hasSuspect",
      ${hasWaiting(`group_key > ''`)} AS "hasGroups"
    FROM jsonb_to_recordset(p->'listeners') AS asked(listener text, instance text, "isCostly" boolean) OFFSET 0
  ) seen WHERE "hasIncoming" OR "hasDue" OR "hasSuspect" OR "hasGroups"));`,
  );

  // For each listener, the blocks that it takes to find its first waiting, delayed and incoming deliveries from their heads.
  const blocks = blocksRead(schema, 'waiting', 'delayed', 'incoming');
  const headCosts = step(
    'head_costs',
    `\n  v_costs bigint[] := '{}';\n  v_before bigint;\n  asked record;`,
    `FOR asked IN SELECT * FROM jsonb_to_recordset(p->'listeners') AS (listener text, instance text) LOOP
    v_before := ${blocks};
    PERFORM ${hasWaiting('true')}, ${firstDelayed}, ${firstIncoming(schema, 'asked.listener', 'true')};
    v_costs := v_costs || (${blocks} - v_before);
  END LOOP;
  RETURN to_json(v_costs);`,
  );

  return [guard, rows, data, incoming, held, keys, active, poll, headCosts].join('\n');
}
