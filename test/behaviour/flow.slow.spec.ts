// Limits, debouncing and RetryLater.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { OnApplicationEvent } from 'nestjs-context-events';
import { RetryLater } from 'nestjs-context-events/durable';
import { calls, fail, gate } from '../support/app.js';
import { block, listener, Parcel, range, until } from '../support/durable.js';
import { shortestPeriod } from './overlap.js';
import { KINDS, LASTING_KINDS, SERVER, useStores } from './stores.js';

const { placeOf, start: startOn } = useStores();
const key = ({ content }) => content[0];
const HOUR = 3600;

describe.each(KINDS)('on the store, %s,', (kind) => {
  async function start(durable: object, handle?: any) {
    const reported: string[] = [];
    const options = { errorHandler: (error: any) => reported.push(error.message) };
    const parts = await startOn(kind, [listener('a', durable, handle)], {}, { options });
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
    expect(shortestPeriod(began, 4)).toBeGreaterThan(199);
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
      const published = Date.now();
      await publishAll(content);
      const look = async () => {
        const [only, ...others] = await publications.list();
        return others.length === 0 && only.id !== before?.id && only.dueAt ? only : undefined;
      };
      const { dueAt } = (await until(look))!;
      return { due: dueAt!.getTime(), published, seen: Date.now() };
    };
    // The store may read its clock a moment after the publish, and before the test has seen the delivery.
    const first = await dueAfter('x1');
    expect(first.due).toBeGreaterThanOrEqual(first.published + HOUR * 1000 - 2);
    expect(first.due).toBeLessThanOrEqual(first.seen + HOUR * 1000 + 1);
    await until(() => Date.now() > first.seen + 300);
    expect(Math.abs((await dueAfter('x2')).due - first.due - 200)).toBeLessThanOrEqual(
      first.seen - first.published + 2,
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
  class Filtering {
    @OnApplicationEvent(Parcel, {
      id: 'a',
      durable: { debounce: { key, seconds: 0.1 } },
      condition: ({ content }) => content !== 'x refused',
    })
    hear({ content }: Parcel) {
      calls.push(content);
    }
  }
  await startOn(SERVER, [Filtering]);
  const { publish, drained } = await startOn(SERVER, []);
  await Promise.all(['x first', 'x last', 'x refused'].map((content) => publish(new Parcel(content))));
  await drained();
  expect(calls).toEqual(['x last']);
});

it('a deploy that shortens the period of a rateLimit is not held to the old one', async () => {
  const old = await startOn(SERVER, [listener('a', { rateLimit: { limit: 3, perSeconds: HOUR } })]);
  await Promise.all(range(9).map((number) => old.publish(new Parcel(number))));
  await until(() => calls.length === 3);
  await old.app.close();
  await (await startOn(SERVER, [listener('a', { rateLimit: { limit: 3, perSeconds: 0.1 } })])).drained();
  expect(calls).toEqual(range(9));
});

it('globalConcurrency counts the attempts of earlier claims', async () => {
  const finish = gate();
  const handle = ({ content }) => (calls.push(content), content !== 'quick' && finish.passed);
  const { publish, publications, drained } = await startOn(SERVER, [
    listener('a', { globalConcurrency: 3 }, handle),
  ]);
  await publish(new Parcel('quick')).then(drained);
  for (const number of range(3))
    await publish(new Parcel(number)).then(() => until(() => calls.includes(number)));
  await publish(new Parcel(3));
  // A busy machine can only hide a mistake here.
  await sleep(500);
  expect([calls, await publications.counts()]).toMatchObject([['quick', 0, 1, 2], { active: 3, pending: 1 }]);
  finish.open();
  await drained();
  expect(calls).toHaveLength(5);
});

it.each(LASTING_KINDS)(
  '%s, 3,000 events of one debounce key that come while the worker is down are one delivery',
  async (kind) => {
    const providers = [listener('a', { debounce: { key, seconds: 0 } })];
    const place = placeOf(kind);
    const { app, publish } = await startOn(kind, providers, { ...place, workers: false });
    await Promise.all(range(3000).map((number) => publish(new Parcel(`x${number}`))));
    await app.close();
    await (await startOn(kind, providers, place)).drained();
    expect(calls).toEqual(['x2999']);
  },
);

it('RetryLater refuses what is no number of seconds', () => {
  expect(() => new RetryLater(NaN)).toThrow(/"seconds" must be a number/);
});
