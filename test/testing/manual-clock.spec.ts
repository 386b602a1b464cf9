import { expect, it, jest } from '@jest/globals';
import { RetryLater } from 'nestjs-context-events/durable';
import { OnSchedule, type ScheduledEvent } from 'nestjs-context-events/schedule';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, calls, fail } from '../support/app.js';
import { bootDurable, listener, Parcel, range } from '../support/durable.js';

const MINUTE = 60;
const HOUR = 3600;
const key = ({ content }) => content[0];

async function start(providers: any[], store: object = {}) {
  const override = (builder) => withInMemoryStore(builder, { clock: 'manual' });
  const parts = await bootDurable(store, { providers, override, options: { errorHandler: () => {} } });
  const events = recordEvents(parts.app);
  return {
    ...parts,
    ...events,
    send: (...contents: unknown[]) => Promise.all(contents.map((it) => parts.publish(new Parcel(it)))),
    /** What is heard in each of these periods. */
    async heardIn(this: void, ...periods: number[]) {
      const heard: unknown[][] = [];
      for (const seconds of periods) heard.push(await events.advance(seconds).then(() => calls.splice(0)));
      return heard;
    },
  };
}

it('sends no reminder before 30 minutes, and none once it is paid', async () => {
  const { send, settled, heardIn, publications } = await start([
    listener('reminder', { unique: key, delaySeconds: 30 * MINUTE }),
  ]);
  await send('a', 'b').then(() => settled());
  expect(await heardIn(30 * MINUTE - 1)).toEqual([[]]);
  await publications.cancel({ listenerId: 'reminder', key: 'a' });
  expect(await heardIn(0.999, 0.001, HOUR)).toEqual([[], ['b'], []]);
});

it('runs what falls due in order, across listeners, and what that publishes from its own time', async () => {
  const delaySeconds = ({ content }) => content;
  const providers = [
    listener('odd', { delaySeconds }, ({ content }) => content % 2 === 1 && calls.push(content)),
    listener('even', { delaySeconds }, ({ content }) => content % 2 === 0 && calls.push(content)),
    listener('reply', { delaySeconds }, ({ content }) => content === 21 && new Parcel(15)),
  ];
  const { send, heardIn } = await start(providers);
  await send(41, 30, 21, 10, 50);
  expect(await heardIn(45, 5)).toEqual([[10, 21, 30, 15, 41], [50]]);
});

it('keeps the delay of the first event under unique, and moves it under debounce', async () => {
  const noting =
    (id: string) =>
    ({ content }) =>
      calls.push(`${id} ${content}`);
  const { send, advance, heardIn } = await start([
    listener('unique', { unique: key, delaySeconds: 10 }, noting('unique')),
    listener('debounce', { debounce: { key, seconds: 10, maxSeconds: 17 } }, noting('debounce')),
  ]);
  await send('x1').then(() => advance(5));
  await send('x2').then(() => advance(4));
  await send('x3');
  expect(await heardIn(0, 1, 6, 1)).toEqual([[], ['unique x1'], [], ['debounce x3']]);
});

it('waits out the back-off of a retry, and drops a repeat meanwhile', async () => {
  const handle = ({ content }, { attempt }) =>
    calls.push(`${content} ${attempt}`) && attempt < 2 && fail('down');
  const { send, settled, heardIn } = await start([
    listener('a', { retryDelaySeconds: 100, unique: key }, handle),
  ]);
  await send('x1').then(() => settled());
  await send('x2');
  expect(await heardIn(99, 101, HOUR)).toEqual([['x1 1'], ['x1 2'], []]);
});

it('waits for RetryLater, with the key held back', async () => {
  let isFirst = true;
  const handle = ({ content }) => {
    if (!isFirst) return calls.push(content);
    isFirst = false;
    throw new RetryLater(HOUR);
  };
  const { send, heardIn } = await start([listener('a', { key }, handle)]);
  await send('x1', 'x2');
  expect(await heardIn(HOUR - 1, 1)).toEqual([[], ['x1', 'x2']]);
});

const rateLimit = { limit: 2, perSeconds: MINUTE };

