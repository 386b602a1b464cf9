import { deliveriesOfClaim } from '../../delivery-sql.js';
import { claimedText } from './claims.js';
import { entryFunction, innerFunction } from './define-function.js';

const ADOPTED_AT_ONCE = { claims: 200, bytes: 8_000_000 };

/** The functions that keep claims, and take them from an instance that has died. */
export function leaseFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const claims = `${schema}.durable_claim`;
  const expiry = `clock_timestamp() + make_interval(secs => (p_request->>'leaseSeconds')::float8)`;

  const stillOwn = `${claims} WHERE listener = v.listener AND id = v.id AND expires_at > '-infinity'`;
  const renew = entryFunction(
    `${schema}.durable_renew_claims(p_request jsonb) RETURNS json`,
    `
DECLARE
  v_answers text[] := '{}';
  v record;
BEGIN
  FOR v IN SELECT * FROM jsonb_to_recordset(p_request->'claims') AS given(listener text, id uuid) LOOP
    UPDATE ${claims} SET expires_at = ${expiry} WHERE ctid = (SELECT ctid FROM ${stillOwn} FOR UPDATE SKIP LOCKED);
    v_answers := v_answers || CASE WHEN FOUND THEN 'kept' WHEN EXISTS (SELECT FROM ${stillOwn}) THEN 'locked' ELSE 'lost' END;
  END LOOP;
  RETURN to_json(v_answers);
END`,
  );

  // The old claim stays, for nobody to renew, while it has a locked row.
  const adoptOne = innerFunction(
    `${schema}.durable_adopt_one(c ${claims}, p_request jsonb) RETURNS text`,
    `
DECLARE
  v_claim uuid := gen_random_uuid();
  v_ids uuid[];
  v_rows text;
  v_ahead uuid[];
BEGIN
  WITH adopted AS (
    UPDATE ${table} d SET claim = v_claim, revision = revision + 1 WHERE ctid = ANY(ARRAY(
      SELECT ctid FROM ${table} WHERE ctid = ANY(ARRAY(SELECT d.ctid FROM ${deliveriesOfClaim(schema, 'ctid')}))
      FOR UPDATE SKIP LOCKED))
    RETURNING id, is_ahead, ${claimedText(schema, 'attempts', 'retries', 'timeout_seconds')} AS text
  ) SELECT array_agg(id), string_agg(text, ','), coalesce(array_agg(id) FILTER (WHERE is_ahead), '{}')
  INTO v_ids, v_rows, v_ahead FROM adopted;
  IF EXISTS (SELECT FROM ${deliveriesOfClaim(schema)}) THEN
    UPDATE ${claims} SET expires_at = '-infinity' WHERE listener = c.listener AND id = c.id;
  ELSE
    DELETE FROM ${claims} WHERE listener = c.listener AND id = c.id;
  END IF;
  IF v_ids IS NULL THEN
    RETURN NULL;
  END IF;
  INSERT INTO ${claims} (id, expires_at, listener, deliveries) VALUES (v_claim, ${expiry}, c.listener, v_ids);
  RETURN format('{"claim":{"listener":"%s","id":"%s"},"aheadIds":%s,"rows":[%s]}', c.listener, v_claim, to_json(v_ahead), v_rows);
END`,
  );

  const adopt = entryFunction(
    `${schema}.durable_adopt_claims(p_request jsonb) RETURNS text`,
    `
DECLARE
  v_for_anybody timestamptz := now() - make_interval(secs => (p_request->>'othersAfterSeconds')::float8);
  v_adopted text[] := '{}';
  v_bytes int := 0;
  c ${claims};
BEGIN
  FOR c IN
    SELECT * FROM ${claims} WHERE expires_at < CASE WHEN p_request->'listeners' ? listener THEN now() ELSE v_for_anybody END
    FOR UPDATE SKIP LOCKED
  LOOP
    v_adopted := array_remove(v_adopted || ${schema}.durable_adopt_one(c, p_request), NULL);
    v_bytes := v_bytes + coalesce(octet_length(v_adopted[cardinality(v_adopted)]), 0);
    EXIT WHEN v_bytes > ${ADOPTED_AT_ONCE.bytes} OR cardinality(v_adopted) = ${ADOPTED_AT_ONCE.claims};
  END LOOP;
  RETURN '[' || array_to_string(v_adopted, ',') || ']';
END`,
  );

  return [renew, adoptOne, adopt].join('\n');
}
