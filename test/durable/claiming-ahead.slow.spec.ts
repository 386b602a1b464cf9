// In a backlog of short attempts, a worker claims more deliveries than it has free slots.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, jest } from '@jest/globals';
import { calls, gate } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel, quickly, range, until } from '../support/durable.js';
import { tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const BACKLOG = 4000;
const SLOTS = 32;
const quietly = { options: { errorHandler() {} } };

async function storeBacklog(options: object = {}) {
  const web = await server.start([listener('a', options)], { workers: false });
  await Promise.all(range(BACKLOG).map((number) => web.publish(new Parcel(number))));
  return web;
}

it('what is claimed ahead goes back unused when the attempts turn out long, and another instance gets it', async () => {
  const { publications, drained } = await storeBacklog();
  const finish = gate();
  const attempts = new Set<number>();
  const handle = ({ content }, { attempt }) => {
    attempts.add(attempt);
    return calls.push(content) > BACKLOG / 2 && finish.passed;
  };
  await server.start([listener('a', true, handle)]);
  await until(async () => calls.length > BACKLOG / 2 && (await publications.counts()).active === SLOTS);
  await server.start([listener('a', true, (event, delivery) => void handle(event, delivery))]);
  await until(() => calls.length === BACKLOG);
  finish.open();
  await drained();
  expect([calls.toSorted((a, b) => a - b), [...attempts]]).toEqual([range(BACKLOG), [1]]);
});

it('no attempt begins after a pause', async () => {
  const { publications } = await storeBacklog();
  let pausing: Promise<number> | undefined;
  const handle = async ({ content }) => {
    if (calls.push(content) === 500) pausing = publications.pause('a').then(() => calls.length);
    await sleep(2);
  };
  await server.start([listener('a', true, handle)]);
  const begun = await until(() => pausing);
  await until(async () => (await publications.counts()).active === 0);
  expect([calls.length, (await publications.counts()).pending]).toEqual([begun, BACKLOG - begun!]);
});

it('an urgent event waits for no more than the attempts in hand', async () => {
  const options = { priority: ({ content }) => (content === 'urgent' ? -1 : 0) };
  await storeBacklog(options);
  const reached = gate();
  const handle = ({ content }) => calls.push(content) > BACKLOG / 2 && reached.passed;
  const { publish, drained } = await server.start([listener('a', options, handle)]);
  await until(() => calls.length === BACKLOG / 2 + SLOTS);
  await publish(new Parcel('urgent'));
  reached.open();
  await drained();
  expect(calls.indexOf('urgent')).toBeLessThanOrEqual(BACKLOG / 2 + 2 * SLOTS);
});

it('a crash costs no attempt that has not begun', async () => {
  const options = { retryDelaySeconds: 0 };
  const { publications, drained } = await storeBacklog(options);
  await publications.pause('a');
  const proxy = await server.proxy();
  const [frozen, finish] = [gate(), gate()];
  const begun = new Set<string>();
  let inThisTurn = 0;
  // More attempts in one turn of the event loop than there are slots: those were claimed ahead.
  const freeze = async (_, { id }) => {
    begun.add(id);
    if (inThisTurn++ === 0) setImmediate(() => inThisTurn <= 2 * SLOTS && (inThisTurn = 0));
    if (inThisTurn <= 2 * SLOTS) return;
    proxy.stall('requests');
    frozen.open();
    await finish.passed;
  };
  // On a busy machine no attempt would be short.
  const now = performance.now.bind(performance);
  const since = now();
  const clock = jest.spyOn(performance, 'now').mockImplementation(() => since + (now() - since) / 50);
  await server.start(
    [listener('a', options, freeze)],
    { connectionString: proxy.url, queryTimeoutSeconds: 3600 },
    quietly,
  );
  await publications.resume('a');
  await frozen.passed;
  clock.mockRestore();
  const inHand = await publications.list({ state: 'active', limit: BACKLOG });

  await tables.expireClaims();
  await server.start(
    [listener('a', options, (_, { id, attempt }) => begun.has(id) || calls.push(attempt))],
    quickly,
    quietly,
  );
  await drained().finally(() => proxy.mend());
  const unbegun = inHand.filter(({ id }) => !begun.has(id));
  expect(calls).toEqual(range(BACKLOG - begun.size).map(() => 1));
  finish.open();
  expect(unbegun).not.toEqual([]);
});

it('one key with a great many incoming deliveries does not hold up the admission of another', async () => {
  const options = { key: ({ content }) => (content === 'other' ? 'other' : 'crowd') };
  const web = await server.start([listener('a', options)], { workers: false, notify: false });
  await Promise.all(range(30_000).map((number) => web.publish(new Parcel(number))));
  await web.publish(new Parcel('other'));
  await server.start([listener('a', options)]);
  await until(() => calls.includes('other'));
  // Each exchange admits a thousand, and delivers one of the crowd.
  expect(calls.indexOf('other')).toBeLessThan(5);
  expect(calls.filter((call) => call !== 'other')).toEqual(range(calls.length - 1));
});
