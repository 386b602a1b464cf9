import { beforeEach, describe, expect, it } from '@jest/globals';
import { calls, fail, gate } from '../../support/app.js';
import { listener, Parcel, range, until } from '../../support/durable.js';
import { queryMysql } from '../../support/mysql.js';
import { holdsInEveryWay } from '../../transactions/every-way.js';
import { type JudgeSetup, useJudge } from '../../transactions/judge.js';
import { clients } from '../mysql-clients.js';
import { useMysql } from './server.js';

const ITEMS = 'CREATE TABLE items (id varchar(200) PRIMARY KEY)';
const judge = useJudge();
const server = useMysql();

// An event that goes on hold gets a row here, so a test can tell that it was not written through the transaction.
async function start(library: string, setup?: JudgeSetup, url = server.url) {
  const items = () => queryMysql(url, 'SELECT id FROM items');
  const client = await judge.connect(clients[library](url).then((each) => ({ ...each, items })));
  const parts = await judge.start(client, setup, { connectionString: server.url, schema: 'events' });
  await server.sql(`CREATE TABLE held (id varbinary(36));
    CREATE TRIGGER note AFTER INSERT ON events_hold FOR EACH ROW INSERT INTO held VALUES (NEW.id)`);
  return { ...parts, holds: async () => (await server.sql('SELECT id FROM held')).length };
}

beforeEach(() => server.sql(ITEMS));

describe.each(Object.keys(clients))('with %s on the database of the store,', (library) => {
  // On MySQL an item that a savepoint takes back leaves its gap locked, and an inner transaction would wait for its outer.
  holdsInEveryWay(() => start(library), { hasOneConnection: process.env.STORE !== 'mariadb' });

  it('an event is written through the transaction, and the victim of a deadlock stores none though it goes on', async () => {
    const { client, open, saved, delivered, drained, holds, publish, event } = await start(library);
    const [way] = Object.values(client.transactions);
    const ids = ['a', 'b'];
    const placed = ids.map(() => gate());
    const contend = (id: string, index: number) =>
      open(way, async (tx, place) => {
        await place(id);
        placed[index].open();
        await placed[1 - index].passed;
        await client.sql(tx, `SELECT * FROM items WHERE id = '${ids[1 - index]}' FOR UPDATE`).catch(() => {});
        await publish(event(`after ${id}`));
      });
    await Promise.allSettled(ids.map(contend));
    await drained();
    const rows = await saved();
    expect(rows).toHaveLength(1);
    expect(delivered.toSorted()).toEqual([rows[0], `after ${rows[0]}`].sort());
    expect(await holds()).toBe(0);
  });

  it('markHandled is true until a transaction that has called it commits, also under an older snapshot', async () => {
    const { client, open, multicaster, publications, publish } = await start(library);
    const [way] = Object.values(client.transactions);
    const heard = gate<any>();
    multicaster.on(Parcel, (_, delivery) => heard.open(delivery), { id: 'marks', durable: true });
    await publish(new Parcel(1));
    const delivery = await heard.passed;
    const mark = async () => void calls.push(await publications.markHandled(delivery));
    const [hasSnapshot, isCommitted] = [gate(), gate()];
    const late = open(way, async (tx) => {
      await client.sql(tx, 'SELECT * FROM items');
      hasSnapshot.open();
      await isCommitted.passed;
      await mark();
    });
    await hasSnapshot.passed;
    await expect(open(way, () => mark().then(() => fail('undone')))).rejects.toThrow('undone');
    await open(way, mark);
    isCommitted.open();
    await late;
    expect(calls).toEqual([true, true, false]);
  });
});

describe.each([
  ['PostgreSQL', () => judge.start('pg', {}, { connectionString: server.url, schema: 'events' })],
  [
    'another database of the server',
    async () => {
      const url = await server.newDatabase();
      await queryMysql(url, ITEMS);
      return start('mysql2', {}, url);
    },
  ],
])('a transaction on %s', (_, startThere) => {
  it('has its events delivered if it commits', async () => {
    const { client, open, expectAgreement } = await startThere();
    const [way] = Object.values(client.transactions);
    await open(way, (__, place) => place('kept'));
    await expect(open(way, (__, place) => place('undone').then(() => fail('work')))).rejects.toThrow('work');
    expect(await expectAgreement(['kept', 'undone'])).toEqual(['kept']);
  });
});

