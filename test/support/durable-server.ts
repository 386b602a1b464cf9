import { afterAll, afterEach, beforeAll, beforeEach } from '@jest/globals';
import pg from 'pg';
import { EventAdmin } from '../../lib/durable/admin/event-admin.js';
import type { EventStore } from '../../lib/durable/store/event-store.js';
import { storeOpenerFor } from '../../lib/durable/store/open-store.js';
import type { Setup } from './app.js';
import { bootDurable, listener, until } from './durable.js';
import { libraries, type Library } from './libraries.js';
import { dropDatabase, Postgres, query, sendApart, sharedPostgres } from './postgres.js';
import { startProxy } from './proxy.js';

/** Gives each test a new database on the server that all files share. */
export function useDatabase() {
  return useDatabasesOf(sharedPostgres);
}

/** For a file that stops, freezes or configures its server, or makes roles. Each test gets a new database on it. */
export function useServer(settings?: string[]) {
  const postgres = new Postgres(settings);
  beforeAll(() => postgres.create());
  const server = useDatabasesOf(postgres);
  afterAll(() => postgres.destroy());
  return server;
}

function useDatabasesOf<Server extends Pick<Postgres, 'port' | 'database'>>(postgres: Server) {
  const opened: Pick<Library, 'close'>[] = [];
  const proxies: { close(): Promise<void> }[] = [];
  let reading: Promise<EventStore> | undefined;

  async function openForReading() {
    const options = { connectionString: server.url };
    reading ??= storeOpenerFor(options).open(options, { readOnly: true });
    return (await reading).admin;
  }

  const server = {
    postgres,
    url: '',
    sql: (text: string, values?: unknown[]) => query(server.url, text, values),
    async connect(this: void, name = 'pg', url?: string) {
      const library = await libraries[name](url ?? server.url);
      opened.push(library);
      return library;
    },
    /** A burst on a busy machine may take longer than the default timeout. */
    start: (providers: any[] = [listener('a')], store = {}, setup: Setup = {}) =>
      bootDurable(
        { connectionString: server.url, queryTimeoutSeconds: 60, ...store },
        { providers, ...setup },
      ),
    /** Reads the store as the command line does. Unlike an app, it is no instance and changes nothing. */
    operator: new EventAdmin(openForReading),
    /** Every delivery in the store, as `list` gives it. */
    stored: () => server.operator.list({ limit: 10_000 }),
    /** For a store that only other processes have open. */
    drained: (seconds?: number) =>
      until(
        async () => (await server.operator.status()).every(({ pending, active }) => pending + active === 0),
        seconds,
      ),
    /** Waits until a publisher that starts now would know the listener. */
    subscribed: (listenerId: string) =>
      until(async () => (await server.operator.listeners()).some((each) => each.listenerId === listenerId)),
    /** Runs a statement in a transaction that stays open, and that the test is not in. Resolves with the function that ends it. */
    hold: async (text: string) => {
      const client = new pg.Client(server.url).on('error', () => {});
      await client.connect();
      opened.push({ close: () => client.end() });
      await sendApart(client, `BEGIN; ${text}`);
      return () => client.end();
    },
    async proxy() {
      const proxy = await startProxy(server.url);
      proxies.push(proxy);
      return proxy;
    },
  };
  beforeEach(async () => {
    // Only now, when all the hooks of the test before are done with it.
    if (server.url && postgres === sharedPostgres) await dropDatabase(server.url);
    server.url = await postgres.database();
  });
  afterEach(async () => {
    const store = await reading?.catch(() => undefined);
    reading = undefined;
    await Promise.all([store?.close(), ...opened.splice(0).map((library) => library.close())]);
  });
  afterAll(async () => {
    for (const proxy of proxies) await proxy.close();
  });
  return server;
}
