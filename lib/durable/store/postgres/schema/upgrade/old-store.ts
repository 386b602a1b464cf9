import { functionsNamed } from '../grants.js';

// Formats 1 to 3 kept deliveries as jobs in pg-boss's tables, and formats 2 and 3 had an outbox before them. Only this
// folder knows of that, and so only here do pg-boss's words appear.

/** What told our queues from the app's own. */
const IS_OUR_QUEUE = `left(name, 6) IN ('plain/', 'keyed/') AND retention_seconds = 2000000000`;

/** In `data` of a job that the upgrade to format 4 or 5 has moved, and has left in place. */
const MOVED = `'{"movedTo": "durable_delivery"}'`;

export const PROCESS_ENDED = 'The process ended during this attempt.';

/** A condition on the catalog: the schema has tables of a pg-boss that one of our releases could have used. */
export function hasQueues(schema: string): string {
  return `EXISTS (SELECT FROM pg_attribute WHERE attrelid = to_regclass('${schema}.queue') AND attname = 'retention_seconds'
    AND to_regclass('${schema}.job') IS NOT NULL AND has_table_privilege(attrelid, 'SELECT'))`;
}

export function hasOutbox(schema: string): string {
  return `to_regclass('${schema}.durable_outbox') IS NOT NULL`;
}

/** A condition on the catalog: the outbox is there, and no upgrade to format 4 or 5 has emptied it. */
export function hasOutboxInUse(schema: string): string {
  return `(${hasOutbox(schema)} AND NOT EXISTS (
    SELECT FROM pg_trigger WHERE tgrelid = to_regclass('${schema}.durable_outbox') AND tgname = 'durable_forward'))`;
}

export function ourQueueNames(schema: string): string {
  return `ARRAY(SELECT name FROM ${schema}.queue WHERE ${IS_OUR_QUEUE})`;
}

/** A condition on a row of `job`. */
export function isJobToMove(queueNames: string): string {
  return `name = ANY(${queueNames}) AND state IN ('created', 'retry', 'active', 'failed') AND data IS DISTINCT FROM ${MOVED}`;
}

/** A statement that drops the functions with these names, whatever their arguments. */
export function dropFunctions(schema: string, names: readonly string[]): string {
  return `EXECUTE (SELECT coalesce('DROP FUNCTION ' || string_agg(oid::regprocedure::text, ', '), '')
    FROM ${functionsNamed(schema, names)})`;
}

/** The escaped id of the listener in a queue's name. */
export function listenerOfQueue(name: string): string {
  return `split_part(substr(${name}, 7), '/instance-', 1)`;
}

/** The error group that format 3 gave a message. */
export function oldFingerprint(listener: string, message: string): string {
  return `left(encode(sha256(convert_to(${listener} || ' ' || regexp_replace(left(${message}, 500),
    '[A-Za-z0-9_-]*[0-9][A-Za-z0-9_-]*|[A-Fa-f]{8,}', '#', 'g'), 'UTF8')), 'hex'), 16)`;
}

/** `event_name`, `body_id` and `data` from the old `data`, which may be damaged. */
export const DATA_COLUMNS = `coalesce(data->>'event', ''), (data->>'bodyId')::uuid,
    CASE WHEN jsonb_typeof(data) = 'object' THEN data - '{bodyId,publishedAt,debouncedUntil}'::text[] ELSE coalesce(data, 'null') END::json`;
