import { afterAll, afterEach, beforeAll, beforeEach } from '@jest/globals';
import type { Setup } from './app.js';
import { bootDurable, listener, until } from './durable.js';
import { libraries, type Library } from './libraries.js';
import { Postgres, query } from './postgres.js';

/** Gives a test file a PostgreSQL server, and each of its tests a new database. */
export function useServer() {
  const postgres = new Postgres();
  const opened: Library[] = [];
  const server = {
    postgres,
    url: '',
    sql: (text: string, values?: unknown[]) => query(server.url, text, values),
    async connect(this: void, name = 'pg', url?: string) {
      opened.push(await libraries[name](url ?? server.url));
      return opened.at(-1)!;
    },
    start: (providers: any[] = [listener('a')], store = {}, setup: Setup = {}) =>
      bootDurable({ connectionString: server.url, ...store }, { providers, ...setup }),
    /** Of the outbox and of pg-boss. A job has a `state`. */
    stored: () =>
      server.sql(`SELECT id, NULL AS state, data FROM nestjs_events.durable_outbox
        UNION ALL SELECT id, state::text, data FROM nestjs_events.job ORDER BY id`),
    /** For a store that only other processes have open. */
    drained: () =>
      until(async () =>
        (await server.stored()).every(({ state }) => state === 'completed' || state === 'failed'),
      ),
    pause: () => server.sql('UPDATE nestjs_events.queue SET paused_on = now()'),
    resume: () => server.sql('UPDATE nestjs_events.queue SET paused_on = NULL'),
  };
  beforeAll(() => postgres.create(), 120_000);
  beforeEach(async () => {
    server.url = await postgres.database();
  });
  afterEach(() => Promise.all(opened.splice(0).map((library) => library.close())));
  afterAll(() => postgres.destroy());
  return server;
}
