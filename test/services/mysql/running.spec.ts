import { inspect } from 'node:util';
import { expect, it } from '@jest/globals';
import { inMemoryBroker } from 'nestjs-context-events/brokers';
import { hearingDurably, OrderPlaced, startService } from '../../brokers/services.js';
import { serve } from '../../dashboard/serve.js';
import { calls, expectErrors, fail, gate } from '../../support/app.js';
import { listener, Parcel, range, until } from '../../support/durable.js';
import { startProxy } from '../../support/proxy.js';
import { useMysql } from './server.js';

const server = useMysql();
const SESSIONS =
  'SELECT id FROM information_schema.processlist WHERE db = DATABASE() AND id <> CONNECTION_ID()';

it('keeps ids, keys and groups apart that differ only in letter case or a trailing space', async () => {
  const names = ['a', 'A', 'a ', 'x'.repeat(2400)];
  const allBegun = gate();
  const handle = async ({ content }) => {
    if (calls.push(content) === 2 * names.length) allBegun.open();
    await allBegun.passed;
  };
  const { publish, publications, drained } = await server.start([
    ...names.map((id) => listener(id, { delaySeconds: 3600 })),
    listener('keyed', { key: ({ content }) => content }, handle),
    listener('grouped', { group: { key: ({ content }) => content, concurrency: 1 } }, handle),
  ]);
  for (const name of names) await publish(new Parcel(name));
  await allBegun.passed;
  for (const listenerId of names) expect(await publications.cancel({ listenerId })).toBe(names.length);
  await drained();
});

it('uses at most three connections, and a fourth to stop a statement', async () => {
  const connectionString = await server.userWith('ALL');
  await server.sql(`ALTER USER ${new URL(connectionString).username}@localhost WITH MAX_USER_CONNECTIONS 3`);
  const { publish, drained } = await server.start(
    range(20).map((number) => listener(`l${number}`)),
    { connectionString },
  );
  await Promise.all(range(20).map((number) => publish(new Parcel(number))));
  await drained();
  expect(calls).toHaveLength(400);
});

it('stops a statement that takes too long, so that it does not commit later', async () => {
  const { publish, publications } = await server.start([listener('a')], {
    queryTimeoutSeconds: 3,
    workers: false,
  });
  const brake = await server.connect();
  await brake.query('SELECT GET_LOCK(DATABASE(), 0)');
  await server.sql(`CREATE TRIGGER brake BEFORE INSERT ON nestjs_events_delivery FOR EACH ROW
    SET @braked = GET_LOCK(DATABASE(), 100)`);
  await expect(publish(new Parcel(1))).rejects.toThrow('did not answer within 3 s');
  await until(async () => (await server.sql(`${SESSIONS} AND state = 'User lock'`)).length === 0);
  await brake.query('SELECT RELEASE_LOCK(DATABASE())');
  expect(await publications.list()).toEqual([]);
});

it('refuses only the event that the database objects to, with an error that does not quote it', async () => {
  const { publish, drained } = await server.start([listener('a')], { maxEventBytes: 100_000_000 });
  await server.sql(
    `ALTER TABLE nestjs_events_delivery ADD CONSTRAINT picky CHECK (LOCATE('confidential', data) = 0)`,
  );
  const [{ most }] = await server.sql('SELECT @@max_allowed_packet AS most');
  const contents = [1, 'confidential', 2, 'x'.repeat(most * 0.8), 3];
  const results = await Promise.allSettled(contents.map((content) => publish(new Parcel(content))));
  const reasons = results.map((result) => inspect(Reflect.get(result, 'reason')));
  expect(reasons[1]).toContain('picky');
  expect(reasons[1]).not.toMatch(/confidential|BASE64/);
  expect(reasons[3]).toContain('Raise max_allowed_packet');
  await drained();
  expect(calls.toSorted()).toEqual([1, 2, 3]);
});

it('goes on after its connections have been killed', async () => {
  expectErrors(/./);
  const { publish } = await server.start();
  for (const { id } of await server.sql(SESSIONS)) await server.sql(`KILL ${id}`).catch(() => {});
  await until(() =>
    publish(new Parcel(1)).then(
      () => true,
      () => false,
    ),
  );
  await until(() => calls.includes(1));
});

