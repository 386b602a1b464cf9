// Which delivery goes first, which is replaced, and which is taken back.
import { describe, expect, it } from '@jest/globals';
import { calls, fail, gate } from '../support/app.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { KINDS, SERVER, useStores } from './stores.js';

const { start } = useStores();
const WEEK = 7 * 86_400;
const byKey = ({ content }) => content.key;
const byPriority = { concurrency: 1, priority: ({ content }) => content.priority };
const noteName = ({ content }) => calls.push(content.name);

describe.each(KINDS)('%s,', (kind) => {
  /** Starts an app whose one listener, `a`, is paused. */
  async function paused(durable: object, handle: unknown = noteName) {
    const parts = await start(kind, [listener('a', durable, handle)]);
    await parts.publications.pause('a');
    return {
      ...parts,
      send: (content: unknown) => parts.publish(new Parcel(content)),
      resume: () => parts.publications.resume('a').then(parts.settled),
      /** Waits until the listener has this many deliveries, and gives them. */
      holds: (count: number) =>
        until(() => parts.publications.list().then((listed) => listed.length === count && listed)),
    };
  }

  describe('priority', () => {
    it('delivers the lowest first, and equals in the order of their publishes', async () => {
      const { send, resume } = await paused(byPriority);
      const priorities = [0, 5, -1e300, 0.5, 0, -2, 5, 1e300];
      for (const [name, priority] of priorities.entries()) await send({ name, priority });
      await resume();
      expect(calls).toEqual([2, 5, 0, 4, 3, 1, 6, 7]);
    });

    it("lets a user's own import pass the nightly ones that are under way", async () => {
      const busy = gate();
      const handle = (event) => noteName(event) === 3 && busy.passed;
      const { send, publications, settled } = await paused(byPriority, handle);
      for (const name of range(20)) await send({ name, priority: 10 });
      await publications.resume('a');
      await until(() => calls.length === 3);
      await send({ name: 'own', priority: 0 });
      busy.open();
      await settled();
      expect(calls).toEqual([0, 1, 2, 'own', ...range(20).slice(3)]);
    });

    it('keeps the priority of a delivery that is retried or run again', async () => {
      const handle = (event) => noteName(event) <= 2 && fail('down');
      const durable = { ...byPriority, retries: 1, retryDelaySeconds: 0 };
      const { send, resume, publications } = await paused(durable, handle);
      await send({ name: 'second', priority: 2 });
      await send({ name: 'first', priority: 1 });
      await resume();
      expect(calls).toEqual(['first', 'first', 'second']);

      await publications.pause('a');
      await send({ name: 'late', priority: 2 });
      await send({ name: 'urgent', priority: 0 });
      await publications.runNow({ listenerId: 'a' });
      await resume();
      expect(calls.slice(3)).toEqual(['urgent', 'first', 'late']);
    });

    it('orders debounced deliveries, and does not hurry one that is not due', async () => {
      const debounce = { key: byKey, seconds: ({ content }) => content.seconds ?? 0 };
      const { send, holds, publications } = await paused({ ...byPriority, debounce });
      await send({ name: 'replaced', key: 'x', priority: 3 });
      await send({ name: 'not due', key: 'y', priority: 0, seconds: WEEK });
      await send({ name: 'second', key: 'z', priority: 2 });
      await send({ name: 'first', key: 'x', priority: 1 });
      await holds(3);
      await publications.resume('a');
      await holds(1);
      expect(calls).toEqual(['first', 'second']);
    });
  });

  describe('debounce', () => {
    it('with 0 seconds, delivers a page that is saved 50 times once, and again when it is saved later', async () => {
      const { send, holds, publications } = await paused({ debounce: { key: byKey, seconds: 0 } });
      for (const name of range(50)) await send({ name, key: 'page' });
      expect(await holds(1)).toMatchObject([{ state: 'waiting' }]);
      await publications.resume('a');
      await holds(0);
      await send({ name: 'later', key: 'page' });
      await holds(0);
      expect(calls).toEqual([49, 'later']);
    });

    it('with 0 seconds, keeps one delivery behind the attempt of its key', async () => {
      const busy = gate();
      const handle = (event) => noteName(event) && busy.passed;
      const { send, holds, publications } = await paused({ debounce: { key: byKey, seconds: 0 } }, handle);
      await publications.resume('a');
      await send({ name: 'running', key: 'page' });
      await until(() => calls.length === 1);
      for (const name of range(3)) await send({ name, key: 'page' });
      expect(await holds(2)).toMatchObject([{ state: 'active' }, { state: 'blocked' }]);
      busy.open();
      await holds(0);
      expect(calls).toEqual(['running', 2]);
    });

    it('takes both times from the event, so a later event can move a reminder either way', async () => {
      const debounce = {
        key: byKey,
        seconds: ({ content }) => content.seconds,
        maxSeconds: ({ content }) => content.maxSeconds,
      };
      const { send, publications } = await paused({ debounce });
      const hoursAfter = async (hours: number, maxHours: number) => {
        const before = await publications.list();
        await send({ key: 'x', seconds: hours * 3600, maxSeconds: maxHours * 3600 });
        const [{ dueAt }] = await until(async () => {
          const listed = await publications.list();
          return listed.length === 1 && listed[0].id !== before[0]?.id && listed;
        }).then((listed: any) => listed);
        return Math.round((dueAt - Date.now()) / 3_600_000);
      };
      expect(await hoursAfter(5, 10)).toBe(5);
      expect(await hoursAfter(8, 100)).toBe(8);
      expect(await hoursAfter(50, 100)).toBe(10);
      expect(await hoursAfter(2, 100)).toBe(2);
      expect(await hoursAfter(2, 1)).toBe(1);
    });
  });

  describe('a key in a filter', () => {
    it("takes back a trial's reminder, and no other", async () => {
      const reminder = { debounce: { key: byKey, seconds: WEEK } };
      const providers = [listener('a', reminder, noteName), listener('b', reminder, () => {})];
      const { publish, publications, settled } = await start(kind, providers);
      for (const key of ['paid', 'trying']) await publish(new Parcel({ name: key, key }));
      expect(await publications.cancel({ listenerId: 'a', key: 'paid' })).toBe(1);
      expect(await publications.cancel({ listenerId: 'a', key: 'paid' })).toBe(0);
      expect(await publications.list({ key: 'paid' })).toMatchObject([{ listenerId: 'b' }]);
      await settled();
      expect(calls).toEqual(['trying']);
    });

    it('finds any text as it is, also an empty one', async () => {
      const keys = ['', 'a', 'A', 'a ', '%', "'; --", '\0', '\ud800', '\ud801', 'x'.repeat(20_000)];
      const { send, publications } = await paused({ key: byKey });
      for (const key of [...keys, ...keys]) await send({ key });
      for (const key of keys) expect(await publications.list({ key })).toHaveLength(2);
      expect(await publications.cancel({ key: '' })).toBe(2);
      expect(await publications.list()).toHaveLength(2 * keys.length - 2);
    });

    it('narrows errorGroups and runNow', async () => {
      const handle = (event) => noteName(event) <= 2 && fail('down');
      const { send, resume, settled, publications } = await paused({ key: byKey, retries: 0 }, handle);
      for (const key of ['x', 'y']) await send({ name: key, key });
      await resume();
      expect(await publications.errorGroups({ key: 'y' })).toMatchObject([{ count: 1 }]);
      expect(await publications.runNow({ key: 'y' })).toBe(1);
      await settled();
      expect(calls.slice(2)).toEqual(['y']);
    });
  });

  it('rejects a publish for which a function gives no usable number, and stores nothing', async () => {
    const debounce = {
      key: () => 'x',
      seconds: ({ content }) => content.seconds ?? 0,
      maxSeconds: ({ content }) => content.maxSeconds ?? 0,
    };
    const priority = ({ content }) => (content.throws ? fail('no plan') : (content.priority ?? 0));
    const { send, publications } = await paused({ debounce, priority });
    const mistakes = {
      'a: "priority" must return a finite number, but gave NaN.': { priority: NaN },
      'a: "priority" must return a finite number, but gave Infinity.': { priority: Infinity },
      'a: "priority" must return a finite number, but gave': { priority: 'high' },
      'a: "priority" threw: no plan': { throws: true },
      'a: "debounce.seconds" must return a number up to 1000000000, but gave NaN.': { seconds: NaN },
      'a: "debounce.maxSeconds" must return a number up to 1000000000, but gave': { maxSeconds: '1' },
    };
    for (const [message, content] of Object.entries(mistakes))
      await expect(send(content)).rejects.toThrow(message);
    expect(await publications.list()).toEqual([]);
  });
});

