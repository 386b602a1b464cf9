// The options that listeners share: queues and defaults. And retries that depend on the event.
import { describe, expect, it } from '@jest/globals';
import { calls, fail, gate } from '../support/app.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { Overlap, shortestPeriod } from './overlap.js';
import { KINDS, SERVER, useStores } from './stores.js';

const { start } = useStores();
const mail = { queue: 'mail' };
const broken = () => fail('down');
const sendAll = ({ publish }, count: number) =>
  Promise.all(range(count).map((number) => publish(new Parcel(number))));

async function attemptsOfFailed({ publications }, nameOf = ({ listenerId }: any) => listenerId) {
  return Object.fromEntries((await publications.failed()).map((failed) => [nameOf(failed), failed.attempts]));
}

describe.each(KINDS)('%s,', (kind) => {
  it.each(['concurrency', 'globalConcurrency'])(
    'the listeners of a queue share its %s, and keep their own',
    async (limit) => {
      const [finish, overlap] = [gate(), new Overlap()];
      const inQueue = (id: string, own = {}) =>
        listener(
          id,
          { ...mail, ...own },
          () => calls.push(id) && overlap.during([id, 'mail'], finish.passed),
        );
      const outside = listener(
        'outside',
        true,
        () => calls.push('outside') && overlap.during(['outside'], finish.passed),
      );
      const providers = [inQueue('a', { [limit]: 1 }), inQueue('b'), inQueue('c'), outside];
      const parts = await start(kind, providers, { queues: { mail: { [limit]: 3 } } });
      await sendAll(parts, 10);
      await until(() => calls.length >= 13);
      finish.open();
      await parts.settled();
      expect([calls.length, overlap.most]).toMatchObject([40, { mail: 3, a: 1, outside: 10 }]);
    },
  );

  it.each([{ concurrency: 1 }, { globalConcurrency: 1 }, { rateLimit: { limit: 1, perSeconds: 0.02 } }])(
    'no listener waits for the backlog of another in a queue with %j',
    async (limits) => {
      const providers = ['a', 'b', 'c'].map((id) => listener(id, mail, () => calls.push(id)));
      const parts = await start(kind, providers, { queues: { mail: limits } });
      await parts.publications.pause({ queue: 'mail' });
      await sendAll(parts, 20);
      await parts.publications.resume({ queue: 'mail' }).then(parts.drained);
      expect([calls.length, new Set(calls.slice(0, 15))]).toEqual([60, new Set(['a', 'b', 'c'])]);
    },
  );

  it("a listener's own option goes before that of its queue, and that before the module's default", async () => {
    const providers = [
      listener('default', true, broken),
      listener('undefined', { retries: undefined }, broken),
      listener('queue', mail, broken),
      listener('own', { ...mail, retries: 3 }, broken),
      listener('other queue', { queue: 'other' }, broken),
    ];
    const options = {
      defaults: { retries: 1, retryDelaySeconds: 0 },
      queues: { mail: { retries: 2 }, other: {} },
    };
    const parts = await start(kind, providers, options);
    await sendAll(parts, 1).then(parts.settled);
    expect(await attemptsOfFailed(parts)).toEqual({
      default: 2,
      undefined: 2,
      queue: 3,
      own: 4,
      'other queue': 2,
    });
  });

  it("a default that does not go with a listener's own option is left out for it", async () => {
    const heard = { keyed: [] as number[], plain: [] as number[] };
    const providers = [
      listener('keyed', { key: () => 'one' }, ({ content }) => heard.keyed.push(content)),
      listener('plain', true, ({ content }) => heard.plain.push(content)),
    ];
    const defaults = { queue: 'all', concurrency: 1, priority: ({ content }: Parcel) => -content };
    const parts = await start(kind, providers, { defaults, queues: { all: {} } });
    await parts.publications.pause({ queue: 'all' });
    await sendAll(parts, 3);
    await parts.publications.resume({ queue: 'all' }).then(parts.settled);
    expect(heard).toEqual({ keyed: [0, 1, 2], plain: [2, 1, 0] });
  });

  it("a queue's limits replace those of the defaults", async () => {
    const finish = gate();
    const providers = [listener('a', mail, () => calls.push('a') && finish.passed)];
    const options = {
      defaults: { concurrency: 1, globalConcurrency: 1 },
      queues: { mail: { concurrency: 40, globalConcurrency: 50 } },
    };
    const parts = await start(kind, providers, options);
    await sendAll(parts, 45);
    await until(() => calls.length >= 40);
    expect(calls).toHaveLength(40);
    finish.open();
    await parts.settled();
  });

  it('retries may be a function of the event', async () => {
    const parts = await start(kind, [
      listener('a', { retries: ({ content }) => content, retryDelaySeconds: 0 }, broken),
    ]);
    await sendAll(parts, 3).then(parts.settled);
    expect(await attemptsOfFailed(parts, ({ event }) => event.content)).toEqual({ 0: 1, 1: 2, 2: 3 });
  });
});

describe('on several instances,', () => {
  /** Each has another listener of the queue, and one has both. */
  async function three(limits: object, handle: unknown) {
    const [a, b] = ['a', 'b'].map((id) => listener(id, mail, handle));
    const options = { queues: { mail: limits } };
    await start(SERVER, [a], options);
    await start(SERVER, [b], options);
    return start(SERVER, [a, b], options);
  }

  it("a queue's globalConcurrency is reached and never passed", async () => {
    const [finish, overlap] = [gate(), new Overlap()];
    const parts = await three(
      { globalConcurrency: 3, concurrency: 2 },
      () => calls.push(1) && overlap.during(['mail'], finish.passed),
    );
    await sendAll(parts, 30);
    await until(() => calls.length >= 3);
    finish.open();
    await parts.drained();
    expect([calls.length, overlap.most]).toEqual([60, { mail: 3 }]);
  });

  it("a queue's rateLimit holds in any period", async () => {
    const starts: number[] = [];
    const parts = await three({ rateLimit: { limit: 5, perSeconds: 0.2 } }, () =>
      starts.push(performance.now()),
    );
    await sendAll(parts, 12).then(parts.drained);
    expect(starts).toHaveLength(24);
    expect(shortestPeriod(starts, 5)).toBeGreaterThan(199);
  });

  it('retries are a function of the event though its publisher lacks the listener', async () => {
    const worker = await start(SERVER, [
      listener('a', { retries: ({ content }) => content, retryDelaySeconds: 0 }, broken),
    ]);
    const stranger = await start(SERVER, []);
    await sendAll(stranger, 3).then(stranger.drained);
    expect(await attemptsOfFailed(worker, ({ event }) => event.content)).toEqual({ 0: 1, 1: 2, 2: 3 });
  });
});
