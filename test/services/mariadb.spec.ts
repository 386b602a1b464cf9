import { afterAll, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import { expectErrors, gate } from '../support/app.js';
import { startChild } from '../support/child.js';
import { until } from '../support/durable.js';
import { MysqlServer } from '../support/mysql.js';
import { sharedPostgres } from '../support/postgres.js';
import { startProxy } from '../support/proxy.js';
import { holdsInEveryWay } from '../transactions/every-way.js';
import { type JudgeSetup, useJudge } from '../transactions/judge.js';
import { clients } from './mysql-clients.js';

const judge = useJudge();
const server = new MysqlServer();
beforeAll(async () => {
  await server.create();
  await server.query('CREATE TABLE items (id varchar(200) PRIMARY KEY)');
});
beforeEach(() => server.query('DELETE FROM items'));
afterAll(() => server.destroy());

async function start(library: string, setup?: JudgeSetup, url = server.url) {
  const items = () => server.query('SELECT id FROM items');
  return judge.start(
    await judge.connect(clients[library](url).then((client) => ({ ...client, items }))),
    setup,
  );
}

describe.each(Object.keys(clients))('with %s on MariaDB,', (library) => {
  holdsInEveryWay(() => start(library));
});

describe.each(['mysql2', 'TypeORM', 'Knex', 'Sequelize'])(
  'with %s on MariaDB, unknown to Nest,',
  (library) => {
    holdsInEveryWay(() => start(library, { isUnknownToNest: true }));
  },
);

describe('a transaction that the server ends by itself', () => {
  async function begin(source) {
    const connection = await source.getConnection();
    await connection.beginTransaction();
    return connection;
  }

  it.each([
    ['CREATE TABLE IF NOT EXISTS other (id int)', true],
    ['CREATE TABLE items (id int)', true],
    ['START TRANSACTION', true],
    ['CREATE TEMPORARY TABLE IF NOT EXISTS scratch (id int)', false],
    ['CREATE NONSENSE', false],
    [`INSERT INTO items VALUES ('a')`, false],
  ])('is committed ahead of %s: %s', async (text, commits) => {
    const { client, publishers, expectAgreement } = await start('mysql2');
    const connection = await begin(client.source);
    await publishers.awaited(connection, 'a');
    await connection.query(text).catch(() => {});
    await connection.rollback();
    connection.release();
    expect(await expectAgreement(['a'])).toEqual(commits ? ['a'] : []);
  });

  it('is rolled back by a deadlock, though its code swallows the error and commits', async () => {
    const { client, publishers, insert, expectAgreement } = await start('mysql2');
    const ids = ['a', 'b'];
    const placed = ids.map(() => gate());
    const contend = async (id: string, index: number) => {
      const connection = await begin(client.source);
      await publishers.awaited(connection, id);
      placed[index].open();
      await placed[1 - index].passed;
      await connection.query('SELECT * FROM items WHERE id = ? FOR UPDATE', [ids[1 - index]]).catch(() => {});
      await connection.commit();
      connection.release();
    };
    await Promise.all(ids.map(contend));
    expect(await expectAgreement(ids)).toHaveLength(1);
    await expect(insert(client.source, 'c')).resolves.toBeDefined();
  });

  it('refuses a publish after its connection is killed, and not after the app has ended that', async () => {
    const { client, insert, publish, event, drained, delivered } = await start('mysql2');
    const killed = await begin(client.source);
    await insert(killed, 'a');
    const ended = new Promise((resolve) => killed.connection.stream.once('close', resolve));
    await server.query(`KILL ${killed.threadId}`);
    await ended;
    await expect(publish(event('a'))).rejects.toThrow('has been rolled back already');
    await killed.rollback().catch(() => {});
    await publish(event('after the rollback'));
    const destroyed = await begin(client.source);
    const closed = new Promise((resolve) => destroyed.connection.stream.once('close', resolve));
    destroyed.destroy();
    await closed;
    await publish(event('after the end'));
    await drained();
    expect(delivered.sort()).toEqual(['after the end', 'after the rollback']);
  });

  it('has no known outcome if the answer to COMMIT is lost, and its delivery says so', async () => {
    expectErrors(/outcome of the transaction/);
    const proxy = await startProxy(server.url);
    const { client, publishers, publications, phases, saved, delivered } = await start(
      'mysql2',
      {},
      proxy.url,
    );
    const connection = await begin(client.source);
    await publishers.awaited(connection, 'a');
    proxy.stallAnswersAt('COMMIT');
    const committing = expect(connection.commit()).rejects.toThrow();
    await until(async () => (await saved()).length);
    await proxy.close();
    await committing;
    const failed = await until(async () => (await publications.list({ state: 'failed' }))[0]);
    expect([phases.a, delivered]).toEqual([['BEFORE_COMMIT', 'AFTER_COMPLETION'], []]);
    await publications.runNow(failed.id);
    await until(() => delivered.length);
  });
});

it.each(['OpenTelemetry', 'Sentry'])('follows mysql2 beside the instrumentation of %s', async (name) => {
  const store = await sharedPostgres.database();
  const { lines } = await startChild('instrumented.js', [name, store, server.url]).exited;
  expect(lines).toEqual([JSON.stringify({ delivered: ['mysql2 COMMIT'], isTraced: true, isRestored: true })]);
});
