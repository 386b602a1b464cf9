// Each listener has a queue. pg-boss fixes a queue's policy for good, so events with keys have one of their own.
// An `everyInstance` listener has such a pair on each instance.

/** No escaped id holds this, because there a `/` comes only before hex digits. */
export const INSTANCE_MARK = '/instance-';

/** pg-boss puts a name into SQL and allows few characters, so any other becomes `/` and four hex digits. */
export function escapeListenerId(listenerId: string): string {
  return listenerId.replace(/[^\w.-]/g, (c) => `/${c.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function unescapeListenerId(escaped: string): string {
  return escaped.replace(/\/([0-9a-f]{4})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
}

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
