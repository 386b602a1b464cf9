import { afterAll, afterEach, beforeAll, beforeEach } from '@jest/globals';
import { OnApplicationEvent } from 'nestjs-context-events';
import type { Delivery } from 'nestjs-context-events/durable';
import { calls, type Setup } from './app.js';
import { bootDurable, Parcel } from './durable.js';
import { libraries, type Library } from './libraries.js';
import { Postgres, query } from './postgres.js';

/** A provider with one durable listener for `Parcel`, which by default records the content. */
export function listener(
  id: string,
  durable: any = true,
  handle: any = ({ content }) => calls.push(content),
) {
  class Listener {
    @OnApplicationEvent(Parcel, { durable, id }) hear(event: Parcel, delivery: Delivery) {
      return handle(event, delivery);
    }
  }
  return Listener;
}

export const range = (length: number) => Array.from({ length }, (_, number) => number);

/** Gives a test file a PostgreSQL server, and each of its tests a new database. */
export function useServer() {
  const postgres = new Postgres();
  const opened: Library[] = [];
  const server = {
    postgres,
    url: '',
    sql: (text: string, values?: unknown[]) => query(server.url, text, values),
    async connect(name = 'pg', url?: string) {
      opened.push(await libraries[name](url ?? server.url));
      return opened.at(-1)!;
    },
    start: (providers: any[] = [listener('a')], store = {}, setup: Setup = {}) =>
      bootDurable({ connectionString: server.url, ...store }, { providers, ...setup }),
    /** Of the outbox and of pg-boss. A job has a `state`. */
    stored: () =>
      server.sql(`SELECT id, NULL AS state, data FROM nestjs_events.durable_outbox
        UNION ALL SELECT id, state::text, data FROM nestjs_events.job ORDER BY id`),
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
