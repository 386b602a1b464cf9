import { entryFunction, lockListener } from './define-function.js';
import { INSTANCE_MARK, ourQueues } from '../queue-name.js';

/** The functions that count jobs and clear up after instances. */
export function upkeepSql(schema: string): string {
  // One statement, so that a row which is moving from the outbox is counted once. A delayed job is created when due.
  const counts = entryFunction(
    `${schema}.durable_counts() RETURNS TABLE (listener text, pending int, active int, failed int, age float8)`,
    `
BEGIN
  RETURN QUERY
  SELECT q.listener, ${countIn(schema, 'created')} + ${countIn(schema, 'retry')},
    ${countIn(schema, 'active')}, ${countIn(schema, 'failed')},
    date_part('epoch', now() - least(${oldestAt(schema, 0)}, ${oldestAt(schema, -1)}))
  FROM ${ourQueues(schema)} q
  UNION ALL
  SELECT o.listener COLLATE "default", count(*)::int, 0, 0, date_part('epoch', now() - min(o.published_at))
  FROM ${schema}.durable_outbox o GROUP BY o.listener;
END`,
  );

  const isInUse = `EXISTS (
    SELECT FROM ${schema}.durable_instance i
    WHERE NOT i.gone AND q.listener = ANY(i.broadcasts) AND right(q.name, 36) = i.id::text)`;

  const dropBroadcasts = entryFunction(
    `${schema}.durable_drop_broadcasts() RETURNS void`,
    `
DECLARE v record;
BEGIN
  FOR v IN
    SELECT q.name, q.listener FROM ${ourQueues(schema)} q
    WHERE strpos(substr(q.name, 7), '${INSTANCE_MARK}') > 0 AND NOT ${isInUse} ORDER BY q.listener COLLATE "C"
  LOOP
    ${lockListener(schema, 'v.listener')};
    CONTINUE WHEN (SELECT ${isInUse} FROM (SELECT v.name, v.listener) q(name, listener));
    DELETE FROM ${schema}.job_common WHERE name = v.name;
    DELETE FROM ${schema}.queue WHERE name = v.name;
  END LOOP;
  FOR v IN SELECT listener FROM ${schema}.durable_subscription GROUP BY listener HAVING bool_and(every_instance) LOOP
    DELETE FROM ${schema}.durable_outbox WHERE listener = v.listener
      AND NOT EXISTS (SELECT FROM ${schema}.durable_instance WHERE NOT gone AND v.listener = ANY(broadcasts));
  END LOOP;
END`,
  );

  return [counts, dropBroadcasts].join('\n');
}

function countIn(schema: string, state: string): string {
  return `(SELECT count(*)::int FROM (
    SELECT FROM ${schema}.job_common WHERE name = q.name AND state = '${state}' ORDER BY blocked, start_after) jobs)`;
}

function oldestAt(schema: string, priority: number): string {
  return `(SELECT created_on FROM ${schema}.job_common
    WHERE name = q.name AND state < 'active' AND NOT blocked AND priority >= ${priority} AND priority <= ${priority}
    ORDER BY priority DESC, created_on LIMIT 1)`;
}
