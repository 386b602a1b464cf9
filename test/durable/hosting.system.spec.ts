import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { PostgresStoreOpener } from '../../lib/durable/store/postgres/postgres-store-opener.js';
import { calls, fail, warnings } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, Parcel, until } from '../support/durable.js';
import { exercise } from '../support/exercise.js';
import { type Postgres, query } from '../support/postgres.js';
import { DELIVERIES, tablesOf } from '../support/tables.js';

// Whatever version of it an app has for its own jobs is no concern of the store.
jest.unstable_mockModule('pg-boss', () => fail('pg-boss was loaded'));

const server = useServer();
const tables = tablesOf(server);
const { start, sql, connect, postgres } = server;
const as = (role: string) => server.url.replace('postgres@', `${role}@`);
const databaseName = () => new URL(server.url).pathname.slice(1);
const opener = new PostgresStoreOpener();

async function storeOneEvent() {
  const { app, publish } = await start(undefined, { workers: false });
  await publish(new Parcel(1));
  await app.close();
}

async function countReadOnly(connectionString: string) {
  const store = await opener.open({ connectionString }, { readOnly: true });
  return store.admin.reader.counts().finally(() => store.close());
}

async function createAppRole(role: string) {
  await opener.migrate({ connectionString: server.url });
  await sql(`CREATE ROLE ${role} LOGIN; GRANT USAGE ON SCHEMA nestjs_events TO ${role};
    GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA nestjs_events TO ${role}`);
  return { connectionString: as(role) };
}

describe("an app's global type parsers", () => {
  const oids = [...Object.values(pg.types.builtins), 1007, 1009, 2951] as number[];
  const originals = oids.map((oid) => pg.types.getTypeParser(oid));
  afterEach(() => oids.forEach((oid, at) => pg.types.setTypeParser(oid, originals[at])));

  it.each<[string, (text: string) => unknown]>([
    ['leave text as it is', (text) => text],
    ['change its case or make it a number', (text) => Number(text) || text.toUpperCase()],
    ['make it a Buffer', (text) => Buffer.from(text)],
  ])('do not affect the store if they %s', async (_, parse) => {
    for (const oid of oids) pg.types.setTypeParser(oid, parse);
    await exercise({ connectionString: server.url });

    const { open } = await connect();
    const handle = async (_, delivery) => {
      const mark = () => transactions.run(open, () => publications.markHandled(delivery));
      calls.push(await mark(), await mark());
    };
    const store = { schema: 'other', workers: ['a'] };
    const { transactions, publications, publish } = await start([listener('a', true, handle)], store);
    await transactions.run(open, () => publish(new Parcel(1)));
    await until(() => calls.length === 2);
    expect([calls, warnings]).toEqual([[true, false], []]);
  });
});

describe('a role', () => {
  it('that may only read can open the store for reading', async () => {
    await storeOneEvent();
    await sql(`CREATE ROLE reader LOGIN; GRANT USAGE ON SCHEMA nestjs_events TO reader;
      ALTER ROLE reader SET default_transaction_read_only = on`);
    await expect(countReadOnly(as('reader'))).rejects.toThrow(/permission denied.*The role lacks a right/);
    await sql('GRANT SELECT ON ALL TABLES IN SCHEMA nestjs_events TO reader');
    expect(await countReadOnly(as('reader'))).toMatchObject([{ listenerId: 'a', pending: 1 }]);
    await expect(start([], { connectionString: as('reader') })).rejects.toThrow(
      /the connection is read-only.*default_transaction_read_only/,
    );
  });

  it('that row-level security keeps from the rows is told so, and works with a policy', async () => {
    const store = await createAppRole('secured');
    const names = await tables.names();
    const forEachTable = (statement: (table: string) => string) => sql(names.map(statement).join(';'));
    await forEachTable((table) => `ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY`);
    const message = /row-level security keeps this role from .*DISABLE ROW LEVEL SECURITY/;
    await expect(start([], store)).rejects.toThrow(message);
    await expect(countReadOnly(store.connectionString)).rejects.toThrow(message);
    await forEachTable((table) => `CREATE POLICY everything ON ${table} FOR ALL TO secured USING (true)`);
    await exercise(store);
  });

  it('that may not execute the functions is told the grant, and works with it', async () => {
    const store = await createAppRole('limited');
    await sql('REVOKE EXECUTE ON ALL ROUTINES IN SCHEMA nestjs_events FROM PUBLIC');
    const { message } = await start([], store).catch((error) => error);
    expect(message).toMatch(/may not execute \w+, /);
    await expect(countReadOnly(store.connectionString)).rejects.toThrow(/may not execute \w+/);
    await sql(`${/GRANT EXECUTE.* TO/.exec(message)![0]} limited`);
    await exercise(store);
  });
});

it('names the encoding and the cure when a LATIN1 database lacks a character of an event', async () => {
  await sql(`CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0`);
  const connectionString = server.url.replace(/\w+$/, 'latin');
  const { open } = await connect('pg', connectionString);
  const { publish, transactions, drained } = await start(undefined, { connectionString });
  const message = /encoding of the database of durable events lacks a character.*ENCODING 'UTF8'/;
  await expect(publish(new Parcel('€'))).rejects.toThrow(message);
  await expect(transactions.run(open, () => publish(new Parcel('€')))).rejects.toThrow(message);
  await publish(new Parcel('é')).then(drained);
  expect(calls).toEqual(['é']);
});

it('installs and works in a database that publishes all its tables for logical replication', async () => {
  await sql('CREATE PUBLICATION everything FOR ALL TABLES');
  await exercise({ connectionString: server.url });
  for (const table of await tables.names()) await sql(`DELETE FROM ${table}`);
});

