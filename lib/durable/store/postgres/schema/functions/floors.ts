import { listenerLock } from '../../delivery-sql.js';
import { entryFunction, innerFunction } from './define-function.js';

// A deleted row stays in the indexes until a vacuum, and no vacuum removes it while somebody holds a snapshot. So that
// admission need not pass those, a listener may have a floor: up to that position none of its deliveries is incoming,
// except those of the transactions that were open when it was set. It is stored with the rows, so a failover or a
// restore takes it back with them.

/** A condition on a position that is incoming. */
export function isAboveFloor(schema: string, listener: string): string {
  return `position > ${schema}.durable_floor_of(${listener})`;
}

/** SQL for a listener's first incoming position, if it has one. */
export function firstIncoming(
  schema: string,
  listener: string,
  condition = isAboveFloor(schema, listener),
): string {
  return `(SELECT position FROM ${schema}.durable_delivery WHERE listener = ${listener} AND state = 'incoming'
    AND ${condition} ORDER BY position LIMIT 1)`;
}

export function floorFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const floors = `${schema}.durable_admission_floor`;
  // Another server has other ids for its transactions.
  const latest = (listener: string): string => `(SELECT * FROM ${floors} WHERE listener = ${listener}
      ORDER BY set_at DESC LIMIT 1) latest WHERE server_started_at = pg_postmaster_start_time() AND set_at > now() - interval '1 minute'`;

  // STABLE, so that it sees the same commits as the query that calls it.
  const floorOf = innerFunction(
    `${schema}.durable_floor_of(p_listener text) RETURNS bigint STABLE`,
    `
DECLARE v record;
BEGIN
  SELECT position, unless_ended INTO v FROM ${latest('p_listener')};
  IF NOT FOUND THEN
    RETURN -1;
  END IF;
  RETURN least(v.position, (SELECT min(value::bigint) FROM jsonb_each_text(v.unless_ended)
    WHERE pg_visible_in_snapshot(key::xid8, pg_current_snapshot())));
END`,
  );

  // These two run as the owner, since an app's role needs no right to the sequence otherwise.
  const asOwner = 'SECURITY DEFINER SET search_path = pg_catalog, pg_temp';
  const sequence = `pg_get_serial_sequence('${table}', 'position')`;
  const lastDrawn = innerFunction(
    `${schema}.durable_last_drawn() RETURNS bigint ${asOwner}`,
    `
BEGIN
  RETURN coalesce(pg_sequence_last_value(${sequence}), 0);
END`,
  );

  // Logical replication copies no sequence.
  const mendSequence = innerFunction(
    `${schema}.durable_mend_sequence() RETURNS void ${asOwner}`,
    `
DECLARE v_highest bigint := (SELECT max(position) FROM ${table} WHERE state = 'incoming');
BEGIN
  PERFORM pg_advisory_xact_lock(${listenerLock(schema, `'/positions'`)});
  IF v_highest > ${schema}.durable_last_drawn() THEN
    PERFORM setval(${sequence}, v_highest);
  END IF;
END`,
  );

  // A writer has its transaction id before it draws a position, so those up to the last position have ids below our own.
  // A snapshot lists only the open ones below its `xmax`, and none from there on has ended.
  const raise = entryFunction(
    `${schema}.durable_raise_floors(p_listeners jsonb) RETURNS void`,
    `
DECLARE
  v_last bigint := ${schema}.durable_last_drawn();
  v_own bigint := pg_current_xact_id()::text;
  v_old record;
  v record;
BEGIN
  FOR v IN SELECT * FROM jsonb_to_recordset(p_listeners) AS asked(listener text, "isFromHead" boolean) LOOP
    SELECT * INTO v_old FROM ${latest('v.listener')};
    INSERT INTO ${floors} (listener, server_started_at, position, unless_ended)
    SELECT v.listener, pg_postmaster_start_time(),
      least(v_last, CASE WHEN v."isFromHead" THEN ${firstIncoming(schema, 'v.listener', 'true')}
        ELSE ${firstIncoming(schema, 'v.listener')} END - 1),
      coalesce(jsonb_object_agg(id, coalesce((v_old.unless_ended->>id)::bigint, v_old.position, -1)), '{}')
    FROM (SELECT pg_snapshot_xip(pg_current_snapshot())::text
      UNION ALL SELECT generate_series(pg_snapshot_xmax(pg_current_snapshot())::text::bigint, v_own - 1)::text) open(id)
    ON CONFLICT DO NOTHING;
    DELETE FROM ${floors} WHERE ctid = (SELECT ctid FROM ${floors} WHERE listener = v.listener AND set_at = v_old.set_at FOR UPDATE SKIP LOCKED);
  END LOOP;
END`,
  );

  return [floorOf, lastDrawn, mendSequence, raise].join('\n');
}
