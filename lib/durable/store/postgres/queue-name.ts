// Each listener has a queue. pg-boss fixes a queue's policy for good, so events with keys have one of their own.
// An `everyInstance` listener has such a pair on each instance.

/** No escaped id holds this, because there a `/` comes only before hex digits. */
export const INSTANCE_MARK = '/instance-';

/** SQL for the escaped listener id in a queue's name. */
export function listenerOfQueue(name: string): string {
  return `split_part(substr(${name}, 7), '${INSTANCE_MARK}', 1)`;
}

/** pg-boss has no "never" for waiting jobs, so they get 63 years. */
export const RETENTION_SECONDS = 2_000_000_000;

/** SQL that narrows our indexes on pg-boss's table to our jobs. A query must repeat it to use them. */
export const OUR_JOB = `left(name, 6) IN ('plain/', 'keyed/')`;

/** SQL for the queues that are ours, in a schema that the app's own pg-boss may share. */
export function ourQueues(schema: string): string {
  return `(SELECT name, ${listenerOfQueue('name')} AS listener FROM ${schema}.queue
    WHERE ${OUR_JOB} AND retention_seconds = ${RETENTION_SECONDS})`;
}

/** SQL for the names of one listener's queues, found through the primary key. */
export function queuesOfListener(schema: string, listener: string): string {
  const broadcasts = (kind: string): string =>
    `SELECT '${kind}/' || ${listener} || '${INSTANCE_MARK}' || id FROM ${schema}.durable_instance`;
  return `ARRAY(SELECT name FROM ${schema}.queue WHERE name = ANY(
    ARRAY['plain/' || ${listener}, 'keyed/' || ${listener}] || ARRAY(${broadcasts('plain')} UNION ALL ${broadcasts('keyed')})))`;
}
