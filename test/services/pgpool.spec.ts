import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect, it } from '@jest/globals';
import { calls, fail, warnings } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { exercise } from '../support/exercise.js';
import { freePort, type Postgres, query } from '../support/postgres.js';
import { DELIVERIES } from '../support/tables.js';

const server = useServer();
const folder = mkdtempSync(join(tmpdir(), 'events-pgpool-'));
let standby: Postgres;
let pgpool: ChildProcess | undefined;
let port: number;
let connectionString: string;
const urlAt = (at: number, database = 'postgres') => `postgres://postgres@127.0.0.1:${at}/${database}`;

beforeAll(async () => {
  standby = await server.postgres.createStandby();
  port = await freePort();
  const settings = {
    backend_clustering_mode: 'streaming_replication',
    listen_addresses: '127.0.0.1',
    port,
    pcp_listen_addresses: '127.0.0.1',
    pcp_port: await freePort(),
    socket_dir: folder,
    pcp_socket_dir: folder,
    logdir: folder,
    pid_file_name: join(folder, 'pgpool.pid'),
    pool_passwd: '',
    num_init_children: 32,
    connection_cache: 'off',
    // Each connection gets a new process, which has yet to ask for the server's version.
    child_max_connections: 1,
    enable_shared_relcache: 'off',
    sr_check_user: 'postgres',
    load_balance_mode: 'on',
    // With this it ignores the comment NO LOAD BALANCE.
    allow_sql_comments: 'on',
    // Every read that may go to the standby does.
    disable_load_balance_on_write: 'off',
    backend_hostname0: '127.0.0.1',
    backend_port0: server.postgres.port,
    backend_weight0: 0,
    backend_hostname1: '127.0.0.1',
    backend_port1: standby.port,
    backend_weight1: 1,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name} = '${value}'\n`);
  writeFileSync(join(folder, 'pgpool.conf'), lines.join(''));
  writeFileSync(join(folder, 'pcp.conf'), '');
  const flags = ['-n', '-f', join(folder, 'pgpool.conf'), '-F', join(folder, 'pcp.conf')];
  pgpool = spawn('/usr/sbin/pgpool', flags, { stdio: 'ignore' });
  await once(pgpool, 'spawn');
  await until(() => query(urlAt(port), 'SELECT 1').catch(() => false));
});

afterAll(async () => {
  if (pgpool?.kill('SIGINT')) await once(pgpool, 'exit');
  await standby.destroy();
  rmSync(folder, { recursive: true });
});

// The standby gets the test's database, and lags from then on.
beforeEach(async () => {
  const database = new URL(server.url).pathname.slice(1);
  await query(urlAt(standby.port), 'SELECT pg_wal_replay_resume()');
  await until(() => query(urlAt(standby.port, database), 'SELECT pg_wal_replay_pause()').catch(() => false));
  connectionString = urlAt(port, database);
  expect(await query(connectionString, 'SELECT inet_server_port() AS port')).toEqual([
    { port: standby.port },
  ]);
});

it('installs and works behind Pgpool-II, and reads nothing from a standby that lags', async () => {
  await exercise({ connectionString });
  await exercise({ connectionString, migrate: false });
});

it('changes the store with the first statement of a connection', async () => {
  const store = { connectionString, connection: { maxUses: 1 } };
  const { publish, drained } = await server.start([listener('a')], store);
  await publish(new Parcel('first'));
  await drained();
  expect(calls).toHaveLength(1);
});

it.each(['pg', 'TypeORM', 'postgres.js'])(
  'stores events in the transactions of %s, though Pgpool-II sends their reads to a standby',
  async (name) => {
    const { open, sql } = await server.connect(name, connectionString);
    const handle = async ({ content }, delivery) => {
      if (await transactions.run(open, () => publications.markHandled(delivery))) calls.push(content);
    };
    const providers = [listener('a', { key: () => 'k' }, handle)];
    const { transactions, publications, publish, drained } = await server.start(providers, {
      connectionString,
    });
    // An event that is stored after the commit would have another transaction's id.
    await server.sql(`CREATE TABLE orders (tx xid8 DEFAULT pg_current_xact_id()); CREATE TABLE events (LIKE orders INCLUDING ALL);
      CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO events DEFAULT VALUES; RETURN NEW; END $$;
      CREATE TRIGGER note AFTER INSERT ON ${DELIVERIES} FOR EACH ROW EXECUTE FUNCTION note()`);
    for (const number of range(10)) {
      const work = async (tx) => {
        await publish(new Parcel(number));
        await sql(tx, 'INSERT INTO orders DEFAULT VALUES');
        if (number % 2) fail('rolled back');
      };
      await transactions.run(open, work).catch(({ message }) => expect(message).toBe('rolled back'));
    }
    await drained();
    expect(await server.sql('SELECT FROM orders JOIN events USING (tx)')).toHaveLength(5);
    expect([calls, warnings]).toEqual([[0, 2, 4, 6, 8], []]);
  },
  120_000,
);

it('rolls back a transaction whose events the database refuses, and goes on with the same connection', async () => {
  const { open, sql } = await server.connect('pg', connectionString);
  const { publish, drained } = await server.start([listener('a')], { connectionString });
  await server.sql(`CREATE TABLE orders (content text);
    ALTER TABLE ${DELIVERIES} ADD CHECK (data::text NOT LIKE '%refused%')`);
  const order = (content: string) =>
    open(async (tx) => {
      await sql(tx, `INSERT INTO orders VALUES ('${content}')`);
      await publish(new Parcel(content));
    });
  await order('first').then(drained);
  await expect(order('refused')).rejects.toMatchObject({ code: '23514' });
  await order('next').then(drained);
  expect(calls).toEqual(['first', 'next']);
  expect(await server.sql('TABLE orders')).toEqual([{ content: 'first' }, { content: 'next' }]);
});
