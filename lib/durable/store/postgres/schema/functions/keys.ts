import { ROW_FIELDS } from '../../columns.js';
import { blocksRead, HAS_KEY, stateAt } from '../../delivery-sql.js';
import { entryFunction, innerFunction } from './define-function.js';

/** What a look at a key takes with no deleted row in the way. */
const BLOCKS_FOR_A_KEY = 8;

/**
 * The functions on the admitted deliveries of a key. A key that has left many deleted rows gets a row in
 * `durable_key_floor`, below which it has no delivery. It is the key's last position when the key is empty.
 */
export function keyFunctions(schema: string): string {
  const table = `${schema}.durable_delivery`;
  const ofKey = `listener = p_listener AND key = p_key AND instance = p_instance`;
  const rowsFrom = (position: string): string =>
    `${table} d WHERE ${ofKey} AND ${HAS_KEY} AND position >= ${position}`;
  // Newest first, so it passes no deleted floor.
  const floor = `coalesce((SELECT position FROM ${schema}.durable_key_floor WHERE ${ofKey} ORDER BY position DESC LIMIT 1), -1)`;

  const first = entryFunction(
    `${schema}.durable_first_of_key(p_listener text, p_key text, p_instance text) RETURNS ${table}`,
    `
BEGIN
  RETURN (SELECT d FROM ${rowsFrom(floor)} ORDER BY position, id LIMIT 1);
END`,
  );

  // `p_from` is the position of a first delivery that has just been deleted.
  const unblock = innerFunction(
    `${schema}.durable_unblock_first(p_listener text, p_key text, p_instance text, p_from bigint) RETURNS void`,
    `
DECLARE
  v_from bigint := p_from;
  v_blocks bigint;
  v record;
BEGIN
  IF p_from IS NULL THEN
    v_from := ${floor};
    v_blocks := ${blocksRead(schema)};
  END IF;
  SELECT ctid, state, position INTO v FROM ${rowsFrom('v_from')} ORDER BY position, id LIMIT 1;
  IF p_from IS NULL AND v.position > v_from AND ${blocksRead(schema)} - v_blocks > ${BLOCKS_FOR_A_KEY} THEN
    INSERT INTO ${schema}.durable_key_floor (listener, key, instance, position) VALUES (p_listener, p_key, p_instance, v.position);
  END IF;
  IF v.state = 'blocked' THEN
    UPDATE ${table} SET state = ${stateAt(schema, 'due_at')}, due_at = greatest(due_at, clock_timestamp()), revision = revision + 1
    WHERE ctid = (SELECT ctid FROM ${table} WHERE ctid = v.ctid FOR UPDATE SKIP LOCKED);
  END IF;
END`,
  );

  // Gives a `KeyState`.
  const readKey = innerFunction(
    `${schema}.durable_read_key(p_listener text, p_key text, p_instance text, p_rows int) RETURNS json`,
    `
DECLARE
  v_floor bigint := ${floor};
  v_last bigint := (SELECT position FROM ${rowsFrom('v_floor')} ORDER BY position DESC, id DESC LIMIT 1);
BEGIN
  IF v_last IS NULL THEN
    RETURN json_build_object('lastPosition', v_floor, 'rows', '[]'::json);
  END IF;
  RETURN json_build_object('lastPosition', v_last, 'rows', ARRAY(
    SELECT to_json(seen) FROM (SELECT ${ROW_FIELDS} FROM ${rowsFrom('v_floor')} ORDER BY d.position, d.id LIMIT p_rows) seen));
END`,
  );

  return [first, unblock, readKey].join('\n');
}
