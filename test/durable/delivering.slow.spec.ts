import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { calls, errors, expectErrors, fail, gate, turn, warnings } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useServer } from '../support/durable-server.js';
import { listener, Parcel, quickly, range, scaled, until } from '../support/durable.js';
import { POLL, tablesOf } from '../support/tables.js';

const server = useServer();
const tables = tablesOf(server);
const { start, sql, postgres } = server;
const key = ({ content }) => content[0];
afterEach(() => void jest.restoreAllMocks());

describe('concurrency', () => {
  it('is reached by events that come one by one, is never passed, and each freed slot is filled', async () => {
    const gates = range(40).map(() => gate());
    const handle = ({ content }) => {
      calls.push(content);
      return gates[content].passed;
    };
    const { publish, publications, drained } = await start([listener('a', { concurrency: 32 }, handle)]);
    for (const number of range(40)) {
      await publish(new Parcel(number));
      await until(() => calls.length >= Math.min(number + 1, 32));
    }
    expect(await publications.counts()).toMatchObject({ active: 32, pending: 8 });
    gates[5].open();
    await until(() => calls.length > 32);
    expect(await publications.counts()).toMatchObject({ active: 32, pending: 7 });
    for (const { open } of gates) open();
    await drained();
    expect(calls).toEqual(range(40));
  });

  it('lets quick events pass four that hang, and settles each as it ends', async () => {
    const hanging = gate();
    const handle = ({ content }) => (content < 4 ? hanging.passed : calls.push(content));
    const { publish, publications } = await start([listener('a', true, handle)]);
    await Promise.all(range(24).map((number) => publish(new Parcel(number))));
    await until(async () => (await publications.counts()).active === 4 && calls.length === 20);
    expect(await publications.counts()).toMatchObject({ pending: 0 });
    hanging.open();
  });

  it("does not let one listener's backlog hold up another", async () => {
    const handle = async ({ content }) => {
      calls.push(content);
      if (content === 10) await publish(new Parcel(-1));
    };
    const { publish, multicaster, publications, drained } = await start([
      listener('busy', { concurrency: 1 }, handle),
    ]);
    await publications.pause('busy');
    await Promise.all(range(3000).map((number) => publish(new Parcel(number))));
    multicaster.on(Parcel, () => calls.push('other'), { id: 'other', durable: true });
    await publications.resume('busy');
    await drained();
    expect(calls.filter((call) => call === 'other' || call === 2900)).toEqual(['other', 2900]);
  });
});

describe('keys', () => {
  it('make only the slow one wait', async () => {
    const slow = gate();
    const handle = ({ content }) => (content === 'a1' ? slow.passed : calls.push(content));
    const { publish, drained } = await start([listener('a', { key }, handle)]);
    await Promise.all(['a1', 'a2', 'b1', 'b2', 'b3', 'c1'].map((it) => publish(new Parcel(it))));
    await until(() => calls.length === 4);
    slow.open();
    await drained();
    expect(calls).toEqual(['b1', 'c1', 'b2', 'b3', 'a2']);
  });

  // Counted in index entries and rows, which unlike a rate do not depend on the machine.
  it.each([
    ['has a key of its own', (number: number) => `${number}`],
    ['waits behind a failed key', () => 'failed'],
  ])('cost the same however large a backlog is in which each event %s', async (_, keyOf) => {
    expectErrors(/broken/);
    const BACKLOG = 5000;
    const handle = ({ content }) => (content === 'failed' ? fail('broken') : calls.push(content));
    const providers = [listener('a', { key: ({ content }) => content, retries: 0 }, handle)];
    const first = await start(providers);
    await first.publish(new Parcel('failed')).then(first.drained);
    await first.publications.pause('a');
    await Promise.all(range(BACKLOG).map((number) => first.publish(new Parcel(keyOf(number)))));
    await tables.admitted();
    await first.app.close();
    const before = await tables.reads();

    const { app, publish, publications } = await start(providers);
    await publications.resume('a');
    // Each takes a claim of its own.
    for (const number of range(100)) {
      await publish(new Parcel(`other ${number}`));
      await until(() => calls.includes(`other ${number}`));
    }
    await app.close();
    const rowsForEach = ((await tables.reads()).rows - before.rows) / BACKLOG;
    expect(rowsForEach).toBeGreaterThan(0);
    expect(rowsForEach).toBeLessThan(30);
  });

  it('go on when the delivery that held one is deleted by hand', async () => {
    expectErrors(/broken/);
    const handle = ({ content }) => (content === 'a1' ? fail('broken') : calls.push(content));
    const { publish, publications } = await start([listener('a', { key, retries: 0 }, handle)], quickly);
    await Promise.all(['a1', 'a2'].map((it) => publish(new Parcel(it))));
    await until(async () => (await publications.counts()).failed === 1);
    await tables.deleteDelivery((await publications.failed())[0].id);
    await until(() => calls.length > 0);
    expect(calls).toEqual(['a2']);
  });
});

