// Trouble stays where it began.
import { AsyncLocalStorage } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { calls, errors, expectErrors, fail, gate } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel, quickly, range, until } from '../support/durable.js';
import { CLAIM, HEARTBEAT, tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const { start, sql } = server;
const key = ({ content }) => content[0];
const sorted = () => [...calls].sort();
const storedIds = async () => (await server.stored()).map(({ id }) => id);
const recording = (id: string, durable: any = true) =>
  listener(id, durable, ({ content }) => calls.push(`${id} ${content}`));
const quietly = { options: { errorHandler() {} } };
afterEach(() => void jest.restoreAllMocks());

it('an instance that freezes in the middle of an exchange holds no lock, and the others go on', async () => {
  const handle = ({ content }) => calls.push(content.number);
  const providers = [
    listener('a', { key: ({ content }) => `${content.number}`, retryDelaySeconds: 0 }, handle),
  ];
  const web = await start(providers, { workers: false });
  for (const number of range(45)) await web.publish(new Parcel({ number, text: 'x'.repeat(1_000_000) }));
  await tables.admitted();
  const proxy = await server.proxy();
  proxy.stallAnswersAt(CLAIM);
  const starting = start(providers, { connectionString: proxy.url, queryTimeoutSeconds: 3600 });
  const inHand = await until(async () => (await web.publications.counts()).active);
  expect(
    await sql(
      `SELECT FROM pg_locks JOIN pg_database d ON d.oid = database WHERE locktype = 'advisory' AND datname = current_database() AND pid NOT IN (SELECT pid FROM pg_stat_activity WHERE state = 'active' AND wait_event IS DISTINCT FROM 'ClientWrite')`,
    ),
  ).toEqual([]);
  await start(providers);
  await until(() => calls.length === 45 - inHand);
  proxy.mend();
  await starting;
  await web.drained();
  expect(new Set(calls).size).toBe(45);
});

describe("somebody's open transaction", () => {
  it('that has locked a waiting delivery makes only that event wait, with those behind it in its key', async () => {
    const { publish, publications, drained } = await start([recording('a', { key })]);
    await publications.pause('a');
    for (const content of ['x1', 'x2', 'y1', 'y2', 'z1', 'z2']) await publish(new Parcel(content));
    await tables.admitted();
    const [x1, , , y2] = await storedIds();
    const release = await tables.lockDeliveries([x1, y2]);
    await publications.resume('a');
    await until(() => calls.includes('a z2'));
    expect(sorted()).toEqual(['a y1', 'a z1', 'a z2']);
    await release();
    await drained();
    expect(calls.slice(3).filter((call) => call !== 'a y2')).toEqual(['a x1', 'a x2']);
    expect(calls).toHaveLength(6);
  });

  it.each(['completes', 'fails'])(
    'that has locked a delivery in hand which then %s makes only that event wait',
    async (end) => {
      expectErrors(/broken/);
      const finish = gate();
      const handle = ({ content }) =>
        content === 'locked'
          ? finish.passed.then(() => end === 'fails' && fail('broken'))
          : calls.push(content);
      const { publish, publications, drained } = await start([
        listener('a', { concurrency: 1, retries: 0 }, handle),
      ]);
      await publish(new Parcel('locked'));
      await until(async () => (await publications.counts()).active === 1);
      const release = await tables.lockDeliveries(await storedIds());
      finish.open();
      await publish(new Parcel('next'));
      await until(async () => calls.length === 1 && (await publications.counts()).active === 1);
      await release();
      await drained();
      expect([calls, (await publications.counts()).failed]).toEqual([['next'], end === 'fails' ? 1 : 0]);
    },
  );

  it('that has locked a delivery that no worker has seen makes only that event wait', async () => {
    await (await start([recording('a')])).app.close();
    const web = await start([]);
    for (const content of [1, 2]) await web.publish(new Parcel(content));
    const release = await tables.lockDeliveries((await storedIds()).slice(0, 1));
    await start([recording('a')]);
    await until(() => calls.length > 0);
    await release();
    await web.drained();
    expect(calls).toEqual(['a 2', 'a 1']);
  });

  it("that holds a listener's lock holds up that listener alone, and the log names it", async () => {
    const { publish, drained } = await start([recording('a', { key: () => 'k' }), recording('b')]);
    const release = await tables.lockListener('a');
    for (const content of [1, 2]) await publish(new Parcel(content));
    await until(() => calls.length === 2 && errors.length > 0);
    expect([sorted(), errors]).toEqual([
      ['b 1', 'b 2'],
      [expect.stringMatching(/events of a, .*lock.*pg_stat_activity/)],
    ]);
    await release();
    await drained();
    expect(calls.slice(2)).toEqual(['a 1', 'a 2']);
  });

  it('that has locked every delivery makes neither a heartbeat nor a completion wait, so the two cannot deadlock', async () => {
    const finish = gate();
    const { publish, publications, drained } = await start(
      [listener('a', true, () => finish.passed)],
      quickly,
    );
    await Promise.all(range(10).map((number) => publish(new Parcel(number))));
    await until(async () => (await publications.counts()).active === 10);
    const release = await tables.lockDeliveries(await storedIds());
    const spy = jest.spyOn(pg.Client.prototype, 'query');
    finish.open();
    const answerTo = (name: string) =>
      until(
        () =>
          spy.mock.results[spy.mock.calls.findIndex((call) => JSON.stringify(call).includes(name))]?.value,
      );
    expect(JSON.stringify(await answerTo(HEARTBEAT))).toContain('kept');
    // The answer names those that it has passed by.
    const [oldest] = await storedIds();
    expect(JSON.stringify(await answerTo(oldest))).toContain(oldest);
    await release();
    await drained();
  });
});

it('a listener id works up to the length that an index takes, and past it is refused by name', async () => {
  const id = randomBytes(1200).toString('hex');
  const { publisher, drained } = await start([listener(id, { key: () => 'k', everyInstance: true })]);
  await publisher.publishEvent(new Parcel(1), { idempotencyKey: 'once' });
  await drained();
  expect(calls).toEqual([1]);
  await expect(start([listener(`${id}x`)])).rejects.toThrow(`${id.slice(0, 60)}…: this id is too long`);
});

it('a claim is bounded in bytes, and 16 listeners with 4 events of 1 MB each get them all', async () => {
  const providers = range(16).map((id) =>
    listener(`l${id}`, true, ({ content }) => calls.push(content.length)),
  );
  const web = await start(providers, { workers: false });
  const text = 'x'.repeat(1_000_000);
  for (let count = 0; count < 4; count++) await web.publish(new Parcel(text));
  let largest = 0;
  const { parse } = JSON;
  JSON.parse = (json, ...rest) => ((largest = Math.max(largest, json.length ?? 0)), parse(json, ...rest));
  try {
    await start(providers);
    await server.drained();
  } finally {
    JSON.parse = parse;
  }
  expect(calls).toEqual(range(64).map(() => text.length));
  expect(largest).toBeLessThan(20_000_000);
});

it('1,000 failures whose messages differ take as few statements as with one message', async () => {
  const finish = gate();
  const handle = ({ content }) => {
    calls.push(content);
    return finish.passed.then(() => fail(`order ${content} is broken`));
  };
  const { publish, publications } = await start(
    [listener('a', { retries: 0, concurrency: 1000 }, handle)],
    {},
    quietly,
  );
  await Promise.all(range(1000).map((number) => publish(new Parcel(number))));
  await until(() => calls.length === 1000);
  const spy = jest.spyOn(pg.Client.prototype, 'query');
  finish.open();
  await until(async () => (await publications.counts()).failed === 1000);
  expect(spy.mock.calls.filter((call) => JSON.stringify(call).includes('is broken'))).toHaveLength(1);
});

it("a propagator's restore that never settles times out like any attempt, and other keys go on", async () => {
  const tenant = new AsyncLocalStorage<string>();
  const restore = (captured, run) => (captured === 'stuck' ? gate().passed : run());
  const store = { propagators: [{ name: 'tenant', capture: () => tenant.getStore(), restore }] };
  const { publications } = await start([listener('a', { key, timeoutSeconds: 1, retries: 0 })], store);
  const web = await start([], store);
  await tenant.run('stuck', () => web.publish(new Parcel('x1')));
  await web.publish(new Parcel('y1'));
  await until(async () => (await publications.counts()).failed === 1);
  expect([calls, errors]).toEqual([['y1'], [expect.stringContaining('which is timeoutSeconds')]]);
});

it('the listeners of an instance that has died are taken over together', async () => {
  const finish = gate();
  const providers = range(30).map((id) =>
    listener(`l${id}`, { retryDelaySeconds: 3600 }, () => finish.passed),
  );
  const proxy = await server.proxy();
  const dying = await start(providers, { connectionString: proxy.url, queryTimeoutSeconds: 3600 }, quietly);
  await dying.publish(new Parcel(1));
  await until(async () => (await dying.publications.counts()).active === 30);
  proxy.stall('requests');
  const { publications } = await start(providers, quickly, quietly);
  const retrying = await until(() =>
    tables.expireClaims().then(async () => (await publications.counts()).retrying),
  );
  proxy.mend();
  finish.open();
  expect(retrying).toBe(30);
});

it('an instance that loses the database aborts its signals before another takes their events over', async () => {
  expectErrors(/did not answer|timeout|about to be taken over|The process ended during this attempt/);
  const proxy = await server.proxy();
  const stopping = (_, { signal }) => once(signal, 'abort').then(() => calls.push('aborted'));
  const durable = { retryDelaySeconds: 0 };
  const first = await start([listener('a', durable, stopping)], { ...quickly, connectionString: proxy.url });
  await first.publish(new Parcel(1));
  await until(async () => (await first.publications.counts()).active === 1);
  proxy.stall('requests');
  await start([listener('a', durable, () => calls.push('taken over'))], quickly);
  await until(() => calls.length === 2);
  proxy.mend();
  expect(calls).toEqual(['aborted', 'taken over']);
});

describe('a deploy that', () => {
  it('makes a listener everyInstance delivers its backlog', async () => {
    const old = await start([listener('a', { key })], { workers: false });
    for (const content of ['x1', 'x2']) await old.publish(new Parcel(content));
    await old.app.close();
    await (await start([listener('a', { key, everyInstance: true })])).drained();
    expect(calls).toEqual(['x1', 'x2']);
  });

  it("takes everyInstance away delivers the old instances' backlog, once", async () => {
    const providers = [listener('a', { key, everyInstance: true })];
    const old = [await start(providers), await start(providers)];
    await old[0].publications.pause('a');
    for (const content of ['x1', 'x2']) await old[0].publish(new Parcel(content));
    await tables.admitted();
    const next = await start([listener('a', { key })]);
    for (const { app } of old) await app.close();
    await next.publications.resume('a');
    await next.drained();
    expect(calls).toEqual(['x1', 'x2']);
  });
});

it('an event that the filters refuse does not use up its idempotency key, whoever publishes it', async () => {
  const worker = await start([]);
  worker.multicaster.on(Parcel, ({ content }) => calls.push(content), {
    id: 'a',
    durable: true,
    condition: ({ content }) => content !== 'refused',
  });
  await server.subscribed('a');
  const { publisher, drained } = await start([]);
  for (const content of ['refused', 'wanted', 'repeat'])
    await publisher.publishEvent(new Parcel(content), { idempotencyKey: 'k' });
  await drained();
  expect(calls).toEqual(['wanted']);
});

it("a key keeps its order when the database's clock steps back", async () => {
  const providers = [listener('a', { key })];
  const first = await start(providers, { workers: false });
  await first.publish(new Parcel('x1'));
  await first.app.close();
  const web = await start([]);
  await web.publish(new Parcel('x2'));
  // What is stored is now from an hour ahead.
  await tables.ageDeliveries('-1 hour');
  await web.publish(new Parcel('x3'));
  await (await start(providers)).drained();
  expect(calls).toEqual(['x1', 'x2', 'x3']);
});

it('a shared body stays for as long as one of its events does', async () => {
  expectErrors(/broken/);
  const content = randomBytes(10_000).toString('hex');
  const providers = [listener('a'), listener('b', { retries: 0 }, () => fail('broken'))];
  const { publish, publications, drained } = await start(providers);
  const bodiesAfterSweep = () => start([]).then(() => tables.bodies());
  await publish(new Parcel(content));
  await drained();
  expect(await bodiesAfterSweep()).toHaveLength(1);
  expect([calls, await publications.failed()]).toMatchObject([[content], [{ event: { content } }]]);
  await publications.discard({ listenerId: 'b' });
  expect(await bodiesAfterSweep()).toEqual([]);
});

it("the error handler runs in the failed event's restored context, also after a timeout", async () => {
  const tenant = new AsyncLocalStorage<string>();
  const propagators = [
    { name: 'tenant', capture: () => tenant.getStore(), restore: (it, run) => tenant.run(it, run) },
  ];
  const reported = gate();
  const handle = ({ content }) =>
    content === 'hangs' ? reported.passed.then(() => fail('late')) : fail('broken');
  const options = {
    errorHandler: (_, { delivery }: any) => (
      calls.push(tenant.getStore()),
      delivery.isRunning && reported.open()
    ),
  };
  const providers = [listener('a', { retries: 0, timeoutSeconds: 1 }, handle)];
  const { publish, drained } = await start(providers, { propagators }, { options });
  for (const content of ['fails', 'hangs'])
    await tenant.run(`of ${content}`, () => publish(new Parcel(content)));
  await drained();
  expect(calls).toEqual(['of fails', 'of hangs', 'of hangs']);
});
