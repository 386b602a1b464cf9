import { HAS_KEY, listenerLock, stateAt } from '../../delivery-sql.js';
import { entryFunction, innerFunction } from './define-function.js';
import { blocksRead } from './survey.js';

const KEYS_AT_ONCE = 2000;
/** What a look at a key takes with no deleted row in the way. */
const BLOCKS_FOR_A_KEY = 8;

// Of the admitted deliveries of a key, all but one are blocked, and a claim never sees those. Whoever deletes that one
// unblocks the next. All of this is done under the listener's lock.

/** SQL for the admitted deliveries of a key, in the index that has them in order. */
export function ofKey(schema: string, listener: string, key: string, instance: string): string {
  return `${schema}.durable_delivery WHERE listener = ${listener} AND key = ${key} AND instance = ${instance} AND ${HAS_KEY}`;
}

/** SQL for the position below which a key has no admitted delivery. Newest first, so it passes no deleted floor. */
export function keyFloor(schema: string, listener: string, key: string, instance: string): string {
  return `coalesce((SELECT position FROM ${schema}.durable_key_floor
    WHERE listener = ${listener} AND key = ${key} AND instance = ${instance} ORDER BY position DESC LIMIT 1), 0)`;
}

/** The functions that keep the order of keys. */
export function keyFunctions(schema: string): string {
  // To find that a key has no delivery means to pass all its deleted ones. If those were many, a floor is left above them.
  const lastOfKey = innerFunction(
    `${schema}.durable_last_of_key(p ${schema}.durable_delivery, p_floor bigint) RETURNS bigint`,
    `
DECLARE
  v_blocks bigint := ${blocksRead(schema)};
  v_last bigint := (SELECT position FROM ${ofKey(schema, 'p.listener', 'p.key', 'p.instance')}
    AND position >= p_floor ORDER BY position DESC, id DESC LIMIT 1);
BEGIN
  IF v_last IS NULL AND p.position > p_floor AND ${blocksRead(schema)} - v_blocks > ${BLOCKS_FOR_A_KEY} THEN
    INSERT INTO ${schema}.durable_key_floor (listener, key, instance, position) VALUES (p.listener, p.key, p.instance, p.position);
  END IF;
  RETURN v_last;
END`,
  );

  // `p_from` is the position of the delivery that has gone. It spares the walk over the key's deleted rows, which stay
  // in the index for as long as somebody holds a snapshot. The next one is due from now, and so is ahead of any cursor.
  const unblock = innerFunction(
    `${schema}.durable_unblock(p_listener text, p_key text, p_instance text, p_from bigint) RETURNS void`,
    `
DECLARE
  v_next tid := (SELECT ctid FROM ${ofKey(schema, 'p_listener', 'p_key', 'p_instance')}
    AND position >= p_from AND state = 'blocked' ORDER BY position, id LIMIT 1);
BEGIN
  IF v_next IS NOT NULL THEN
    UPDATE ${schema}.durable_delivery SET state = ${stateAt(schema, 'due_at')}, due_at = greatest(due_at, clock_timestamp())
    WHERE ctid = (SELECT ctid FROM ${schema}.durable_delivery WHERE ctid = v_next FOR UPDATE SKIP LOCKED);
  END IF;
END`,
  );

  // For keys whose first delivery was deleted by hand, or went while the next was locked. Returns where to go on from,
  // and the blocks of deleted rows that it has passed.
  const unblockStalled = entryFunction(
    `${schema}.durable_unblock_stalled(p_after jsonb) RETURNS json`,
    `
DECLARE
  v_listener text := p_after->>0;
  v_key text := p_after->>1;
  v_instance text := p_after->>2;
  v_expected bigint := ${blocksRead(schema)};
BEGIN
  FOR v_count IN 1..${KEYS_AT_ONCE} LOOP
    v_expected := v_expected + ${BLOCKS_FOR_A_KEY};
    SELECT listener, key, instance INTO v_listener, v_key, v_instance FROM ${schema}.durable_delivery
    WHERE state = 'blocked' AND (listener, key, instance) > (v_listener, v_key, v_instance)
    ORDER BY listener, key, instance LIMIT 1;
    EXIT WHEN NOT FOUND;
    CONTINUE WHEN ${schema}.durable_holder(v_listener, v_key, v_instance) IS NOT NULL;
    CONTINUE WHEN NOT pg_try_advisory_xact_lock(${listenerLock(schema, 'v_listener')});
    CONTINUE WHEN ${schema}.durable_holder(v_listener, v_key, v_instance) IS NOT NULL;
    PERFORM ${schema}.durable_unblock(v_listener, v_key, v_instance, 0);
  END LOOP;
  RETURN json_build_array(coalesce(v_listener, ''), coalesce(v_key, ''), coalesce(v_instance, ''),
    ${blocksRead(schema)} - v_expected);
END`,
  );

  const holder = entryFunction(
    `${schema}.durable_holder(p_listener text, p_key text, p_instance text) RETURNS uuid`,
    `
BEGIN
  RETURN (SELECT id FROM ${ofKey(schema, 'p_listener', 'p_key', 'p_instance')} AND state <> 'blocked'
    AND position >= ${keyFloor(schema, 'p_listener', 'p_key', 'p_instance')} ORDER BY position, id LIMIT 1);
END`,
  );

  return [lastOfKey, unblock, holder, unblockStalled].join('\n');
}