describe('an event from a publisher that lacks the listener', () => {
  it('gets its priority', async () => {
    const worker = await start(SERVER, [listener('a', byPriority, noteName)]);
    await worker.publications.pause('a');
    const { publish } = await start(SERVER, []);
    for (const priority of [3, 1, 2]) await publish(new Parcel({ name: priority, priority }));
    await worker.publications.resume('a');
    await worker.drained();
    expect(calls).toEqual([1, 2, 3]);
  });

  it('can be taken back by its key at once', async () => {
    await start(SERVER, [listener('a', { debounce: { key: byKey, seconds: WEEK } })]);
    const { publish, publications } = await start(SERVER, []);
    for (const key of ['paid', 'trying']) await publish(new Parcel({ key }));
    expect(await publications.cancel({ listenerId: 'a', key: 'paid' })).toBe(1);
    expect(await publications.list()).toHaveLength(1);
  });
});

it.each([
  [{ priority: 1, key: byKey }, 'a: the events of a key keep their order, whatever their priority. Remove'],
  [{ priority: '1' }, '"priority" must be a function, or a finite number, but is "1"'],
  [{ priority: NaN }, '"priority" must be a function, or a finite number, but is NaN'],
  [{ debounce: { key: byKey, seconds: -1 } }, '"seconds" must be a function, or a number from 0 to'],
  [{ debounce: { key: byKey, seconds: 1, maxSeconds: 0 } }, '"maxSeconds" is less than "seconds"'],
  [{ keepSeconds: -1 }, '"keepSeconds" must be a number from 0 to 1000000000, but is -1'],
  [{ keepSeconds: Infinity }, '"keepSeconds" must be a number from 0 to 1000000000, but is Infinity'],
])('refuses the options %j at start-up', async (durable, message) => {
  await expect(start('in memory', [listener('a', durable)])).rejects.toThrow(message);
});