it('refuses a pool that is given as the handle of a transaction', async () => {
  const { client, transactions, publish, event, publications } = await start('mysql2');
  const running = transactions.run(
    (work) => work(client.source),
    () => publish(event('a')),
  );
  await expect(running).rejects.toThrow('is in none');
  expect(await publications.list()).toEqual([]);
});

it.each([
  [
    'latin1 and no backslash escapes',
    { charset: 'latin1' },
    `SET sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI', time_zone = '-11:00'`,
  ],
  [
    'its own format and casts',
    { queryFormat: (text) => text, typeCast: () => 'cast', rowsAsArray: true },
    `SET sql_mode = 'TRADITIONAL', time_zone = '+13:00'`,
  ],
  ['SERIALIZABLE', {}, 'SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE'],
])('stores any text, due at once, through a connection with %s', async (_, options, settings) => {
  const { publish, drained } = await server.start([listener(`it's ü\\?`)]);
  const connection = await server.connect(options);
  await connection.query(settings);
  const texts = [`'"\\?`, '😀 \0 \ud800', 'ü\\'.repeat(3000)];
  await connection.beginTransaction();
  for (const text of texts) await publish(new Parcel(text));
  await connection.commit();
  await drained();
  expect(calls.toSorted()).toEqual(texts.toSorted());
});

describe('at REPEATABLE READ', () => {
  const options = [
    true,
    { key: ({ content }) => String(content % 3) },
    { delaySeconds: 0.01 },
    { everyInstance: true },
  ];
  const providers = () => options.map((durable, index) => listener(`l${index}`, durable));

  it.each([
    ['the last statement of a claim', 'BEFORE INSERT ON nestjs_events_claim', 'true'],
    ['the insert of its copies', 'AFTER INSERT ON nestjs_events_delivery', "NEW.instance <> ''"],
  ])(
    "a user's transaction inserts while a worker's is stopped with all its locks, in %s",
    async (_, moment, condition) => {
      // Each listener's request keeps a connection while it is stopped.
      const store = { queryTimeoutSeconds: 120, connection: { max: 20 } };
      const { publish, drained } = await server.start(providers(), store);
      const [brake, user] = [await server.connect(), await server.connect()];
      await brake.query(`SELECT GET_LOCK(DATABASE(), 0)`);
      await server.sql(`CREATE TRIGGER brake ${moment} FOR EACH ROW
      SET @braked = IF(${condition}, GET_LOCK(DATABASE(), 100) + RELEASE_LOCK(DATABASE()), 0)`);
      await Promise.all(range(3).map((number) => publish(new Parcel(number))));
      const stopped = `SELECT id FROM information_schema.processlist WHERE db = DATABASE() AND state = 'User lock'`;
      await until(async () => (await server.sql(stopped)).length > 0);

      await user.query('SET innodb_lock_wait_timeout = 1');
      await user.beginTransaction();
      for (const number of range(3)) await publish(new Parcel(3 + number));
      await user.commit();
      expect(await server.sql(stopped)).not.toEqual([]);
      await brake.query(`SELECT RELEASE_LOCK(DATABASE())`);
      await drained();
      expect(calls).toHaveLength(6 * options.length);
    },
  );

  it('workers and operators pass by the rows of a transaction that has not committed', async () => {
    const { publisher, publish, publications, drained } = await server.start(providers());
    const [written, mayCommit] = [gate(), gate()];
    const user = await server.connect();
    // Its COMMIT, which follows the insert of its deliveries, waits at the gate.
    const { connection } = user as any;
    const send = connection.addCommand.bind(connection);
    connection.addCommand = (command) => {
      if (command.sql !== 'COMMIT') return send(command);
      written.open();
      void mayCommit.passed.then(() => void send(command));
      return command;
    };
    const committing = (async () => {
      await user.beginTransaction();
      await publish(new Parcel(0));
      await user.commit();
    })();
    await written.passed;
    await publisher.publishEvent(new Parcel(3), { transaction: null });
    await drained();
    expect(await publications.cancel({ listenerId: 'l1' })).toBe(0);
    expect(calls).toEqual([3, 3, 3, 3]);
    mayCommit.open();
    await committing;
    await until(() => calls.length === 8);
  });
});
