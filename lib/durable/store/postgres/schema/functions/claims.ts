import { deliveriesOfClaim, IS_SUSPECT, listenerLock, sharedBody } from '../../delivery-sql.js';
import { entryFunction, innerFunction } from './define-function.js';

const PROMOTED_AT_ONCE = 2000;
const TAKEN_OVER_AT_ONCE = { claims: 200, bytes: 8_000_000 };

/** The functions that take deliveries, keep them, and take them from an instance that has died. */
export function claimFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const claims = `${schema}.durable_claim`;
  const expiry = `clock_timestamp() + make_interval(secs => (p_exchange->>'leaseSeconds')::float8)`;
  /** A `DeliveryRow` of exchange-messages.ts. */
  const rowOf = (attempt: string, retries: string, timeout: string, isSuspect: string): string =>
    `concat('["', d.id, '",', ${attempt}, ',', ${retries}, ',', ${timeout}, ',', (d.key IS NOT NULL)::int, ',',
      (${isSuspect})::int, ',', d.data, ',' || ${sharedBody(schema)}, ']')`;

  // Gives the earliest time of those whose delay it has ended, and the time of the next.
  const delayed = `${table} WHERE listener = p_listener AND state = 'delayed' AND due_at >= p_from`;
  const promote = innerFunction(
    `${schema}.durable_promote(p_listener text, p_from timestamptz, OUT p_earliest timestamptz, OUT p_next timestamptz)`,
    `
DECLARE v_now timestamptz := clock_timestamp();
BEGIN
  p_next := (SELECT due_at FROM ${delayed} ORDER BY due_at LIMIT 1);
  IF p_next <= v_now THEN
    WITH promoted AS (
      UPDATE ${table} SET state = 'waiting' WHERE ctid = ANY(ARRAY(
        SELECT ctid FROM ${delayed} AND due_at <= v_now ORDER BY due_at LIMIT ${PROMOTED_AT_ONCE} FOR UPDATE SKIP LOCKED))
      RETURNING due_at
    ) SELECT min(due_at), coalesce(max(due_at), v_now) INTO p_earliest, p_from FROM promoted;
    p_next := (SELECT due_at FROM ${delayed} ORDER BY due_at LIMIT 1);
  END IF;
END`,
  );

  // `p_cursor` is `[priority, due_at, position]` of the last delivery that was taken. Without it the index is read from
  // its head, past all the deleted rows that no vacuum has removed yet. At each of the demand's `priorities` the read
  // jumps to `since`. One delivery is taken however large it is.
  const take = innerFunction(
    `${schema}.durable_take(p_listener text, p_instance text, p_demand jsonb, p_claim uuid, p_most int, p_bytes int,
  INOUT p_cursor jsonb, INOUT p_takes_suspect boolean, OUT p_ids uuid[], OUT p_rows text[], OUT p_is_cut_short boolean)`,
    `
DECLARE
  v_priority float8 := coalesce(p_cursor->>0, '-infinity');
  v_due_at timestamptz := coalesce(p_cursor->>1, '-infinity');
  v_position bigint := coalesce(p_cursor->>2, '0');
  v_since timestamptz := coalesce(p_demand->>'since', '-infinity');
  v_skipped uuid[] := p_demand->>'skippedIds';
  v_retries int := p_demand->>'retries';
  v_timeout int := p_demand->>'timeoutSeconds';
  v_taken tid[] := '{}';
  v_next_priority float8;
  v record;
BEGIN
  p_is_cut_short := false;
  FOREACH v_next_priority IN ARRAY (p_demand->>'priorities')::float8[] || float8 'infinity' LOOP
    CONTINUE WHEN v_next_priority <= v_priority;
    FOR v IN
      SELECT ctid, id, priority, due_at, position, ${IS_SUSPECT} AS is_suspect,
        ${rowOf('attempts + 1', 'coalesce(retries, v_retries)', 'coalesce(timeout_seconds, v_timeout)', IS_SUSPECT)} AS text
      FROM ${table} d
      WHERE listener = p_listener AND instance = p_instance AND state = 'waiting' AND claim IS NULL
        AND (priority, due_at, position) > (v_priority, v_due_at, v_position) AND priority < v_next_priority
        AND due_at >= v_since AND id <> ALL(v_skipped) AND (p_takes_suspect OR NOT ${IS_SUSPECT})
      ORDER BY priority, due_at, position LIMIT p_most - cardinality(v_taken) FOR UPDATE SKIP LOCKED
    LOOP
      IF v.is_suspect THEN
        p_is_cut_short := true;
        CONTINUE WHEN NOT p_takes_suspect;
        p_takes_suspect := false;
      END IF;
      v_taken := v_taken || v.ctid;
      p_ids := p_ids || v.id;
      p_rows := p_rows || v.text;
      p_bytes := p_bytes - octet_length(v.text);
      EXIT WHEN p_bytes <= 0;
    END LOOP;
    IF FOUND THEN
      p_cursor := jsonb_build_array(v.priority, v.due_at, v.position);
    END IF;
    p_is_cut_short := p_is_cut_short OR p_bytes <= 0;
    EXIT WHEN p_is_cut_short OR cardinality(v_taken) = p_most;
    v_priority := v_next_priority;
    v_due_at := v_since;
    v_position := 0;
  END LOOP;
  IF p_ids IS NULL THEN
    RETURN;
  END IF;
  UPDATE ${table} SET claim = p_claim, attempts = attempts + 1, error_group = NULL,
    retries = coalesce(retries, v_retries), timeout_seconds = coalesce(timeout_seconds, v_timeout),
    retry_delay_seconds = coalesce(retry_delay_seconds, (p_demand->>'retryDelaySeconds')::int)
  WHERE ctid = ANY(v_taken);
END`,
  );

  // An `everyInstance` listener has copies for this instance, and may have shared deliveries from before a deploy.
  const claim = innerFunction(
    `${schema}.durable_claim(p_listener text, p_demand jsonb, p_exchange jsonb, p_most int, p_bytes int,
  INOUT p_cursor jsonb, INOUT p_takes_suspect boolean, OUT p_rows text[], OUT p_is_cut_short boolean)`,
    `
DECLARE
  v_claim uuid := p_exchange->>'claim';
  v_start jsonb := p_cursor;
  v_ids uuid[];
  v record;
BEGIN
  v := ${schema}.durable_take(p_listener, '', p_demand, v_claim, p_most, p_bytes, v_start, p_takes_suspect);
  p_cursor := v.p_cursor;
  p_rows := coalesce(v.p_rows, '{}');
  v_ids := v.p_ids;
  IF p_demand->'everyInstance' = 'true' AND NOT v.p_is_cut_short THEN
    v := ${schema}.durable_take(p_listener, p_exchange->>'instance', p_demand, v_claim, p_most - cardinality(p_rows), p_bytes,
      v_start, v.p_takes_suspect);
    p_cursor := v.p_cursor;
    p_rows := p_rows || v.p_rows;
    v_ids := v_ids || v.p_ids;
  END IF;
  p_takes_suspect := v.p_takes_suspect;
  p_is_cut_short := v.p_is_cut_short;
  IF v_ids IS NULL THEN
    RETURN;
  END IF;
  IF p_demand ? 'globalConcurrency' THEN
    PERFORM ${schema}.durable_keep_claim_floor(p_listener, v_claim);
  END IF;
  INSERT INTO ${claims} (id, expires_at, listener, deliveries) VALUES (v_claim, ${expiry}, p_listener, v_ids);
END`,
  );

  // Gives "kept", "locked" or "lost" for each claim.
  const stillOwn = `${claims} WHERE listener = v.listener AND id = v.id AND expires_at > '-infinity'`;
  const renew = entryFunction(
    `${schema}.durable_renew(p_exchange jsonb) RETURNS json`,
    `
DECLARE
  v_answers text[] := '{}';
  v record;
BEGIN
  FOR v IN SELECT * FROM jsonb_to_recordset(p_exchange->'claims') AS given(listener text, id uuid) LOOP
    UPDATE ${claims} SET expires_at = ${expiry} WHERE ctid = (SELECT ctid FROM ${stillOwn} FOR UPDATE SKIP LOCKED);
    v_answers := v_answers || CASE WHEN FOUND THEN 'kept' WHEN EXISTS (SELECT FROM ${stillOwn}) THEN 'locked' ELSE 'lost' END;
  END LOOP;
  RETURN to_json(v_answers);
END`,
  );

  // For the claims of an exchange whose answer never arrived.
  const putBack = entryFunction(
    `${schema}.durable_put_back(p_claims jsonb) RETURNS void`,
    `
DECLARE c record;
BEGIN
  FOR c IN
    SELECT found.* FROM jsonb_to_recordset(p_claims) AS given(listener text, id uuid), LATERAL (
      SELECT * FROM ${claims} WHERE listener = given.listener AND id = given.id FOR UPDATE SKIP LOCKED) found
  LOOP
    CONTINUE WHEN NOT pg_try_advisory_xact_lock(${listenerLock(schema, 'c.listener')});
    PERFORM ${schema}.durable_record(c.listener, '', jsonb_build_object('completed', '[]'::jsonb,
      'endedClaims', jsonb_build_array(c.id),
      'released', (SELECT jsonb_agg(jsonb_build_object('id', id, 'claim', c.id, 'delaySeconds', 0)) FROM unnest(c.deliveries) id)));
  END LOOP;
END`,
  );

  // Moves the deliveries of a lapsed claim to a new one. The old one stays, for nobody to renew, while it has a locked row.
  const adoptClaim = innerFunction(
    `${schema}.durable_adopt_claim(c ${claims}, p_exchange jsonb) RETURNS text`,
    `
DECLARE
  v_claim uuid := gen_random_uuid();
  v_ids uuid[];
  v_rows text;
BEGIN
  WITH adopted AS (
    UPDATE ${table} d SET claim = v_claim WHERE ctid = ANY(ARRAY(
      SELECT ctid FROM ${table} WHERE ctid = ANY(ARRAY(SELECT d.ctid FROM ${deliveriesOfClaim(schema, 'ctid')}))
      FOR UPDATE SKIP LOCKED))
    RETURNING id, ${rowOf('attempts', 'retries', 'timeout_seconds', 'false')} AS text
  ) SELECT array_agg(id), string_agg(text, ',') INTO v_ids, v_rows FROM adopted;
  IF EXISTS (SELECT FROM ${deliveriesOfClaim(schema)}) THEN
    UPDATE ${claims} SET expires_at = '-infinity' WHERE listener = c.listener AND id = c.id;
  ELSE
    DELETE FROM ${claims} WHERE listener = c.listener AND id = c.id;
  END IF;
  IF v_ids IS NULL THEN
    RETURN NULL;
  END IF;
  INSERT INTO ${claims} (id, expires_at, listener, deliveries) VALUES (v_claim, ${expiry}, c.listener, v_ids);
  RETURN format('{"listener":"%s","claim":"%s","rows":[%s]}', c.listener, v_claim, v_rows);
END`,
  );

  const adopt = entryFunction(
    `${schema}.durable_adopt(p_exchange jsonb) RETURNS text`,
    `
DECLARE
  v_for_anybody timestamptz := now() - make_interval(secs => (p_exchange->>'othersAfterSeconds')::float8);
  v_adopted text[] := '{}';
  v_bytes int := 0;
  c ${claims};
BEGIN
  FOR c IN
    SELECT * FROM ${claims} WHERE expires_at < CASE WHEN p_exchange->'listeners' ? listener THEN now() ELSE v_for_anybody END
    FOR UPDATE SKIP LOCKED
  LOOP
    v_adopted := array_remove(v_adopted || ${schema}.durable_adopt_claim(c, p_exchange), NULL);
    v_bytes := v_bytes + coalesce(octet_length(v_adopted[cardinality(v_adopted)]), 0);
    EXIT WHEN v_bytes > ${TAKEN_OVER_AT_ONCE.bytes} OR cardinality(v_adopted) = ${TAKEN_OVER_AT_ONCE.claims};
  END LOOP;
  RETURN '[' || array_to_string(v_adopted, ',') || ']';
END`,
  );

  return [promote, take, claim, renew, putBack, adoptClaim, adopt].join('\n');
}
