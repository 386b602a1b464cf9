import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { RetryLater } from 'nestjs-context-events/durable';
import { withInMemoryStore } from 'nestjs-context-events/testing';
import pg from 'pg';
import { calls, fail, gate } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { block, bootDurable, listener, Parcel, quickly, range, until } from '../support/durable.js';
import { useEmbedded } from '../support/embedded.js';
import { CLAIM, POLL, tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const embedded = useEmbedded();
afterEach(() => void jest.restoreAllMocks());
const key = ({ content }) => content[0];
const HOUR = 3600;

describe.each(['in memory', 'embedded', 'PostgreSQL'])('on the store, %s,', (kind) => {
  async function start(durable: object, handle?: any) {
    const reported: string[] = [];
    const parts = await bootDurable(kind === 'embedded' ? embedded() : { connectionString: server.url }, {
      providers: [listener('a', durable, handle)],
      override: kind === 'in memory' ? withInMemoryStore : undefined,
      options: { errorHandler: (error: any) => reported.push(error.message) },
    });
    return {
      ...parts,
      reported,
      publishAll: (...contents: unknown[]) =>
        Promise.all(contents.map((it) => parts.publish(new Parcel(it)))),
      reaches: (wanted: object) =>
        until(async () => {
          const counts = await parts.publications.counts();
          return Object.entries(wanted).every(([name, count]) => counts[name] === count);
        }),
    };
  }

  it('globalConcurrency is reached and never passed', async () => {
    const finish = gate();
    let running = 0;
    const handle = () => (calls.push(++running), finish.passed.then(() => running--));
    const { publishAll, reaches, drained } = await start({ globalConcurrency: 3 }, handle);
    await publishAll(...range(20));
    await reaches({ active: 3, pending: 17 });
    finish.open();
    await drained();
    expect([calls.length, Math.max(...(calls as number[]))]).toEqual([20, 3]);
  });

  it('rateLimit holds in any period, for retries and keys too, and waiting uses no attempt', async () => {
    const began: number[] = [];
    const handle = ({ content }, { attempt }) => {
      // The others of its claim begin late, and it is their beginning that counts.
      if (began.push(performance.now()) === 1) block(50);
      return content[1] === 0 && attempt === 1 ? fail('once') : calls.push(attempt);
    };
    const durable = { rateLimit: { limit: 4, perSeconds: 0.2 }, key, retryDelaySeconds: 0 };
    const { publishAll, drained } = await start(durable, handle);
    await publishAll(...range(15).map((number) => [`key ${number % 5}`, Math.floor(number / 5)]));
    await drained();
    expect(calls.sort()).toEqual(range(15).map((number) => (number < 10 ? 1 : 2)));
    // A busy machine only widens these gaps. The stores' clocks count whole milliseconds.
    expect(Math.min(...began.slice(4).map((time, index) => time - began[index]))).toBeGreaterThan(199);
  });

  it('debounce delivers the last of 200 changes, and one that comes during that attempt after it', async () => {
    const finish = gate();
    const handle = ({ content }) => (calls.push(content), finish.passed);
    const { publishAll, publications, reaches, drained } = await start(
      { debounce: { key, seconds: HOUR } },
      handle,
    );
    await publishAll(...range(200).map((number) => `x${number}`), 'y0');
    await reaches({ pending: 2, delayed: 2, oldestPendingSeconds: 0 });
    await publications.runNow({ listenerId: 'a' });
    await until(() => calls.length === 2);
    await publishAll('x200', 'x201');
    await reaches({ active: 2, blocked: 1, pending: 1 });
    finish.open();
    await reaches({ active: 0, delayed: 1 });
    await publications.runNow({ listenerId: 'a' });
    await drained();
    expect(calls.sort()).toEqual(['x199', 'x201', 'y0']);
  });

  it('debounce makes an event due seconds after the last, or maxSeconds after the first', async () => {
    const { publishAll, publications } = await start({
      debounce: { key, seconds: HOUR, maxSeconds: HOUR + 0.2 },
    });
    const dueAfter = async (content: string) => {
      const [before] = await publications.list();
      await publishAll(content);
      const look = async () => {
        const [only, ...others] = await publications.list();
        return others.length === 0 && only.id !== before?.id && only.dueAt ? only : undefined;
      };
      const { dueAt, publishedAt } = (await until(look))!;
      return { due: dueAt!.getTime(), published: publishedAt.getTime(), seen: Date.now() };
    };
    // The store may read its clock a moment after the publish, and before the test has seen the delivery.
    const first = await dueAfter('x1');
    expect(first.due).toBeGreaterThanOrEqual(first.published + HOUR * 1000 - 1);
    expect(first.due).toBeLessThanOrEqual(first.seen + HOUR * 1000 + 1);
    await until(() => Date.now() > first.seen + 300);
    expect(Math.abs((await dueAfter('x2')).due - first.due - 200)).toBeLessThanOrEqual(
      first.seen - first.published + 1,
    );
  });

  it('debounce lets no failed event hold up the next of its key', async () => {
    const finish = gate();
    const handle = ({ content }) =>
      content === 'x3'
        ? calls.push(content)
        : (content === 'x2' ? finish.passed : Promise.resolve()).then(() => fail(content));
    const { publishAll, reaches, reported } = await start(
      { debounce: { key, seconds: 0.01 }, retries: 0 },
      handle,
    );
    await publishAll('x1');
    await reaches({ failed: 1 });
    await publishAll('x2');
    await reaches({ failed: 0, active: 1 });
    await publishAll('x3');
    await reaches({ blocked: 1 });
    finish.open();
    await reaches({ pending: 0, active: 0, failed: 0 });
    expect([calls, reported]).toEqual([['x3'], ['x1', 'x2']]);
  });

  it('debounce gives a replacement the place of a delivery that is due, so a backlog does not starve its key', async () => {
    const { publishAll, publications, reaches, drained } = await start({
      debounce: { key, seconds: 0.01, maxSeconds: 0.02 },
      concurrency: 1,
    });
    await publications.pause('a');
    await publishAll('x1');
    await reaches({ pending: 1, delayed: 0 });
    // Past maxSeconds.
    await sleep(30);
    await publishAll('y1', 'z1');
    await reaches({ pending: 3, delayed: 0 });
    await sleep(30);
    await publishAll('x2');
    await reaches({ pending: 3, delayed: 0 });
    await publications.resume('a').then(drained);
    expect(calls).toEqual(['x2', 'y1', 'z1']);
  });

  it.each(['during', 'after'])(
    'debounce replaces an event with a newer one that comes %s an attempt that ends in RetryLater',
    async (when) => {
      const finish = gate();
      const handle = ({ content }) =>
        content === 'x1' ? finish.passed.then(() => fail(new RetryLater(HOUR))) : calls.push(content);
      const { publishAll, reaches, drained } = await start({ debounce: { key, seconds: 0.01 } }, handle);
      await publishAll('x1');
      await reaches({ active: 1 });
      if (when === 'during') await publishAll('x2').then(() => reaches({ blocked: 1 }));
      finish.open();
      if (when === 'after') await reaches({ active: 0, delayed: 1 }).then(() => publishAll('x2'));
      await drained();
      expect(calls).toEqual(['x2']);
    },
  );

  it('RetryLater uses no attempt, is not reported, and keeps the place in the key', async () => {
    const waits = [0.05, -1, HOUR];
    const handle = ({ content }, { attempt }) =>
      content === 'x1' && waits.length > 0
        ? fail(new RetryLater(waits.shift()!))
        : calls.push(`${content} ${attempt}`);
    const { publishAll, publications, reaches, reported, drained } = await start({ key, retries: 0 }, handle);
    await publishAll('x1', 'x2', 'y1');
    await until(() => waits.length === 0);
    await reaches({ pending: 2, delayed: 1, blocked: 1 });
    expect(await publications.runNow({ state: 'delayed' })).toBe(1);
    await drained();
    expect([calls, reported]).toEqual([['y1 1', 'x1 1', 'x2 1'], []]);
  });
});

it('an event that the filters refuse replaces no debounced one, though its publisher lacks the listener', async () => {
  const worker = await server.start([]);
  worker.multicaster.on(Parcel, ({ content }) => calls.push(content), {
    id: 'a',
    durable: { debounce: { key, seconds: 0.1 } },
    condition: ({ content }) => content !== 'x refused',
  });
  await server.subscribed('a');
  const { publish, drained } = await server.start([]);
  await Promise.all(['x first', 'x last', 'x refused'].map((content) => publish(new Parcel(content))));
  await drained();
  expect(calls).toEqual(['x last']);
});

describe.each([
  ['is up', true],
  ['starts later', false],
])(
  'of overlapping transactions with one debounce key, the later write wins if the worker %s:',
  (_, workers) => {
    const providers = [listener('a', { debounce: { key, seconds: HOUR } })];

    async function winner(overlap: (parts: any) => Promise<unknown>, options = {}) {
      const parts = await server.start(providers, { workers }, { options });
      const publishOther = async () => {
        await parts.transactions.run(open, () => parts.publish(new Parcel('x commits first')));
        if (workers) await tables.admitted();
      };
      const { open } = await server.connect();
      await overlap({ ...parts, open, publishOther });
      const { publications, drained } = await server.start(providers);
      await until(async () => (await publications.counts()).pending === 1);
      await publications.runNow({ listenerId: 'a' }).then(drained);
      return calls;
    }

    it('a transaction that is followed writes at its commit', async () => {
      const overlap = ({ transactions, open, publish, publishOther }) =>
        transactions.run(open, () => publish(new Parcel('x commits last')).then(publishOther));
      expect(await winner(overlap)).toEqual(['x commits last']);
    });

    it('one that is named and not followed writes at its publish', async () => {
      const overlap = ({ open, publisher, publishOther }) =>
        open((transaction) =>
          publisher.publishEvent(new Parcel('x commits last'), { transaction }).then(publishOther),
        );
      expect(await winner(overlap, { follow: [] })).toEqual(['x commits first']);
    });
  },
);

it('a deploy that shortens the period of a rateLimit is not held to the old one', async () => {
  const old = await server.start([listener('a', { rateLimit: { limit: 3, perSeconds: HOUR } })]);
  await Promise.all(range(9).map((number) => old.publish(new Parcel(number))));
  await until(() => calls.length === 3);
  await old.app.close();
  await (await server.start([listener('a', { rateLimit: { limit: 3, perSeconds: 0.1 } })])).drained();
  expect(calls).toEqual(range(9));
});

it.each(['agree', 'differ'])(
  'globalConcurrency counts old attempts and new, where clocks %s',
  async (clocks) => {
    const finish = gate();
    const handle = ({ content }) => (calls.push(content), content !== 'quick' && finish.passed);
    const { publish, drained } = await server.start([listener('a', { globalConcurrency: 3 }, handle)]);
    await publish(new Parcel('quick')).then(drained);
    if (clocks === 'differ') await tables.raiseClaimFloors();
    for (const number of range(4)) {
      await publish(new Parcel(number));
      // Long enough for the listener's floor to rise past the claim.
      await sleep(300);
    }
    await until(() => calls.length >= 4);
    expect(calls).toEqual(['quick', 0, 1, 2]);
    finish.open();
    await drained();
    expect(calls).toHaveLength(5);
  },
);

it('a listener that is paused or at a limit sends no more statements than an idle one', async () => {
  const finish = gate();
  const { publish, publications } = await server.start(
    [
      listener('paused'),
      listener('rate', { rateLimit: { limit: 1, perSeconds: HOUR } }),
      listener('global', { globalConcurrency: 1 }, () => finish.passed),
    ],
    quickly,
  );
  await publications.pause('paused');
  await Promise.all(range(10).map((number) => publish(new Parcel(number))));
  await until(async () => (await publications.counts()).pending === 28);
  const spy = jest.spyOn(pg.Client.prototype, 'query');
  const sent = (name: string) => spy.mock.calls.filter((call) => JSON.stringify(call).includes(name)).length;
  await until(() => sent(POLL) >= 2);
  spy.mockClear();
  await until(() => sent(POLL) >= 3);
  expect(sent(CLAIM)).toBe(0);
  finish.open();
});

it.each<[object, RegExp]>([
  [{ key, debounce: { key, seconds: 1 } }, /^a: .*Remove "key" or "debounce"/],
  [{ delaySeconds: 1, debounce: { key, seconds: 1 } }, /^a: .*Remove "delaySeconds" or "debounce"/],
  [{ debounce: { seconds: 1 } }, /^a, "debounce": "key" must be a function/],
  [{ debounce: { key, seconds: 2, maxSeconds: 1 } }, /^a, "debounce": "maxSeconds" is less than "seconds"/],
  [{ rateLimit: { limit: 10 } }, /^a, "rateLimit": "perSeconds" must be a number/],
  [{ rateLimit: { limit: 0.5, perSeconds: 1 } }, /^a, "rateLimit": "limit" must be a whole number/],
  [{ rateLimit: { max: 1, duration: 1 } }, /^a, "rateLimit": unknown option "max"/],
  [{ globalConcurrency: 0 }, /"globalConcurrency" must be a whole number/],
])('start-up refuses %j', async (durable, message) => {
  const setup = { providers: [listener('a', durable)], override: withInMemoryStore };
  await expect(bootDurable({}, setup)).rejects.toThrow(message);
});

it('RetryLater refuses what is no number of seconds', () => {
  expect(() => new RetryLater(NaN)).toThrow(/"seconds" must be a number/);
});
