import { HAS_KEY, listenerLock } from '../../delivery-sql.js';
import { entryFunction, innerFunction } from './define-function.js';

/** The functions that clear up after instances, and after a move of the database. */
export function upkeepFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const receivers = (listener: string): string =>
    `SELECT id::text FROM ${schema}.durable_instance WHERE NOT gone AND ${listener} = ANY(broadcasts)`;

  // If a deploy has taken `everyInstance` away, the last copy of each event is admitted again, for any instance. With no
  // instance to receive them, the incoming deliveries of an `everyInstance` listener go too.
  const dropCopiesOf = innerFunction(
    `${schema}.durable_drop_copies_of(p_listener text) RETURNS void`,
    `
DECLARE
  v_receivers text[] := ARRAY(${receivers('p_listener')});
  v_is_ordinary boolean := EXISTS (SELECT FROM ${schema}.durable_subscription WHERE listener = p_listener AND NOT every_instance);
  v record;
BEGIN
  FOR v IN
    SELECT ctid, id FROM ${table} WHERE listener = p_listener AND instance <> '' AND instance <> ALL(v_receivers)
    ORDER BY id, instance FOR UPDATE SKIP LOCKED
  LOOP
    IF v_is_ordinary AND NOT EXISTS (SELECT FROM ${table} WHERE listener = p_listener AND id = v.id AND ctid <> v.ctid) THEN
      UPDATE ${table} SET instance = '', state = 'incoming', claim = NULL, attempts = 0, error_group = NULL, errors = NULL
      WHERE ctid = v.ctid;
    ELSE
      DELETE FROM ${table} WHERE ctid = v.ctid;
    END IF;
  END LOOP;
  IF v_receivers = '{}' AND NOT v_is_ordinary
    AND EXISTS (SELECT FROM ${schema}.durable_subscription WHERE listener = p_listener) THEN
    DELETE FROM ${table} WHERE ctid = ANY(ARRAY(
      SELECT ctid FROM ${table} WHERE listener = p_listener AND state = 'incoming' ORDER BY position FOR UPDATE SKIP LOCKED));
  END IF;
END`,
  );

  // An instance that has gone keeps its `broadcasts` until its copies have been dropped.
  const dropCopies = entryFunction(
    `${schema}.durable_drop_copies() RETURNS void`,
    `
DECLARE v_listener text;
BEGIN
  FOR v_listener IN
    SELECT unnest(broadcasts) COLLATE "C" FROM ${schema}.durable_instance WHERE gone
    UNION SELECT listener FROM ${schema}.durable_subscription s WHERE every_instance AND NOT EXISTS (${receivers('s.listener')})
    ORDER BY 1
  LOOP
    BEGIN
      PERFORM pg_advisory_xact_lock(${listenerLock(schema, 'v_listener')});
      UPDATE ${schema}.durable_instance SET broadcasts = array_remove(broadcasts, v_listener)
      WHERE gone AND v_listener = ANY(broadcasts);
      PERFORM ${schema}.durable_drop_copies_of(v_listener);
    EXCEPTION WHEN lock_not_available THEN
      -- It is left for the next time.
      PERFORM set_config('lock_timeout', '1ms', true);
    END;
  END LOOP;
END`,
  );

  // Logical replication copies no sequence. As the owner, since an app's role needs no right to the sequence otherwise.
  const mendPositions = `CREATE OR REPLACE FUNCTION ${schema}.durable_mend_positions() RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  v_sequence regclass := pg_get_serial_sequence('${table}', 'position');
  v_highest bigint := greatest(
    (SELECT max(position) FROM ${table} WHERE state = 'incoming'), (SELECT max(position) FROM ${table} WHERE ${HAS_KEY}),
    (SELECT max(position) FROM ${schema}.durable_key_floor));
BEGIN
  PERFORM pg_advisory_xact_lock(${listenerLock(schema, `'/positions'`)});
  IF v_highest > ${schema}.durable_last_position() THEN
    PERFORM setval(v_sequence, v_highest);
  END IF;
END
$$;
`;

  return [dropCopiesOf, dropCopies, mendPositions].join('\n');
}