it('fails only the event that kills its process', async () => {
  expectErrors(/The process ended during this attempt/);
  const web = await start([listener('a', { retries: 2, retryDelaySeconds: 0 })], { workers: false });
  await Promise.all([...range(15), 'poison', ...range(15)].map((it) => web.publish(new Parcel(it))));
  let worker = startChild('poisoned-worker.js', [server.url]);
  let kills = 0;
  const isOver = async () => {
    if (worker.child.exitCode !== null) fail((await worker.exited).output);
    if (worker.child.signalCode) {
      kills++;
      await tables.expireClaims();
      worker = startChild('poisoned-worker.js', [server.url]);
    }
    const { pending, active } = await web.publications.counts();
    return pending + active === 0;
  };
  await until(isOver, 100);
  expect(await web.publications.failed()).toMatchObject([{ event: { content: 'poison' }, attempts: 3 }]);
  expect(kills).toBe(3);
});

describe('when the database is away', () => {
  it('finished events are settled once it is back', async () => {
    expectErrors(/The store of durable events had an error/);
    const finish = gate();
    const handle = () => finish.passed.then(() => calls.push('done'));
    const { publish, publications, drained } = await start([listener('a', { retries: 0 }, handle)]);
    await Promise.all(range(5).map((number) => publish(new Parcel(number))));
    await until(async () => (await publications.counts()).active === 5);
    await postgres.stop();
    finish.open();
    await until(() => errors.length > 0);
    await postgres.start();
    await drained();
    expect([calls.length, await publications.list()]).toEqual([5, []]);
  });

  it('finished events are settled even if another instance has counted them as failed meanwhile', async () => {
    expectErrors(/./);
    const finish = gate();
    const handle = () => finish.passed.then(() => calls.push('done'));
    const providers = [listener('a', { retries: 0 }, handle)];
    const proxy = await server.proxy();
    const { publish } = await start(providers, { connectionString: proxy.url, queryTimeoutSeconds: 3600 });
    const { publications } = await start(providers, { ...quickly, workers: false });
    await Promise.all(range(5).map((number) => publish(new Parcel(number))));
    await until(async () => (await publications.counts()).active === 5);
    proxy.stall('requests');
    finish.open();
    await until(() => tables.expireClaims().then(async () => (await publications.counts()).failed === 5));
    proxy.mend();
    await until(async () => (await publications.list()).length === 0);
    expect(calls).toHaveLength(5);
  });

  it('for over a minute, an instance that starts as it returns gives up no other for dead', async () => {
    expectErrors(/The store of durable events had an error/);
    const proxy = await server.proxy();
    const living = await start([listener('cache', { everyInstance: true })], { connectionString: proxy.url });
    await living.publications.pause('cache');
    await living.publish(new Parcel(1));
    proxy.stall('requests');
    await tables.expireInstances('cache');
    await postgres.stop();
    await postgres.start();
    const { publications } = await start([]);
    await publications.resume('cache');
    proxy.mend();
    await living.drained();
    expect(calls).toEqual([1]);
  });

  it('deliveries whose claim was committed but never arrived cost no attempt', async () => {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to its client below
    const send: any = pg.Client.prototype.query;
    const spy = jest.spyOn(pg.Client.prototype, 'query').mockImplementation(async function (
      this: any,
      ...args: any[]
    ) {
      const result = await send.apply(this, args);
      if (!JSON.stringify(result?.rows ?? []).includes('the content')) return result;
      spy.mockRestore();
      throw new Error('Connection terminated unexpectedly');
    } as any);
    // Only now, since the exchange that start-up begins may be the one that claims the event.
    const { publish, drained } = await start([
      listener('a', { retries: 0 }, (_, { attempt }) => calls.push(attempt)),
    ]);
    await publish(new Parcel('the content'));
    await drained();
    expect([calls, errors]).toEqual([[1], [expect.stringContaining('Connection terminated')]]);
  });
});

