// While a transaction stays open anywhere in the database, no deleted row is cleaned away.
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { calls, gate } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, Parcel, quickly, range, until } from '../support/durable.js';
import { POLL, tablesOf } from '../support/tables.js';

const server = useServer();
const tables = tablesOf(server);
afterEach(() => void jest.restoreAllMocks());

const DELETED = 5000;
const key = () => 'one';
// With no connection that lasts, since each reports its reads when it ends.
const store = { ...quickly, notify: false, connection: { idleTimeoutMillis: 20 } };

async function polls(count: number) {
  const spy = jest.spyOn(pg.Client.prototype, 'query');
  await until(() => spy.mock.calls.filter((call) => JSON.stringify(call).includes(POLL)).length >= count);
  spy.mockRestore();
}

type App = Awaited<ReturnType<typeof server.start>>;

/** An app whose listener has left many deleted rows, while a transaction that has written stays open. */
async function startBehindDeletedRows(options: object, handle?: (parcel: Parcel) => unknown, rows = DELETED) {
  const app = await server.start([listener('a', options, handle)], store);
  await server.hold('SELECT pg_current_xact_id()');
  await app.publications.pause('a');
  await Promise.all(range(rows).map(() => app.publish(new Parcel('deleted'))));
  await tables.admitted();
  await app.publications.cancel({ listenerId: 'a' });
  await app.publications.resume('a');
  await polls(5);
  return app;
}

/** Reads from the head go by the clock, so a busy machine would have more of them for each event. */
function slowTheClock() {
  const now = performance.now.bind(performance);
  const since = now();
  jest.spyOn(performance, 'now').mockImplementation(() => since + (now() - since) / 20);
}

/** What the store reads for an event while they pass one at a time. */
async function readsForAnEvent({ publish }: App, part?: 'waiting' | 'limits') {
  slowTheClock();
  async function pass(events: number) {
    for (const number of range(events)) {
      calls.length = number;
      await publish(new Parcel(number));
      await until(() => calls.length > number);
    }
    return tables.reads(part);
  }
  const [before, after] = [await pass(6), await pass(100)];
  return { rows: (after.rows - before.rows) / 100, blocks: (after.blocks - before.blocks) / 100 };
}

/** A transaction that nobody follows, so its event is written at once. */
async function writeEarly({ publisher }: App, content: string) {
  const connection = await (await server.connect('postgres.js')).source.reserve();
  await connection`BEGIN`;
  await publisher.publishEvent(new Parcel(content), { transaction: connection });
  return () => connection`COMMIT`.then(() => connection.release());
}

