import { afterAll, afterEach, beforeAll, beforeEach } from '@jest/globals';
import pg from 'pg';
import type { Setup } from './app.js';
import { bootDurable, listener, until } from './durable.js';
import { libraries, type Library } from './libraries.js';
import { Postgres, query } from './postgres.js';
import { startProxy } from './proxy.js';

/** From now on, the table `finished` gets each job that is completed, in whichever format. */
export const KEEP_FINISHED = `CREATE TABLE finished (LIKE nestjs_events.job, finished_on timestamptz DEFAULT clock_timestamp());
        CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO finished SELECT OLD.*; RETURN NULL; END';
        CREATE TRIGGER deleted AFTER DELETE ON nestjs_events.job_common FOR EACH ROW WHEN (OLD.state = 'active') EXECUTE FUNCTION keep();
        CREATE TRIGGER completed AFTER UPDATE ON nestjs_events.job_common FOR EACH ROW WHEN (NEW.state = 'completed') EXECUTE FUNCTION keep()`;

/** Gives a test file a PostgreSQL server, and each of its tests a new database. */
export function useServer() {
  const postgres = new Postgres();
  const opened: Pick<Library, 'close'>[] = [];
  const proxies: { close(): Promise<void> }[] = [];
  const server = {
    postgres,
    url: '',
    sql: (text: string, values?: unknown[]) => query(server.url, text, values),
    async connect(this: void, name = 'pg', url?: string) {
      const library = await libraries[name](url ?? server.url);
      opened.push(library);
      return library;
    },
    start: (providers: any[] = [listener('a')], store = {}, setup: Setup = {}) =>
      bootDurable({ connectionString: server.url, ...store }, { providers, ...setup }),
    /** Of the outbox and of pg-boss. A job has a `state`. */
    stored: () =>
      server.sql(`SELECT id, NULL AS state, data FROM nestjs_events.durable_outbox
        UNION ALL SELECT id, state::text, data FROM nestjs_events.job ORDER BY id`),
    /** For a store that only other processes have open. */
    drained: (seconds?: number) =>
      until(
        async () => (await server.stored()).every(({ state }) => state === 'completed' || state === 'failed'),
        seconds,
      ),
    keepFinished: () => server.sql(KEEP_FINISHED),
    /** Runs a statement in a transaction that stays open. Resolves with the function that ends it. */
    hold: async (text: string) => {
      const client = new pg.Client(server.url).on('error', () => {});
      await client.connect();
      opened.push({ close: () => client.end() });
      await client.query(`BEGIN; ${text}`);
      return () => client.end();
    },
    async proxy() {
      const proxy = await startProxy(server.url);
      proxies.push(proxy);
      return proxy;
    },
    /** In place of the 20 seconds until the heartbeats of a dead instance count as lost. */
    loseHeartbeats: () =>
      server.sql(
        `UPDATE nestjs_events.job SET heartbeat_on = now() - interval '1 minute' WHERE state = 'active'`,
      ),
    pause: () => server.sql('UPDATE nestjs_events.queue SET paused_on = now()'),
    resume: () => server.sql('UPDATE nestjs_events.queue SET paused_on = NULL'),
  };
  beforeAll(() => postgres.create(), 120_000);
  beforeEach(async () => {
    server.url = await postgres.database();
  });
  afterEach(() => Promise.all(opened.splice(0).map((library) => library.close())));
  afterAll(async () => {
    for (const proxy of proxies) await proxy.close();
    await postgres.destroy();
  });
  return server;
}
