// What the tests of the upgrade know of the tables of formats 1 to 5.
import { join } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { FORMAT_1, OWN_TABLES } from './deploy.js';
import type { useDatabase } from './durable-server.js';
import { until } from './durable.js';
import { query } from './postgres.js';

export type Store = { connectionString: string } | { dataDir: string };

/** An embedded store must not be open. */
export async function queryStore(store: Store, text: string): Promise<any[]> {
  if ('connectionString' in store) return query(store.connectionString, text);
  const database = new PGlite(join(store.dataDir, 'pgdata'));
  const results = await database.exec(text).finally(() => database.close());
  return results.flatMap(({ rows }) => rows);
}

/** Such as `'plain active'`, for each listener and state that the store has. */
export async function statesIn(store: Store, commit: string): Promise<string[]> {
  const outbox = `UNION SELECT listener || CASE WHEN plan IS NULL THEN ' unplanned' ELSE ' outbox' END
    FROM nestjs_events.durable_outbox`;
  const jobs = `SELECT substr(name, 7) || ' ' || state AS found FROM nestjs_events.job ${commit === FORMAT_1 ? '' : outbox}`;
  const deliveries = `SELECT listener || ' ' || CASE WHEN claim IS NULL THEN state::text ELSE 'active' END AS found
    FROM nestjs_events.durable_delivery`;
  const text = OWN_TABLES.includes(commit) ? deliveries : jobs;
  return (await queryStore(store, text)).map(({ found }) => found);
}

/** SQL by which an upgrade of format 3 runs these statements half-way, when it has moved the jobs and the outbox. */
export function halfWay(statements: string): string {
  return `CREATE FUNCTION public.half_way() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN ${statements} RETURN NULL; END$$;
    CREATE TRIGGER half_way BEFORE UPDATE ON nestjs_events.durable_rate
    WHEN (to_regclass('nestjs_events.durable_delivery') IS NOT NULL) EXECUTE FUNCTION public.half_way()`;
}

/** Makes an upgrade of format 3 stand still half-way, as one of a large store would seem to. */
export async function stallUpgrade({ sql }: Pick<ReturnType<typeof useDatabase>, 'sql'>) {
  await sql(`CREATE TABLE go_on (yes boolean PRIMARY KEY);
    ${halfWay('WHILE NOT EXISTS (SELECT FROM go_on) LOOP PERFORM pg_sleep(0.05); END LOOP;')}`);
  const sleeper = `SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'`;
  return {
    /** Resolves with the process of the server that runs it. */
    reached: async (): Promise<number> => (await until(async () => (await sql(sleeper))[0])).pid,
    goOn: () => sql('INSERT INTO go_on VALUES (true)'),
  };
}