describe('under a held snapshot', () => {
  it.each([
    ['no option', {}],
    ['a key', { key }],
    ['debounce', { debounce: { key, seconds: 0 } }],
    ['a delay', { delaySeconds: () => 0.001 }],
    ['priorities', { priority: () => calls.length % 3 }],
    ['everyInstance', { everyInstance: true }],
  ])('an event for a listener with %s does not pass the deleted rows', async (_, options) => {
    const { rows } = await readsForAnEvent(await startBehindDeletedRows(options));
    expect(rows).toBeLessThan(DELETED / 5);
  });

  it('an event with a priority does not pass their pages of the index', async () => {
    const app = await startBehindDeletedRows({ priority: () => calls.length % 3 }, undefined, 8 * DELETED);
    // They fill over 400, and each event has two claims.
    expect((await readsForAnEvent(app, 'waiting')).blocks).toBeLessThan(250);
  });

  it.each([
    ['globalConcurrency', { globalConcurrency: 10 }],
    ['rateLimit', { rateLimit: { limit: 100_000, perSeconds: 0.01 } }],
  ])('%s does not pass what it has counted before', async (_, options) => {
    const claims = 1000;
    const app = await server.start([listener('a', { ...options, concurrency: 1 })], store);
    await server.hold('SELECT pg_current_xact_id()');
    await Promise.all(range(claims).map(() => app.publish(new Parcel('earlier'))));
    await until(() => calls.length === claims, 100);
    await polls(5);
    expect((await readsForAnEvent(app, 'limits')).rows).toBeLessThan(claims / 10);
  });

  it('an event that commits late is delivered', async () => {
    const app = await startBehindDeletedRows({});
    const commit = await writeEarly(app, 'late');
    await polls(5);
    await app.publish(new Parcel('early'));
    await until(() => calls.length === 1);
    await commit();
    await until(() => calls.length === 2);
    expect(calls).toEqual(['early', 'late']);
  });

  it('an event that commits late goes before a later one of its key', async () => {
    const app = await startBehindDeletedRows({ key });
    const commit = await writeEarly(app, 'second');
    await app.publish(new Parcel('first'));
    await polls(5);
    await commit();
    await app.publish(new Parcel('third'));
    await app.drained();
    expect(calls).toEqual(['first', 'second', 'third']);
  });

  it('an event that commits late holds its key', async () => {
    const slow = gate();
    const handle = ({ content }: Parcel) => (calls.push(content), content === 'second' && slow.passed);
    const app = await startBehindDeletedRows({ key }, handle);
    const commit = await writeEarly(app, 'second');
    await app.publish(new Parcel('first')).then(app.drained);
    await commit();
    await until(() => calls.length === 2);
    await app.publish(new Parcel('third'));
    await tables.admitted();
    const [second, third] = await app.publications.list();
    expect([second.state, third.state, third.blockedBy]).toEqual(['active', 'blocked', second.id]);
    slow.open();
    await app.drained();
    expect(calls).toEqual(['first', 'second', 'third']);
  });

  it('a key keeps its order after a switch to a standby that lags, with no failed statement', async () => {
    const app = await startBehindDeletedRows({ key });
    const switchOver = await tables.copyStore();
    await Promise.all(range(100).map(() => app.publish(new Parcel('lost'))));
    await app.drained();
    await polls(5);
    await switchOver();
    calls.length = 0;
    await Promise.all(range(200).map((number) => app.publish(new Parcel(number))));
    await until(() => calls.length === 200);
    expect(calls).toEqual(range(200));
  });

  it('the events of a late commit on one key cost the same, however many they are', async () => {
    const app = await startBehindDeletedRows({ key });
    async function blocksForEach(count: number) {
      const connection = await (await server.connect('postgres.js')).source.reserve();
      await connection`BEGIN`;
      for (const number of range(count))
        await app.publisher.publishEvent(new Parcel(number), { transaction: connection });
      await app.publish(new Parcel('early')).then(app.drained);
      const before = await tables.reads();
      calls.length = 0;
      await connection`COMMIT`.then(() => connection.release());
      await until(() => calls.length === count, 100);
      expect(calls).toEqual(range(count));
      return ((await tables.reads()).blocks - before.blocks) / count;
    }
    slowTheClock();
    const few = await blocksForEach(150);
    expect(await blocksForEach(1500)).toBeLessThan(2 * few);
  });

  it('priorities keep their order, whether they have been seen before or not', async () => {
    const app = await startBehindDeletedRows({
      priority: ({ content }: Parcel) => Number(content) || 0,
      concurrency: 2,
    });
    for (const seen of [2, 0, -1.5]) await app.publish(new Parcel(seen)).then(app.drained);
    calls.length = 0;
    await app.publications.pause('a');
    for (const priority of [7, 2, 1e300, 0, -1.5, 1, -9, 2, 0.5]) await app.publish(new Parcel(priority));
    await app.publications.resume('a');
    await app.drained();
    expect(calls).toEqual([-9, -1.5, 0, 0.5, 1, 2, 2, 7, 1e300]);
  });

  it('an urgent event passes a backlog', async () => {
    const reached = gate();
    const handle = ({ content }: Parcel) => (calls.push(content), content === 5 && reached.passed);
    const priority = ({ content }: Parcel) => (content === 'urgent' ? -1 : 1);
    const { publish, drained } = await startBehindDeletedRows({ priority, concurrency: 1 }, handle);
    await Promise.all(range(10).map((number) => publish(new Parcel(number))));
    await until(() => calls.includes(5));
    await publish(new Parcel('urgent'));
    reached.open();
    await drained();
    expect(calls).toEqual([0, 1, 2, 3, 4, 5, 'urgent', 6, 7, 8, 9]);
  });
});