it('keeps a key in order after a move by logical replication, which leaves the sequences at 1', async () => {
  const providers = [listener('a', { key: () => 'k' }), listener('b', true, () => {})];
  const before = await start(providers);
  await before.publish(new Parcel(0)).then(before.drained);
  for (const id of ['a', 'b']) await before.publications.pause(id);
  for (const content of [1, 2]) await before.publish(new Parcel(content));
  await before.app.close();
  await sql(`SELECT setval(oid, 1, false) FROM pg_class WHERE relkind = 'S'`);
  const { publish, publications, drained } = await start(providers);
  for (const content of [3, 4, 5]) await publish(new Parcel(content));
  for (const id of ['a', 'b']) await publications.resume(id);
  await drained();
  expect(calls).toEqual([0, 1, 2, 3, 4, 5]);
});

it('names the version of a server that is too old', async () => {
  await sql(`CREATE FUNCTION public.current_setting(name text) RETURNS text LANGUAGE sql AS
      $$ SELECT CASE name WHEN 'server_version_num' THEN '120022' ELSE pg_catalog.current_setting(name) END $$;
    ALTER DATABASE ${databaseName()} SET search_path = public, pg_catalog`);
  await expect(start()).rejects.toThrow('the server is PostgreSQL 12. Upgrade it to 13 or later');
});

describe('a standby', () => {
  let standby: Postgres;
  beforeAll(async () => {
    standby = await postgres.createStandby();
  });
  afterAll(() => standby.destroy());

  async function caughtUp() {
    const [{ position }] = await sql('SELECT pg_current_wal_lsn() AS position');
    const root = `postgres://postgres@127.0.0.1:${standby.port}`;
    const replayed = () =>
      query(`${root}/postgres`, 'SELECT WHERE pg_last_wal_replay_lsn() >= $1', [position]);
    await until(async () => (await replayed()).length);
    return `${root}/${databaseName()}`;
  }

  it('is refused by name, but can be opened for reading', async () => {
    await storeOneEvent();
    const connectionString = await caughtUp();
    await expect(start([], { connectionString })).rejects.toThrow(/is a standby.*Connect to the primary/);
    expect(await countReadOnly(connectionString)).toMatchObject([{ listenerId: 'a', pending: 1 }]);
  });

  it('that holds a transaction has its events delivered after the commit', async () => {
    const { publish, transactions, drained } = await start();
    const { open } = await connect('pg', await caughtUp());
    await transactions.run(open, () => publish(new Parcel('committed')));
    const rolledBack = transactions.run(open, () =>
      publish(new Parcel('rolled back')).then(() => fail('no')),
    );
    await expect(rolledBack).rejects.toThrow('no');
    await drained();
    expect([calls, warnings]).toEqual([['committed'], []]);
  });
});

// Last, since the server keeps its certificate.
describe('TLS', () => {
  const folder = mkdtempSync(join(tmpdir(), 'events-tls-'));
  const certificate = join(folder, 'server.crt');
  const verified = () => `${as('secure')}?sslmode=verify-full&sslrootcert=${certificate}`;
  afterAll(() => rmSync(folder, { recursive: true }));

  beforeAll(async () => {
    const request =
      'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout server.key -out server.crt ' +
      '-subj /CN=test -addext subjectAltName=IP:127.0.0.1';
    execFileSync('openssl', request.split(' '), { cwd: folder, stdio: 'ignore' });
    for (const name of ['server.crt', 'server.key'])
      postgres.writeFile(name, readFileSync(join(folder, name), 'utf8'));
    postgres.writeFile(
      'pg_hba.conf',
      'hostssl all all 127.0.0.1/32 trust\nhost all postgres 127.0.0.1/32 trust',
    );
    postgres.writeFile('postgresql.auto.conf', 'ssl = on');
    await postgres.stop();
    await postgres.start();
    await query(await postgres.database(), 'CREATE ROLE secure LOGIN SUPERUSER');
  });

  it('says that it is required', async () => {
    await expect(start([], { connectionString: as('secure') })).rejects.toThrow(
      /refuses this login without TLS: add sslmode=verify-full/,
    );
  });

  it('says that the CA is unknown', async () => {
    await expect(start([], { connectionString: as('secure'), connection: { ssl: true } })).rejects.toThrow(
      /The CA of the server's certificate is unknown: add sslrootcert/,
    );
  });

  it('gives the setting with which sslmode=require accepts what psql accepts', async () => {
    await expect(start([], { connectionString: `${as('secure')}?sslmode=require` })).rejects.toThrow(
      /add sslrootcert=.* change that to sslmode=no-verify/,
    );
    await start([], { connectionString: `${as('secure')}?sslmode=no-verify` });

    const byName = verified().replace('127.0.0.1', 'localhost').replace('verify-full', 'require');
    await expect(start([], { connectionString: byName })).rejects.toThrow(
      'add uselibpqcompat=true to the URL',
    );
    await start([], { connectionString: `${byName}&uselibpqcompat=true` });
  });

  it("says that ssl: true has replaced the URL's sslrootcert", async () => {
    await expect(start([], { connectionString: verified(), connection: { ssl: true } })).rejects.toThrow(
      /"ssl" of "connection" replaces the URL's sslrootcert: remove that option/,
    );
  });

  it('works with the CA, and so does cancelling', async () => {
    await exercise({ connectionString: verified(), connection: { max: 5 } });
    const store = { connectionString: verified(), queryTimeoutSeconds: 2, workers: false };
    const { publish } = await start(undefined, store);
    await sql(`ALTER TABLE ${DELIVERIES} ADD CHECK (pg_sleep(600) IS NOT NULL) NOT VALID`);
    await expect(publish(new Parcel(1))).rejects.toThrow('did not answer');
    await until(
      async () => (await sql(`SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'`)).length === 0,
    );
  });
});
