import { queuesOfListener } from '../../queue-name.js';
import { entryFunction, innerFunction } from './define-function.js';

/** An attempt begins a moment after its claim. If its instance never says when, it is taken to be this much. */
const UNCONFIRMED_SECONDS = 5;
/** Starts are kept in this many slices of the period, so the record stays small at any limit. */
const SLICES = 100;

/** The functions behind `globalConcurrency` and `rateLimit`. They count what all instances do. */
export function limitFunctions(schema: string): string {
  const countInHand = entryFunction(
    `${schema}.durable_count_in_hand(p_listener text) RETURNS int`,
    `
BEGIN
  RETURN (SELECT count(*) FROM unnest(${queuesOfListener(schema, 'p_listener')}) queue_name, LATERAL (
    SELECT FROM ${schema}.job_common WHERE name = queue_name AND state = 'active' ORDER BY blocked, start_after) jobs);
END`,
  );

  // The starts that still count, as `{ until, count, instance? }`. One with an instance is a claim whose attempts may
  // not have begun. They have when that instance is back, so its period counts from then.
  const recentStarts = innerFunction(
    `${schema}.durable_recent_starts(p_listener text, p_instance text, p_period float8) RETURNS jsonb`,
    `
DECLARE
  v_now float8 := date_part('epoch', clock_timestamp());
  v_slice float8 := p_period / ${SLICES};
BEGIN
  RETURN (SELECT coalesce(jsonb_agg(merged), '[]') FROM (
    SELECT CASE WHEN instance = p_instance THEN ceil((v_now + p_period) / v_slice) * v_slice ELSE until END AS until,
      nullif(instance, p_instance) AS instance, sum(count) AS count
    FROM ${schema}.durable_rate, jsonb_to_recordset(starts) AS start(until float8, count int, instance text)
    WHERE listener = p_listener AND (until > v_now OR instance = p_instance) GROUP BY 1, 2) merged);
END`,
  );

  const recordStarts = innerFunction(
    `${schema}.durable_record_starts(p_listener text, p_instance text, p_period float8, p_starts jsonb, p_count int)
RETURNS void`,
    `
BEGIN
  IF p_count > 0 THEN
    p_starts := p_starts || jsonb_build_object('count', p_count, 'instance', p_instance,
      'until', date_part('epoch', clock_timestamp()) + p_period + ${UNCONFIRMED_SECONDS});
  END IF;
  INSERT INTO ${schema}.durable_rate AS rate VALUES (p_listener, p_starts)
  ON CONFLICT (listener) DO UPDATE SET starts = p_starts WHERE rate.starts <> p_starts;
END`,
  );

  return [countInHand, recentStarts, recordStarts].join('\n');
}
