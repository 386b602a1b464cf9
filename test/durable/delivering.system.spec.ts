import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { calls, errors, expectErrors, fail, gate, warnings } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useServer } from '../support/durable-server.js';
import { listener, range, Parcel, until } from '../support/durable.js';

const server = useServer();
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
    const { publish, multicaster, drained } = await start([listener('busy', { concurrency: 2 })]);
    await server.pause();
    await Promise.all(range(1000).map((number) => publish(new Parcel(number))));
    multicaster.on(Parcel, () => calls.push('other'), { id: 'other', durable: true });
    await server.resume();
    await until(() => calls.length > 0);
    await publish(new Parcel(-1));
    await drained();
    expect(calls.filter((call) => call === 'other' || call === 900)).toEqual(['other', 900]);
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
  ])(
    'cost the same however large a backlog is in which each event %s',
    async (_, keyOf) => {
      expectErrors(/broken/);
      const handle = ({ content }) => (content === 'failed' ? fail('broken') : calls.push(content));
      const { publish, publications } = await start([
        listener('a', { key: ({ content }) => content, retries: 0 }, handle),
      ]);
      const ready = `SELECT count(*)::int AS count FROM nestjs_events.job WHERE state = 'created' AND priority = 0`;
      await publish(new Parcel('failed'));
      await until(async () => (await publications.counts()).failed === 1);
      if (keyOf(0) !== 'failed') await server.pause();
      await Promise.all(range(5000).map((number) => publish(new Parcel(keyOf(number)))));
      await until(async () => (await sql('SELECT FROM nestjs_events.durable_outbox LIMIT 1')).length === 0);
      if (keyOf(0) === 'failed') await until(async () => (await sql(ready))[0].count === 0);
      await sql('VACUUM nestjs_events.job');

      const client = new pg.Client(server.url);
      await client.connect();
      await client.query('BEGIN; UPDATE nestjs_events.queue SET paused_on = NULL');
      const request = { listener: 'a', freeSlots: 32, queues: ['keyed/a'], skippedIds: '{}' };
      const claim = await client.query(`SELECT nestjs_events.durable_exchange($1)::json AS answers`, [
        { format: 3, receipt: '', takesCrashed: true, requests: [request] },
      ]);
      const { rows } = await client.query(`SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int AS read
      FROM pg_class WHERE relnamespace = 'nestjs_events'::regnamespace`);
      await client.end();
      expect(claim.rows[0].answers[0].claims[0].jobs).toHaveLength(keyOf(0) === 'failed' ? 0 : 32);
      expect(rows[0].read).toBeGreaterThan(0);
      expect(rows[0].read).toBeLessThan(300);
    },
    120_000,
  );

  it('go on when the job that held one is deleted by hand', async () => {
    expectErrors(/broken/);
    const handle = ({ content }) => (content === 'a1' ? fail('broken') : calls.push(content));
    const { publish, publications } = await start([listener('a', { key, retries: 0 }, handle)]);
    await Promise.all(['a1', 'a2'].map((it) => publish(new Parcel(it))));
    await until(async () => (await publications.counts()).failed === 1);
    await sql(`DELETE FROM nestjs_events.job WHERE state = 'failed'`);
    await until(() => calls.length > 0);
    expect(calls).toEqual(['a2']);
  });
});

it('fails only the event that kills its process', async () => {
  const web = await start([listener('a', { retries: 2, retryDelaySeconds: 0 })], { workers: false });
  await Promise.all([...range(15), 'poison', ...range(15)].map((it) => web.publish(new Parcel(it))));
  let worker = startChild('poisoned-worker.js', [server.url]);
  let kills = 0;
  const isOver = async () => {
    if (worker.child.exitCode !== null) fail((await worker.exited).output);
    if (worker.child.signalCode) {
      kills++;
      await server.loseHeartbeats();
      worker = startChild('poisoned-worker.js', [server.url]);
    }
    const { pending, active } = await web.publications.counts();
    return pending + active === 0;
  };
  await until(isOver, 120);
  expect(await web.publications.failed()).toMatchObject([{ event: { content: 'poison' }, attempts: 3 }]);
  expect(kills).toBe(3);
}, 180_000);

describe('when the database is away', () => {
  it.each(['a moment', 'longer than a heartbeat lasts'])(
    'for %s, finished events are settled once it is back',
    async (time) => {
      expectErrors(/The store of durable events had an error/);
      const finish = gate();
      const handle = () => finish.passed.then(() => calls.push('done'));
      const { publish, publications, drained } = await start([listener('a', { retries: 0 }, handle)]);
      await Promise.all(range(5).map((number) => publish(new Parcel(number))));
      await until(async () => (await publications.counts()).active === 5);
      // As another instance's supervision leaves them.
      if (time !== 'a moment')
        await sql(`UPDATE nestjs_events.job SET state = 'failed', completed_on = now()`);
      await postgres.stop();
      finish.open();
      await until(() => errors.length > 0);
      await postgres.start();
      await drained();
      await until(async () => (await publications.counts()).failed === 0);
      expect([calls.length, await server.stored()]).toEqual([5, []]);
    },
    60_000,
  );

  it('jobs whose claim was committed but never arrived cost no attempt', async () => {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- applied to its client below
    const send: any = pg.Client.prototype.query;
    const spy = jest.spyOn(pg.Client.prototype, 'query').mockImplementation(async function (
      this: any,
      ...args: any[]
    ) {
      const result = await send.apply(this, args);
      if (!result?.rows?.[0]?.p_value?.includes('test.parcel')) return result;
      spy.mockRestore();
      throw new Error('Connection terminated unexpectedly');
    } as any);
    // Only now, since the exchange that start-up begins may be the one that claims the event.
    const { publish, drained } = await start([
      listener('a', { retries: 0 }, (_, { attempt }) => calls.push(attempt)),
    ]);
    await publish(new Parcel(1));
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
  expectErrors(/was taken over/);
  const handle = (_, { attempt, signal }) =>
    attempt === 1 && once(signal, 'abort').then(() => calls.push(signal.reason.message));
  const { publish, publications, drained } = await start([listener('a', true, handle)]);
  await publish(new Parcel(1));
  await until(async () => (await publications.counts()).active === 1);
  await sql(`UPDATE nestjs_events.job SET state = 'retry', start_after = now() + interval '6 seconds'`);
  await drained();
  expect(calls).toEqual([expect.stringContaining('taken over')]);
});

it('sends as few statements for 200 idle listeners as for one', async () => {
  const { app } = await start(range(200).map((number) => listener(`idle.${number}`)));
  const spy = jest.spyOn(pg.Client.prototype, 'query');
  const polls = () => spy.mock.calls.filter((call) => JSON.stringify(call).includes('durable_due')).length;
  await until(() => polls() === 6);
  // A poll comes once a second at the most.
  expect(spy.mock.calls.length).toBeLessThanOrEqual(50);
  await app.close();
});

describe('at shutdown', () => {
  const options = { shutdownTimeoutMs: 2000 };

  it('a listener is told in time to wind down, and its event is kept at no cost in attempts', async () => {
    const entered = gate();
    const handle = async (_, { signal }) => {
      entered.open();
      await once(signal, 'abort');
      await sleep(10);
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
    expect((await server.stored()).map(({ state }) => state)).toEqual(['created']);
  });
});
