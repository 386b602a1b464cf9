import { entryFunction, innerFunction } from './define-function.js';

// A deleted row stays in the indexes until a vacuum, and no vacuum removes it while somebody holds a snapshot.

/** SQL for the blocks that this connection has lately read of the deliveries, and of these indexes on them. */
export function blocksRead(schema: string, ...indexes: string[]): string {
  const relations = ['durable_delivery', ...indexes.map((index) => `durable_delivery_${index}`)];
  const counts = relations.map((name) => `pg_stat_get_xact_blocks_fetched('${schema}.${name}'::regclass)`);
  return `(${counts.join(' + ')})`;
}

/** SQL for a listener's first incoming position, if it has one. `floor` is a `Floor` of exchange-messages.ts. */
export function firstIncoming(schema: string, listener: string, floor: string): string {
  return `(SELECT position FROM ${schema}.durable_delivery WHERE listener = ${listener} AND state = 'incoming'
    AND position > ${schema}.durable_floor(${floor}) ORDER BY position LIMIT 1)`;
}

/** The functions by which an instance learns where deleted rows are in the way, and how far it may skip them. */
export function surveyFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;

  // STABLE, so that it sees the same commits as the query that calls it.
  const floor = innerFunction(
    `${schema}.durable_floor(p_floor jsonb) RETURNS bigint STABLE`,
    `
BEGIN
  IF p_floor->'unlessEnded' IS NULL THEN
    RETURN coalesce(p_floor->>'floor', '0');
  END IF;
  RETURN least((p_floor->>'floor')::bigint, (SELECT min(value::bigint) FROM jsonb_each_text(p_floor->'unlessEnded')
    WHERE pg_visible_in_snapshot(key::xid8, pg_current_snapshot())));
END`,
  );

  // As the owner, since an app's role needs no right to the sequence otherwise.
  const lastPosition = innerFunction(
    `${schema}.durable_last_position() RETURNS bigint SECURITY DEFINER SET search_path = pg_catalog, pg_temp`,
    `
BEGIN
  RETURN coalesce(pg_sequence_last_value(pg_get_serial_sequence('${table}', 'position')), 0);
END`,
  );

  // The blocks that it takes to find a listener's first waiting, delayed and incoming deliveries with no cursor.
  const blocks = blocksRead(schema, 'waiting', 'delayed', 'incoming');
  const headCost = innerFunction(
    `${schema}.durable_head_cost(p_listener text, p_instance text) RETURNS bigint`,
    `
DECLARE v_before bigint := ${blocks};
BEGIN
  PERFORM (SELECT true FROM ${table} WHERE listener = p_listener AND instance = p_instance AND state = 'waiting'
      ORDER BY priority, due_at, position LIMIT 1),
    (SELECT true FROM ${table} WHERE listener = p_listener AND state = 'delayed' ORDER BY due_at LIMIT 1),
    ${firstIncoming(schema, 'p_listener', 'NULL')};
  RETURN ${blocks} - v_before;
END`,
  );

  // Gives a `Horizon`. A writer has its transaction id before it draws a position, so those up to the last position have
  // ids below our own. A snapshot lists only the open ones below its `xmax`, and none from there on has ended.
  const horizon = innerFunction(
    `${schema}.durable_horizon(p_floors jsonb) RETURNS json`,
    `
DECLARE
  v_last_position bigint := ${schema}.durable_last_position();
  v_own bigint := pg_current_xact_id()::text;
BEGIN
  RETURN json_build_object('lastPosition', v_last_position,
    'open', ARRAY(SELECT pg_snapshot_xip(pg_current_snapshot())::text
      UNION SELECT generate_series(pg_snapshot_xmax(pg_current_snapshot())::text::bigint, v_own - 1)::text),
    'firstIncoming', ARRAY(
      SELECT ${firstIncoming(schema, `asked->>'listener'`, 'asked')} FROM jsonb_array_elements(p_floors) asked));
END`,
  );

  const survey = entryFunction(
    `${schema}.durable_survey(p_survey jsonb) RETURNS json`,
    `
BEGIN
  RETURN json_build_object(
    'headCosts', ARRAY(SELECT ${schema}.durable_head_cost(listener, instance)
      FROM jsonb_to_recordset(p_survey->'heads') AS asked(listener text, instance text)),
    'horizon', CASE WHEN p_survey->'floors' <> '[]' THEN ${schema}.durable_horizon(p_survey->'floors') END);
END`,
  );

  return [floor, lastPosition, headCost, horizon, survey].join('\n');
}
