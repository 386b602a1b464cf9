import { readFileSync } from 'node:fs';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { NestFactory } from '@nestjs/core';
import { ContextStartedEvent, EventsModule, OnApplicationEvent } from 'nestjs-context-events';
import { BrokerModule, inMemoryBroker } from 'nestjs-context-events/brokers';
import { DurableEventsModule } from 'nestjs-context-events/durable';
import pg from 'pg';
import { calls, expectErrors, fail, gate, logger, warnings } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, bootDurable, Parcel, scaled, until } from '../support/durable.js';
import { exercise } from '../support/exercise.js';
import { tablesOf } from '../support/tables.js';

const server = useServer();
const tables = tablesOf(server);
const { start, sql, postgres } = server;
const as = (role: string) => server.url.replace('postgres@', `${role}@`);
const connections = () =>
  sql(
    `SELECT query FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'nestjs-context-events'`,
  );
afterEach(() => void jest.restoreAllMocks());

describe('connection', () => {
  it('stands alone or beside connectionString, with a password function', async () => {
    await sql(`CREATE ROLE with_password LOGIN SUPERUSER PASSWORD 'right'`);
    const { hostname: host, port, pathname } = new URL(server.url);
    const password = () => Promise.resolve('right');
    await exercise({
      connection: {
        host,
        port: Number(port),
        database: pathname.slice(1),
        user: 'with_password',
        password,
        max: 1,
      },
    });
    await exercise({ connectionString: as('with_password'), connection: { password } });

    for (const login of ['with_password:wrong', 'with_password']) {
      const error = await start([], { connectionString: as(login) }).catch((thrown) => thrown);
      expect(error.message).toMatch(/The server is up, but refuses the login/);
      expect(error.message).not.toContain('wrong');
    }
  });

  it('works where the default isolation is SERIALIZABLE', async () => {
    await sql(
      `ALTER DATABASE ${new URL(server.url).pathname.slice(1)} SET default_transaction_isolation = serializable`,
    );
    await exercise({ connectionString: server.url });
  });

  it('listens for notifications unless notify is false', async () => {
    const spy = jest.spyOn(pg.Client.prototype, 'query');
    const notifying = () => spy.mock.calls.filter(([text]) => /LISTEN|pg_notify/.test(String(text)));
    await exercise({ connectionString: server.url, notify: false });
    expect(notifying()).toEqual([]);
    await start();
    await until(() => notifying().length > 0);
  });

  it.each<[object, RegExp]>([
    [
      { connection: 'postgres://user:secret@host' },
      /^DurableEventsModule: pass a URL as \{ connectionString \}, and other settings as an object.$/,
    ],
    [{ connection: undefined }, /"connection" is undefined/],
    [{ connection: {}, dataDir: 'data' }, /"connection" and "dataDir" name two stores/],
    [{ schema: 'pg_events' }, /not "pg_" first, which PostgreSQL keeps for itself/],
    [{ queryTimeoutSeconds: 0 }, /"queryTimeoutSeconds" must be a number above 0/],
    [{ workers: 'a' }, /"workers" must be true, false or an array/],
  ])('refuses %j', async (store, message) => {
    await expect(bootDurable(store)).rejects.toThrow(message);
  });
});

describe('a frozen database', () => {
  // Each would otherwise wait until the test's timeout.
  it('makes a publish, counts() and a start reject, and close() end', async () => {
    expectErrors(/did not answer within|connection timeout/);
    const finish = gate();
    await (await start([])).app.close();
    const store = { queryTimeoutSeconds: 2 };
    const options = { shutdownTimeoutMs: 500 };
    const { app, publish, publications } = await start([listener('a', true, () => finish.passed)], store, {
      options,
    });
    await publish(new Parcel('in hand'));
    await until(async () => (await publications.counts()).active === 1);
    const thaw = postgres.freeze();
    try {
      finish.open();
      const late = /did not answer within 2 s.*queryTimeoutSeconds|timeout/;
      await Promise.all([
        expect(publish(new Parcel(1))).rejects.toThrow(late),
        expect(publications.counts()).rejects.toThrow(late),
        expect(start([], { ...store, ...scaled(0.01) })).rejects.toThrow(/The server does not answer/),
      ]);
      await app.close();
      expect(warnings).toContainEqual(expect.stringContaining('could be told of the last attempts of: a.'));
    } finally {
      thaw();
    }
    await until(async () => (await connections()).length === 0);
  });

  it('does not hold close() for as long as queryTimeoutSeconds', async () => {
    const { app, publisher } = await start(
      undefined,
      { queryTimeoutSeconds: 3600 },
      { options: { shutdownTimeoutMs: 100 } },
    );
    const thaw = postgres.freeze();
    const publishing = expect(publisher.publishEvent(new Parcel(1))).rejects.toThrow();
    await app.close().finally(thaw);
    await publishing;
  });
});