it.each([
  ['has committed', ''],
  ['has failed half-way', `SIGNAL SQLSTATE '45000';`],
])('takes over from an instance that froze when its claim %s', async (_, failure) => {
  expectErrors(/./);
  const providers = () => [listener('a', { globalConcurrency: 1 })];
  const { publish } = await server.start(providers(), { workers: false });
  // No rollback reaches a table in memory.
  await server.sql(`CREATE TABLE reached (one int) ENGINE = MEMORY;
    CREATE TRIGGER frozen BEFORE INSERT ON nestjs_events_claim FOR EACH ROW
    IF USER() NOT LIKE 'root%' THEN INSERT INTO reached VALUES (1); ${failure} END IF`);
  await publish(new Parcel(1));
  const proxy = await startProxy(await server.userWith('ALL'));
  proxy.stallAnswersAt('INSERT INTO `nestjs_events_claim`');
  const frozen = server.start(providers(), { connectionString: proxy.url, queryTimeoutSeconds: 600 });
  await until(async () => (await server.sql('SELECT one FROM reached')).length > 0);
  await server.start(providers());
  await until(() => calls.length > 0);
  proxy.mend();
  await (await frozen).app.close();
  await proxy.close();
  expect(calls[0]).toBe(1);
});

it('passes by a delivery that somebody has locked', async () => {
  const { publish, publications, drained } = await server.start();
  await publications.pause('a');
  for (const number of range(3)) await publish(new Parcel(number));
  const [{ id }] = await publications.list();
  const locker = await server.connect();
  await locker.beginTransaction();
  await locker.query(
    `SELECT * FROM nestjs_events_delivery WHERE listener = 'a' AND id = ? AND instance = '' FOR UPDATE`,
    [id],
  );
  await publications.resume('a');
  await until(() => calls.length === 2);
  expect(calls.toSorted()).toEqual([1, 2]);
  await locker.rollback();
  await drained();
  expect(calls).toHaveLength(3);
});

it('shows every page of the dashboard, and runs and cancels from it', async () => {
  const { get, send, reach, publications } = await serve({
    store: { connectionString: server.url },
    providers: [
      listener('broken', { retryDelaySeconds: 3600, key: () => 'one' }, () => fail('Declined')),
      listener('keeps', { keepSeconds: 3600 }),
    ],
  });
  await send(1, 2);
  const [{ id }] = await reach('retrying', 1);
  await reach('blocked', 1);
  await until(async () => (await publications.history()).length === 2);
  await publications.pause('broken');
  for (const address of ['', 'map', 'listeners', 'listener?listenerId=broken'])
    expect((await get(address)).text).toContain('broken');
  expect((await get(`event?id=${id}`)).text).toContain('Declined');
  expect((await get('events?nameContains=PARCEL')).text).toContain(' 2 deliveries');
  expect((await get('history?nameContains=PARCEL')).text).toContain(' 2 kept deliveries');
  const page = await (await get('errors')).click('Run now');
  expect(page.text).toContain('Made 1 delivery due now.');
  await (await page.click('Cancel…')).click('Delete 1 delivery');
  await reach('waiting', 1);
});

it('sends to a broker and receives from it, in the order of a key', async () => {
  const transport = inMemoryBroker();
  const key = () => 'one';
  await startService(
    { transport, receive: { group: 'billing', events: [OrderPlaced] } },
    {
      store: { connectionString: await server.newDatabase() },
      providers: [hearingDurably(OrderPlaced, ({ orderId }) => calls.push(orderId), { key })],
    },
  );
  const shop = await startService(
    { transport, source: '/shop', send: { events: [OrderPlaced], key } },
    { store: { connectionString: server.url } },
  );
  const ids = range(20).map(String);
  for (const id of ids) await shop.publish(new OrderPlaced(id));
  await until(() => calls.length === ids.length);
  expect(calls).toEqual(ids);
});