it("goes on after an error whose message the database's encoding lacks", async () => {
  expectErrors(/no €/);
  await sql(`CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0`);
  const handle = ({ content }) => (content === 'bad' ? fail('no €') : calls.push(content));
  const connectionString = server.url.replace(/\w+$/, 'latin');
  const { publish, drained, publications } = await start([listener('a', { retries: 0 }, handle)], {
    connectionString,
  });
  for (const content of ['bad', 'good']) await publish(new Parcel(content)).then(drained);
  expect([calls, await publications.failed()]).toMatchObject([['good'], [{ error: 'no ?' }]]);
});

it('aborts the signal of an attempt that was taken over', async () => {
  expectErrors(/./);
  const handle = (_, { attempt, signal }) =>
    attempt === 1 && once(signal, 'abort').then(() => calls.push(signal.reason.message));
  const providers = [listener('a', { retryDelaySeconds: 0 }, handle)];
  const { publish, publications, drained } = await start(providers);
  await publish(new Parcel(1));
  await until(async () => (await publications.counts()).active === 1);
  await start(providers, quickly);
  await until(() => tables.expireClaims().then(() => calls.length > 0));
  await drained();
  expect(calls).toEqual([expect.stringContaining('was taken over')]);
});

it('sends as few statements for 200 idle listeners as for one', async () => {
  const { app } = await start(
    range(200).map((number) => listener(`idle.${number}`)),
    quickly,
  );
  const spy = jest.spyOn(pg.Client.prototype, 'query');
  const polls = () => spy.mock.calls.filter((call) => JSON.stringify(call).includes(POLL)).length;
  await until(() => polls() >= 6);
  expect(spy.mock.calls.length / polls()).toBeLessThanOrEqual(8);
  await app.close();
});

it('sends no statement while it is idle with workers: false and notify: false, so a database may sleep', async () => {
  const { publish } = await start(undefined, { ...scaled(0.01), workers: false, notify: false });
  await publish(new Parcel('before'));
  const spy = jest.spyOn(pg.Client.prototype, 'query');
  // For two minutes of its own time.
  await until(async () => {
    spy.mockClear();
    await sleep(1200);
    return spy.mock.calls.length === 0;
  }, 20);
  await publish(new Parcel('after'));
  await (await start()).drained();
  expect(calls).toEqual(['before', 'after']);
});

describe('at shutdown', () => {
  const options = { shutdownTimeoutMs: 2000 };

  it('a listener is told in time to wind down, and its event is kept at no cost in attempts', async () => {
    const entered = gate();
    const handle = async (_, { signal }) => {
      entered.open();
      await once(signal, 'abort');
      await turn();
      calls.push('wound down');
    };
    const first = await start([listener('a', { retries: 0 }, handle)], {}, { options });
    await first.publish(new Parcel(1));
    await entered.passed;
    await first.app.close();
    expect([calls, warnings, errors]).toEqual([['wound down'], [], []]);
    await (await start([listener('a', true, (_, { attempt }) => calls.push(attempt))])).drained();
    expect(calls).toEqual(['wound down', 1]);
  });

  it('a listener that never looks at its signal is done when it returns', async () => {
    const told = gate();
    const providers = [
      listener('looks', true, (_, { signal }) => once(signal, 'abort').then(() => told.open())),
      listener('does not', true, () => told.passed),
    ];
    const { app, publish, publications } = await start(providers, {}, { options });
    await publish(new Parcel(1));
    await until(async () => (await publications.counts()).active === 2);
    await app.close();
    expect(await server.stored()).toMatchObject([{ listenerId: 'looks', attempts: 0 }]);
  });
});