it('while the synchronous standby is away, a publish rejects and no message of a broker is acknowledged', async () => {
  expectErrors(/synchronous standby|did not answer|timeout/);
  const broker = inMemoryBroker();
  const imports = [
    BrokerModule.forRoot({
      transport: broker,
      source: '/shop',
      receive: { group: 'shop', events: [Parcel] },
    }),
  ];
  const { publish } = await start(undefined, { queryTimeoutSeconds: 2 }, { imports });
  const waitFor = async (standby: string) => {
    await sql(`ALTER SYSTEM SET synchronous_standby_names = '${standby}'`);
    await sql('SELECT pg_reload_conf()');
  };
  const isRefused = () =>
    publish(new Parcel('own')).then(
      () => false,
      ({ message }) => message.includes('synchronous standby'),
    );
  let isAcknowledged = false;
  await waitFor('away');
  try {
    // The setting takes a moment to reach every process.
    await until(isRefused);
    broker.deliver({
      specversion: '1.0',
      id: '1',
      source: '/other',
      type: 'test.parcel',
      data: { content: 'message' },
    });
    void broker.drained().then(() => (isAcknowledged = true));
    await until(() => isAcknowledged || warnings.some((warning) => /standby|did not answer/.test(warning)));
    expect(isAcknowledged).toBe(false);
  } finally {
    await waitFor('');
  }
  await until(() => isAcknowledged && calls.includes('message'));
});

describe('start-up', () => {
  it('tells a dead server from a missing right', async () => {
    await sql('CREATE ROLE powerless LOGIN');
    await expect(start([], { connectionString: as('powerless') })).rejects.toThrow(
      /permission denied.*The role lacks a right/,
    );
    await postgres.stop();
    await expect(start([], scaled(0.01)).finally(() => postgres.start())).rejects.toThrow(
      /ECONNREFUSED.*The server does not answer/,
    );
  });

  it('waits for a server that starts after the app', async () => {
    await postgres.stop();
    const starting = start();
    await until(() => warnings.length > 0).finally(() => postgres.start());
    const { publish, drained } = await starting;
    await publish(new Parcel(1)).then(drained);
    expect([calls, warnings]).toEqual([
      [1],
      [expect.stringMatching(/ECONNREFUSED.*keeps trying for up to 60 s/)],
    ]);
  });

  it('does not wait after a wrong password, a missing right or a wrong name', async () => {
    await sql(`CREATE ROLE unwelcome LOGIN; CREATE ROLE locked_out`);
    for (const connectionString of [
      as('with_password:wrong'),
      as('unwelcome'),
      as('locked_out'),
      `${server.url}_no`,
    ])
      await expect(start([], { connectionString })).rejects.toThrow('Cannot open the store');
    expect(warnings).toEqual([]);
  });

  it('works for a role that owns a ready-made schema and may create none', async () => {
    await sql('CREATE ROLE schema_owner LOGIN; CREATE SCHEMA nestjs_events AUTHORIZATION schema_owner');
    await exercise({ connectionString: as('schema_owner') });
  });

  it('with migrate: false runs no DDL, names the cure, and needs only the grants in the manual', async () => {
    await expect(start([], { migrate: false })).rejects.toThrow(
      /is missing.*npx nestjs-context-events migrate/,
    );
    expect(await sql(`SELECT FROM pg_namespace WHERE nspname = 'nestjs_events'`)).toEqual([]);
    await (await start([])).app.close();
    await sql(
      'CREATE ROLE app LOGIN; GRANT USAGE ON SCHEMA nestjs_events TO app; GRANT SELECT ON ALL TABLES IN SCHEMA nestjs_events TO app',
    );
    await expect(start([], { connectionString: as('app'), migrate: false })).rejects.toThrow(
      /The role lacks a right/,
    );
    await sql(/```sql\n(GRANT.*?)```/s.exec(readFileSync('docs/postgresql.md', 'utf8'))![1]);
    await exercise({ connectionString: as('app'), migrate: false });
    await tables.outdate();
    await expect(start([], { migrate: false })).rejects.toThrow(/is out of date/);
  });

  it('takes a word of SQL as the schema', () => exercise({ connectionString: server.url, schema: 'user' }));

  class FailsInListener {
    @OnApplicationEvent(ContextStartedEvent) hear() {
      fail('no start');
    }
  }
  class FailsInHook {
    onApplicationBootstrap() {
      fail('no start');
    }
  }

  it.each([FailsInListener, FailsInHook])('that fails leaves no store open: %p', async (provider) => {
    const imports = [
      EventsModule.forRoot(),
      DurableEventsModule.forRoot({ connectionString: server.url, connection: { idleTimeoutMillis: 0 } }),
    ];
    const root = { module: class App {}, imports, providers: [provider, listener('a')] };
    await expect(NestFactory.createApplicationContext(root, { abortOnError: false, logger })).rejects.toThrow(
      'no start',
    );
    await until(async () => (await connections()).length === 0);
    expect(await server.operator.status()).toMatchObject([{ listenerId: 'a', instances: 0 }]);
  });
});
