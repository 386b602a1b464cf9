import { sharedBody, stateAt } from '../../delivery-sql.js';
import { NO_MAX_SECONDS } from '../../delivery-rows.js';
import { innerFunction } from './define-function.js';
import { keyFloor, ofKey } from './keys.js';

const UNPLACED_AT_ONCE = 256;

/**
 * The functions that admit incoming deliveries, where they lie. This is what a publisher cannot do without making the
 * user's transaction wait or abort. They pass a delivery on as the row `p`, which only `durable_place` writes.
 * Each gives the earliest `due_at` of what it has made waiting, which may lie behind the claim's cursor.
 */
export function admitFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const sameKey = ofKey(schema, 'p.listener', 'p.key', 'p.instance');

  // For a delivery whose publisher lacked the listener.
  const applyPlacement = innerFunction(
    `${schema}.durable_apply_placement(INOUT p ${table}, p_placement jsonb)`,
    `
BEGIN
  p.key := p_placement->>'key';
  p.priority := coalesce((p_placement->>'priority')::float8, 0);
  p.due_at := p.published_at + make_interval(secs => coalesce((p_placement->>'delaySeconds')::float8, 0));
  IF p_placement ? 'debounce' THEN
    p.debounce_until := p.published_at
      + make_interval(secs => coalesce((p_placement->'debounce'->>'maxSeconds')::float8, ${NO_MAX_SECONDS}));
  END IF;
  IF p_placement ? 'verdict' THEN
    p.idempotency_hash := NULL;
  END IF;
END`,
  );

  const isRepeat = innerFunction(
    `${schema}.durable_is_repeat(p ${table}) RETURNS boolean`,
    `
BEGIN
  INSERT INTO ${schema}.durable_idempotency AS seen VALUES (p.listener, p.idempotency_hash, p.published_at + interval '24 hours')
  ON CONFLICT (listener, hash) DO UPDATE SET expires_at = excluded.expires_at WHERE seen.expires_at <= p.published_at;
  RETURN NOT FOUND;
END`,
  );

  // Deletes what the delivery replaces, and gives it their deadline, and their place if they were due. Gives NULL if
  // one that was written later has committed first, and so replaces this one.
  const replaceEarlier = innerFunction(
    `${schema}.durable_replace_earlier(INOUT p ${table}, p_floor bigint)`,
    `
DECLARE v record;
BEGIN
  FOR v IN
    SELECT ctid, position, published_at, due_at, debounce_until, attempts FROM ${sameKey} AND position >= p_floor
      AND claim IS NULL AND debounce_until IS NOT NULL ORDER BY position DESC, id DESC FOR UPDATE SKIP LOCKED
  LOOP
    IF v.position > p.position AND v.published_at > p.published_at THEN
      p := NULL;
      RETURN;
    END IF;
    DELETE FROM ${table} WHERE ctid = v.ctid;
    p.debounce_until := least(p.debounce_until, v.debounce_until);
    p.due_at := least(p.due_at, p.debounce_until, CASE WHEN v.attempts = 0 AND v.due_at <= p.published_at THEN v.due_at END);
  END LOOP;
END`,
  );

  // A delivery that has committed late moves up to the last of its key, or to the floor, since nobody looks lower.
  const place = innerFunction(
    `${schema}.durable_place(p_row tid, p ${table}, OUT p_earliest timestamptz)`,
    `
DECLARE
  v_floor bigint;
  v_last bigint;
BEGIN
  IF p.key IS NOT NULL THEN
    v_floor := ${keyFloor(schema, 'p.listener', 'p.key', 'p.instance')};
  END IF;
  -- The clock may have stepped back since the publish.
  p.due_at := p.due_at - greatest(p.published_at - clock_timestamp(), '0');
  IF p.debounce_until IS NOT NULL THEN
    p := ${schema}.durable_replace_earlier(p, v_floor);
  END IF;
  IF p.id IS NULL THEN
    DELETE FROM ${table} WHERE ctid = p_row;
    RETURN;
  END IF;
  IF p.key IS NOT NULL THEN
    v_last := ${schema}.durable_last_of_key(p, v_floor);
  END IF;
  UPDATE ${table} SET state = CASE WHEN v_last IS NULL THEN ${stateAt(schema, 'p.due_at')} ELSE 'blocked' END,
    position = greatest(position, v_last, v_floor), instance = p.instance, key = p.key, priority = p.priority, due_at = p.due_at,
    debounce_until = p.debounce_until, idempotency_hash = NULL
  WHERE ctid = p_row RETURNING CASE WHEN state = 'waiting' THEN due_at END INTO p_earliest;
END`,
  );

  // An `everyInstance` listener with no instance drops the delivery, unless a deploy is making it an ordinary one.
  const recipients = innerFunction(
    `${schema}.durable_recipients(p_listener text) RETURNS text[]`,
    `
DECLARE
  v_instances text[] := ARRAY(SELECT id::text FROM ${schema}.durable_instance WHERE NOT gone AND p_listener = ANY(broadcasts));
BEGIN
  IF v_instances = '{}' AND EXISTS (
    SELECT FROM ${schema}.durable_subscription WHERE listener = p_listener AND NOT every_instance) THEN
    RETURN ARRAY[''];
  END IF;
  RETURN v_instances;
END`,
  );

  const placeForEach = innerFunction(
    `${schema}.durable_place_for_each(p_row tid, p ${table}, p_instances text[], OUT p_earliest timestamptz)`,
    `
DECLARE
  v_instance text;
  v_copy tid;
BEGIN
  DELETE FROM ${table} WHERE ctid = p_row;
  FOREACH v_instance IN ARRAY p_instances LOOP
    p.instance := v_instance;
    INSERT INTO ${table} SELECT p.* ON CONFLICT DO NOTHING RETURNING ctid INTO v_copy;
    CONTINUE WHEN v_copy IS NULL;
    p_earliest := least(p_earliest, ${schema}.durable_place(v_copy, p));
  END LOOP;
END`,
  );

  const admitOne = innerFunction(
    `${schema}.durable_admit_one(p_row tid, p ${table}, p_placement jsonb, p_instances text[],
  OUT p_earliest timestamptz)`,
    `
BEGIN
  IF p_placement IS NOT NULL THEN
    p := ${schema}.durable_apply_placement(p, p_placement);
  END IF;
  IF p_placement->>'verdict' = 'refused' OR (p.idempotency_hash IS NOT NULL AND ${schema}.durable_is_repeat(p)) THEN
    DELETE FROM ${table} WHERE ctid = p_row;
  ELSIF p_instances IS NULL THEN
    p_earliest := ${schema}.durable_place(p_row, p);
  ELSE
    p_earliest := ${schema}.durable_place_for_each(p_row, p, p_instances);
  END IF;
END`,
  );

  // Strictly in order, so that no event of a key passes an earlier one. A delivery with no `retries` has no plan.
  // One that is on hold keeps its key waiting or, if that is not known yet, its listener.
  const admit = innerFunction(
    `${schema}.durable_admit(p_listener text, p_admission jsonb, p_bytes int,
  OUT p_earliest timestamptz, OUT p_unplaced text[], OUT p_unfinished boolean)`,
    `
DECLARE
  v_limit int := p_admission->>'limit';
  v_needs text := p_admission->>'needsPlacement';
  v_instances text[] := CASE WHEN p_admission->'everyInstance' = 'true' THEN ${schema}.durable_recipients(p_listener) END;
  v_count int := 0;
  v_placement jsonb;
  v_seen int := 0;
  v_held_keys text[] := '{}';
  v record;
BEGIN
  p_unplaced := '{}';
  FOR v IN
    SELECT ctid, xmax::text <> '0' AS may_be_locked, d AS delivery, id, key, retries, idempotency_hash, hold
    FROM ${table} d WHERE listener = p_listener AND state = 'incoming' AND position > ${schema}.durable_floor(p_admission)
    ORDER BY position LIMIT v_limit
  LOOP
    v_seen := v_seen + 1;
    v_placement := p_admission->'placements'->(v.id::text);
    IF v.hold IS NOT NULL THEN
      EXIT WHEN v.retries IS NULL AND v_needs = 'all';
      IF v.key <> ALL(v_held_keys) THEN
        v_held_keys := v_held_keys || v.key;
      END IF;
      CONTINUE;
    END IF;
    IF v.retries IS NULL AND v_placement IS NULL
      AND (v_needs = 'all' OR v_needs = 'idempotent' AND v.idempotency_hash IS NOT NULL) THEN
      p_unplaced := p_unplaced || (SELECT json_build_array(id, data, ${sharedBody(schema)})::text FROM ${table} d WHERE ctid = v.ctid);
      p_bytes := p_bytes - octet_length(p_unplaced[cardinality(p_unplaced)]);
      EXIT WHEN p_bytes <= 0 OR cardinality(p_unplaced) = ${UNPLACED_AT_ONCE};
    END IF;
    CONTINUE WHEN p_unplaced <> '{}' OR coalesce(v.key, v_placement->>'key') = ANY(v_held_keys);
    IF v.may_be_locked THEN
      PERFORM FROM ${table} WHERE ctid = v.ctid FOR UPDATE SKIP LOCKED;
      EXIT WHEN NOT FOUND AND (v.key IS NOT NULL OR v_placement ? 'key');
      CONTINUE WHEN NOT FOUND;
    END IF;
    p_earliest := least(p_earliest, ${schema}.durable_admit_one(v.ctid, v.delivery, v_placement, v_instances));
    v_count := v_count + 1;
  END LOOP;
  p_unfinished := v_seen = v_limit AND v_count > 0;
END`,
  );

  return [applyPlacement, isRepeat, replaceEarlier, place, recipients, placeForEach, admitOne, admit].join(
    '\n',
  );
}
