import { deliveriesOfClaim } from '../../delivery-sql.js';
import { LOWEST_ID } from '../../store-sql.js';
import { entryFunction, innerFunction } from './define-function.js';

/** Starts are kept in this many slices of the period, so the record stays small at any limit. */
const SLICES = 100;
const CLAIM_FLOOR_RISES_EVERY = `interval '250 milliseconds'`;

/** The functions behind `globalConcurrency` and `rateLimit`. They count what all instances do. */
export function limitFunctions(schema: string): string {
  const claims = `${schema}.durable_claim`;
  const floors = `${schema}.durable_claim_floor`;
  const rates = `${schema}.durable_rate`;
  const rowIn = (table: string): string =>
    `${table} WHERE listener = p_listener ORDER BY set_at DESC LIMIT 1`;

  // A listener's claims are those from its floor on, and those below it that the floor names.
  const openClaims = innerFunction(
    `${schema}.durable_open_claims(p_listener text) RETURNS SETOF ${claims}`,
    `
DECLARE v record;
BEGIN
  SELECT id, open_below INTO v FROM ${rowIn(floors)};
  RETURN QUERY SELECT * FROM ${claims} WHERE listener = p_listener AND id >= coalesce(v.id, '${LOWEST_ID}')
    UNION ALL SELECT c.* FROM unnest(v.open_below) below(id), LATERAL (
      SELECT * FROM ${claims} WHERE listener = p_listener AND id = below.id AND id < v.id LIMIT 1) c;
END`,
  );

  // For each new claim, under the listener's lock. Its id is made by an instance's clock, so it may be below the floor.
  const keepClaimFloor = innerFunction(
    `${schema}.durable_keep_claim_floor(p_listener text, p_claim uuid) RETURNS void`,
    `
DECLARE
  v_open uuid[];
  v record;
BEGIN
  SELECT ctid, id, set_at INTO v FROM ${rowIn(floors)};
  IF p_claim >= v.id AND v.set_at > clock_timestamp() - ${CLAIM_FLOOR_RISES_EVERY} THEN
    RETURN;
  END IF;
  v_open := ARRAY(SELECT id FROM ${schema}.durable_open_claims(p_listener)) || p_claim;
  DELETE FROM ${floors} WHERE ctid = v.ctid;
  INSERT INTO ${floors} (listener, id, open_below) VALUES (p_listener, greatest(v.id, p_claim), v_open);
END`,
  );

  const countActive = entryFunction(
    `${schema}.durable_count_active(p_listener text) RETURNS int`,
    `
BEGIN
  RETURN (SELECT count(*) FROM ${schema}.durable_open_claims(p_listener) c, ${deliveriesOfClaim(schema)});
END`,
  );

  // The starts that still count, as `{ at, count, instance? }`. One with an instance is a claim whose attempts may begin
  // as late as `at`. When that instance says that they have begun, they count from then.
  const recentStarts = innerFunction(
    `${schema}.durable_recent_starts(p_listener text, p_period float8, p_has_begun text) RETURNS jsonb`,
    `
DECLARE v_now float8 := date_part('epoch', clock_timestamp());
BEGIN
  RETURN (SELECT coalesce(jsonb_agg(merged), '[]') FROM (
    SELECT max(at) AS at, instance, sum(count) AS count FROM (
      SELECT CASE WHEN instance = p_has_begun THEN least(at, v_now) ELSE at END AS at, nullif(instance, p_has_begun) AS instance, count
      FROM jsonb_to_recordset((SELECT starts FROM ${rowIn(rates)})) AS start(at float8, count int, instance text)
    ) starts WHERE at > v_now - p_period GROUP BY floor(at * ${SLICES} / p_period), instance) merged);
END`,
  );

  const recordStarts = innerFunction(
    `${schema}.durable_record_starts(p_listener text, p_starts jsonb, p_count int, p_exchange jsonb) RETURNS void`,
    `
DECLARE v record;
BEGIN
  IF p_count > 0 THEN
    p_starts := p_starts || jsonb_build_object('count', p_count, 'instance', p_exchange->'instance',
      'at', date_part('epoch', clock_timestamp()) + (p_exchange->>'beginsWithin')::float8);
  END IF;
  SELECT ctid, starts INTO v FROM ${rowIn(rates)};
  IF p_starts <> coalesce(v.starts, '[]') THEN
    DELETE FROM ${rates} WHERE ctid = v.ctid;
    INSERT INTO ${rates} (listener, starts) VALUES (p_listener, p_starts);
  END IF;
END`,
  );

  // How many attempts may begin now, and for how long none may if `rateLimit` is the reason.
  const allowance = innerFunction(
    `${schema}.durable_allowance(p_listener text, p_demand jsonb, p_instance text,
  OUT p_allowed int, OUT p_starts jsonb, OUT p_rest_seconds float8)`,
    `
DECLARE
  v_period float8 := p_demand->'rateLimit'->>'perSeconds';
  v_left bigint;
BEGIN
  p_allowed := p_demand->>'freeSlots';
  IF EXISTS (SELECT FROM ${schema}.durable_pause WHERE listener = p_listener) THEN
    p_allowed := 0;
  ELSIF p_demand ? 'globalConcurrency' THEN
    p_allowed := least(p_allowed, (p_demand->>'globalConcurrency')::int - ${schema}.durable_count_active(p_listener));
  END IF;
  IF v_period IS NOT NULL THEN
    p_starts := ${schema}.durable_recent_starts(p_listener, v_period, CASE WHEN p_demand->'hasBegunAll' = 'true' THEN p_instance END);
    SELECT (p_demand->'rateLimit'->>'limit')::bigint - coalesce(sum(count), 0),
      least(min(at) - date_part('epoch', clock_timestamp()), 0) + v_period
    INTO v_left, p_rest_seconds FROM jsonb_to_recordset(p_starts) AS start(at float8, count int);
    p_rest_seconds := CASE WHEN v_left <= 0 AND p_allowed > 0 THEN greatest(p_rest_seconds, 0) END;
    p_allowed := least(p_allowed, v_left);
  END IF;
  p_allowed := greatest(p_allowed, 0);
END`,
  );

  return [openClaims, keepClaimFloor, countActive, recentStarts, recordStarts, allowance].join('\n');
}
