import { CHANGING_FIELDS, columnOf } from '../../columns.js';
import { listenerLock } from '../../delivery-sql.js';
import { innerFunction } from './define-function.js';

/** The functions that make the parts of a `Request`. None waits for a delivery's row. */
export function changeFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const guards = `${schema}.durable_guard`;

  // Each version is a row of its own, and is read newest first. So no read passes the old ones.
  const passGuard = innerFunction(
    `${schema}.durable_pass_guard(p_guard jsonb) RETURNS boolean`,
    `
DECLARE
  v_name text := p_guard->>'name';
  v_version bigint := p_guard->>'version';
BEGIN
  IF NOT pg_try_advisory_xact_lock(${listenerLock(schema, `'guard ' || v_name`)}) THEN
    RETURN false;
  END IF;
  IF v_version <> coalesce((SELECT version FROM ${guards} WHERE name = v_name ORDER BY version DESC LIMIT 1), 0) THEN
    RETURN false;
  END IF;
  DELETE FROM ${guards} WHERE name = v_name AND version = v_version;
  INSERT INTO ${guards} (name, version, value) VALUES (v_name, v_version + 1, p_guard->'value');
  RETURN true;
END`,
  );

  const deleteRows = innerFunction(
    `${schema}.durable_delete_rows(p_listener text, p_rows tid[]) RETURNS void`,
    `
DECLARE v record;
BEGIN
  FOR v IN
    WITH deleted AS (DELETE FROM ${table} WHERE ctid = ANY(p_rows) RETURNING key, instance, position, state)
    SELECT * FROM deleted WHERE key IS NOT NULL AND state NOT IN ('incoming', 'blocked')
  LOOP
    PERFORM ${schema}.durable_unblock_first(p_listener, v.key, v.instance, v.position);
  END LOOP;
END`,
  );

  // With a `Finished`. Gives the ids that it has left.
  const finish = innerFunction(
    `${schema}.durable_finish(p_listener text, p_finished jsonb) RETURNS uuid[]`,
    `
DECLARE
  v_claim uuid := p_finished->>'claim';
  v_ids uuid[] := p_finished->>'ids';
  v_keep_seconds float8 := p_finished->>'keepSeconds';
  v_rows tid[] := ARRAY(SELECT (
    SELECT ctid FROM ${table} WHERE listener = p_listener AND id = done.id AND claim = v_claim AND NOT is_submitted
    LIMIT 1 FOR UPDATE SKIP LOCKED) FROM unnest(v_ids) done(id));
BEGIN
  IF v_keep_seconds > 0 THEN
    INSERT INTO ${schema}.durable_history (id, published_at, delivered_at, expires_at, attempts, listener, key, event_name)
    SELECT id, published_at, now(), now() + make_interval(secs => v_keep_seconds), attempts, listener, key, event_name
    FROM ${table} WHERE ctid = ANY(v_rows) ON CONFLICT DO NOTHING;
  END IF;
  PERFORM ${schema}.durable_delete_rows(p_listener, v_rows);
  IF array_position(v_rows, NULL) IS NULL THEN
    RETURN '{}';
  END IF;
  RETURN ARRAY(SELECT id FROM unnest(v_ids, v_rows) done(id, deleted) WHERE deleted IS NULL);
END`,
  );

  const columns = CHANGING_FIELDS.map(columnOf).join(', ');
  const given = `ROWS FROM (unnest(v_rows), jsonb_to_recordset(p_changes->'rows')
      AS (change int, id uuid, instance text, revision int, claim uuid, "set" jsonb, copies jsonb))
      AS given(tid, change, id, instance, revision, claim, "set", copies)`;
  const isAsRead = `${table} d WHERE listener = p_listener AND d.id = given.id AND d.instance = given.instance
      AND d.revision = given.revision AND d.claim IS NOT DISTINCT FROM given.claim`;
  const isMade = `change <> ALL(v_refused)`;
  // With the `Changes` of change-messages.ts. Gives those that it has refused, and those of them that have a stale row.
  const change = innerFunction(
    `${schema}.durable_change(p_listener text, p_changes jsonb) RETURNS json`,
    `
DECLARE
  v_rows tid[] := '{}';
  v_refused int[];
  v_stale int[];
  v jsonb;
BEGIN
  v_rows := ARRAY(SELECT (SELECT ctid FROM ${isAsRead} FOR UPDATE SKIP LOCKED) FROM ${given});
  SELECT coalesce(array_agg(change), '{}'), array_agg(change) FILTER (WHERE (SELECT true FROM ${isAsRead}) IS NULL)
  INTO v_refused, v_stale FROM ${given} WHERE tid IS NULL;

  IF p_changes->'hasCopies' = 'true' THEN
    INSERT INTO ${table} SELECT made.* FROM ${given}, LATERAL (SELECT d FROM ${table} d WHERE ctid = given.tid OFFSET 0) seen,
      jsonb_array_elements(copies) copy, jsonb_populate_record(seen.d, copy) made WHERE ${isMade} ON CONFLICT DO NOTHING;
  END IF;
  UPDATE ${table} d SET (${columns}) = (SELECT ${columns} FROM jsonb_populate_record(d, given."set" - 'data')),
    revision = d.revision + 1,
    data = coalesce(CASE WHEN body_id IS NULL THEN given."set"->'data' ELSE (given."set"->'data') - 'body' END::json, d.data)
  FROM ${given} WHERE d.ctid = given.tid AND given."set" IS NOT NULL AND ${isMade};
  PERFORM ${schema}.durable_delete_rows(p_listener, ARRAY(SELECT tid FROM ${given} WHERE "set" IS NULL AND ${isMade}));

  FOR v IN SELECT jsonb_array_elements(p_changes->'writes') LOOP
    EXECUTE v->>'statement' USING (SELECT coalesce(jsonb_agg("row"), '[]')
      FROM jsonb_to_recordset(v->'rows') AS (change int, "row" jsonb) WHERE ${isMade});
  END LOOP;
  FOR v IN SELECT jsonb_array_elements(p_changes->'inserts') LOOP
    CONTINUE WHEN (v->>'change')::int = ANY(v_refused);
    PERFORM ${schema}.durable_insert(v->>'deliveries', v->>'bodies');
  END LOOP;
  IF p_changes->'makesIncoming' = 'true' THEN
    DELETE FROM ${schema}.durable_admission_floor WHERE listener = p_listener;
  END IF;
  RETURN json_build_object('refused', v_refused, 'stale', coalesce(v_stale, '{}'));
END`,
  );

  const apply = innerFunction(
    `${schema}.durable_step_apply(p_request jsonb, p_bytes int) RETURNS text`,
    `
DECLARE
  v_listener text := p_request->>'listener';
  v_unfinished uuid[] := '{}';
  v_changed json;
  v_claimed text;
  v jsonb;
BEGIN
  IF p_request->'isExclusive' = 'true' THEN
    PERFORM pg_advisory_xact_lock(${listenerLock(schema, 'v_listener')});
  ELSE
    PERFORM pg_advisory_xact_lock_shared(${listenerLock(schema, 'v_listener')});
  END IF;
  IF p_request ? 'guard' THEN
    IF NOT ${schema}.durable_pass_guard(p_request->'guard') THEN
      RETURN 'null';
    END IF;
  END IF;
  FOR v_index IN 0..jsonb_array_length(p_request->'finished') - 1 LOOP
    v_unfinished := v_unfinished || ${schema}.durable_finish(v_listener, p_request->'finished'->v_index);
  END LOOP;
  IF p_request ? 'changes' THEN
    v_changed := ${schema}.durable_change(v_listener, p_request->'changes');
  END IF;
  FOR v_index IN 0..jsonb_array_length(p_request->'keys') - 1 LOOP
    v := p_request->'keys'->v_index;
    PERFORM ${schema}.durable_unblock_first(v_listener, v->>'key', v->>'instance', NULL);
  END LOOP;
  FOR v_index IN 0..jsonb_array_length(p_request->'endedClaims') - 1 LOOP
    EXIT WHEN v_unfinished <> '{}' OR v_changed->>'refused' <> '[]';
    DELETE FROM ${schema}.durable_claim WHERE listener = v_listener AND id = (p_request->'endedClaims'->>v_index)::uuid;
  END LOOP;
  IF p_request ? 'claim' THEN
    v_claimed := ${schema}.durable_claim_rows(v_listener, p_request->'claim', p_bytes);
  END IF;
  RETURN concat('{"unfinished":', to_json(v_unfinished), ',"changed":' || v_changed, ',"claimed":' || v_claimed, '}');
END`,
  );

  return [passGuard, deleteRows, finish, change, apply].join('\n');
}