it.each([
  ['a listener', { rateLimit }],
  ['a group', { group: { key: () => 'all', rateLimit } }],
  ['a queue', { queue: 'mail' }],
])('waits for the rateLimit of %s', async (_, durable) => {
  const { send, heardIn } = await start([listener('a', durable)], { queues: { mail: { rateLimit } } });
  await send(...range(9));
  expect(await heardIn(0, MINUTE - 1, 1, 2.5 * MINUTE, 0.5 * MINUTE)).toEqual([
    [0, 1],
    [],
    [2, 3],
    [4, 5, 6, 7],
    [8],
  ]);
});

it('lets the listeners of a queue share its rateLimit', async () => {
  const providers = ['a', 'b', 'c'].map((id) => listener(id, { queue: 'mail' }));
  const { send, heardIn } = await start(providers, { queues: { mail: { rateLimit, concurrency: 1 } } });
  await send(...range(3));
  const heard = await heardIn(0, MINUTE, 2 * MINUTE, HOUR);
  expect(heard.map(({ length }) => length)).toEqual([2, 2, 4, 1]);
});

it('runs each tick of a schedule, and misses none', async () => {
  class Hourly {
    @OnSchedule('0 * * * *', { id: 'hourly' }) tick({ dueAt, missed }: ScheduledEvent) {
      calls.push([dueAt.getTime(), missed]);
    }
  }
  const { heardIn } = await start([Hourly]);
  const [before, ticks] = (await heardIn(0, 48 * HOUR)) as number[][][];
  expect([before, ticks]).toEqual([[], range(48).map((hour) => [ticks[0][0] + hour * HOUR * 1000, 0])]);
});

it('gives a schedule the default retries, and no default that reads an event or moves its ticks', async () => {
  class Hourly {
    @OnSchedule('0 * * * *', { id: 'hourly' }) tick(_, { attempt }) {
      calls.push(attempt);
      fail('down');
    }
  }
  const defaults = { retries: 1, retryDelaySeconds: 0, delaySeconds: 24 * HOUR, group: { key } };
  await (await start([Hourly], { defaults })).advance(HOUR, { allowFailures: true });
  expect(calls).toEqual([1, 2]);
});

it('leaves the app running however far the clock moves, and a paused listener paused', async () => {
  const { send, heardIn, publications } = await start([
    listener('a', { everyInstance: true, delaySeconds: 1 }),
  ]);
  await publications.pause('a');
  await send(1);
  expect(await heardIn(400 * 24 * HOUR)).toEqual([[]]);
  expect((await publications.counts()).listeners).toMatchObject([{ pending: 1, paused: true }]);
  await expect(publications.retire('a')).rejects.toThrow('a running instance has the listener');
  await publications.resume('a');
  expect(await heardIn(0)).toEqual([[1]]);
});

it('takes an idempotency key again after a day', async () => {
  const { publisher, heardIn } = await start([listener('a')]);
  const heard: unknown[] = [];
  for (const content of [1, 2, 3]) {
    await publisher.publishEvent(new Parcel(content), { idempotencyKey: 'webhook' });
    heard.push(...(await heardIn(13 * HOUR)));
  }
  expect(heard).toEqual([[1], [], [3]]);
});

it('rejects when a delivery fails for good, unless the test allows that', async () => {
  const { send, advance } = await start([listener('a', { retries: 1 }, () => fail('down'))]);
  await send(1).then(() => advance(0.5));
  await expect(advance(HOUR)).rejects.toThrow(
    'advance(): a has failed for good on test.parcel, in attempt 2: down',
  );
  await advance(HOUR, { allowFailures: true });
});

it('works under fake timers', async () => {
  const { send, heardIn } = await start([listener('a', { delaySeconds: HOUR })]);
  jest.useFakeTimers();
  try {
    await send(1);
    expect(await heardIn(HOUR - 1, 1)).toEqual([[], [1]]);
  } finally {
    jest.useRealTimers();
  }
});

it('says what is wrong with a call', async () => {
  const { advance } = await start([]);
  for (const seconds of [-1, NaN, Infinity, '5', undefined])
    await expect(advance(seconds as number)).rejects.toThrow(
      'advance(): "seconds" must be a number from 0 to',
    );
  for (const { app } of [await boot(), await bootDurable({}, { override: withInMemoryStore })])
    await expect(recordEvents(app).advance(1)).rejects.toThrow("{ clock: 'manual' }");
  const override = (builder) => withInMemoryStore(builder, { clock: 'fake' as 'manual' });
  await expect(boot({ override })).rejects.toThrow('"clock" must be "manual", but is "fake".');
});
