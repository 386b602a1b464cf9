import { isDeepStrictEqual } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { type EventSummary, RetryLater } from 'nestjs-context-events/durable';
import { KINDS, useStores } from '../behaviour/stores.js';
import { calls, fail } from '../support/app.js';
import { listener, Parcel, until } from '../support/durable.js';

const { server, start } = useStores();

const HOUR = 3600;
const LISTENERS = ['a', 'b'];
const CONTENTS = ['declined', 'timeout', 'later'];

const handle = ({ content }) => fail(content === 'later' ? new RetryLater(HOUR) : content);

/** Each listener has two failed deliveries and a delayed one, each with its content as its key. Both are paused. */
async function startWithTrouble(kind: string) {
  const providers = LISTENERS.map((id) =>
    listener(id, { retries: 0, key: ({ content }) => content }, handle),
  );
  const parts = await start(kind, providers);
  const { publications, publish } = parts;
  for (const content of CONTENTS) await publish(new Parcel(content));
  await until(() => publications.counts().then(({ failed, delayed }) => failed === 4 && delayed === 2));
  for (const id of LISTENERS) await publications.pause(id);
  const everything = async () => [
    await publications.list(),
    (await publications.counts()).listeners.map(({ listenerId, paused }) => [listenerId, paused]),
  ];
  return { ...parts, everything };
}

describe.each(KINDS)('a selection, %s,', (kind) => {
  it('is refused if a field is undefined, or if it is no id, array or plain object', async () => {
    const { publications, everything } = await startWithTrouble(kind);
    const before = await everything();
    const [{ id }] = await publications.list();
    class Dto {
      listenerId = 'a';
    }

    for (const method of ['cancel', 'runNow'] as const) {
      for (const field of ['error', 'state', 'eventName', 'olderThanSeconds', 'key', 'listenerId']) {
        await expect(publications[method]({ listenerId: 'a', [field]: undefined })).rejects.toThrow(
          new RegExp(`^${method}\\(\\): "${field}" must be .*, but is undefined\\.$`),
        );
      }
    }
    for (const method of ['cancel', 'runNow', 'resubmit', 'discard'] as const) {
      for (const selection of [
        new Set([id]),
        Promise.resolve(id),
        new Map(),
        new Dto(),
        undefined,
        null,
        7,
      ]) {
        await expect(publications[method](selection as never)).rejects.toThrow(
          `${method}(): "selection" must be an id, an array of ids or a filter that is a plain object`,
        );
      }
    }
    await expect(publications.discard({ listenerId: 'a', pending: undefined })).rejects.toThrow('"pending"');
    await expect(publications.list(Promise.resolve({}) as never)).rejects.toThrow('must be a plain object');
    expect(await everything()).toEqual(before);
    expect(await publications.list({ listenerId: undefined })).toEqual(before[0]);
  });

  it('with a missing, empty or wrongly typed value touches nothing', async () => {
    const { publications, everything } = await startWithTrouble(kind);
    const spoilers: ((value: unknown) => unknown)[] = [
      ...[undefined, null, '', ' ', NaN, -1, Infinity, false, 0n, [], {}, [undefined], [[]]].map(
        (bad) => () => bad,
      ),
      (value) => Promise.resolve(value),
      (value) => new Set([value]),
      (value) => new Map(Object.entries(Object(value))),
      (value) => () => value,
      (value) => [value, undefined],
      (value) => ({ value }),
      (value) => Object.create(Object(value)),
    ];
    const aCall = fc.record({
      method: fc.constantFrom('cancel', 'runNow', 'resubmit', 'discard', 'pause', 'resume', 'retire'),
      victim: fc.nat(5),
      fields: fc.subarray(['listenerId', 'eventName', 'key', 'state', 'error', 'olderThanSeconds']),
      spoiled: fc.nat(),
      spoil: fc.constantFrom(...spoilers),
    });

    async function wellFormed(method: string, fields: string[], victim: EventSummary): Promise<any> {
      const { id, listenerId, eventName, state } = victim;
      if (['pause', 'resume', 'retire'].includes(method)) return listenerId;
      if (fields.length === 0) return [id];
      if (method === 'resubmit') return { listenerId };
      if (method === 'discard') return fields.length > 3 ? { listenerId, pending: false } : { listenerId };
      const [{ fingerprint: error }] = await publications.errorGroups({ listenerId });
      const values = {
        listenerId,
        eventName,
        state,
        error,
        key: victim.error ?? 'later',
        olderThanSeconds: HOUR,
      };
      return Object.fromEntries(fields.map((field) => [field, values[field]]));
    }

    const outcomes = { refused: 0, accepted: 0 };
    const property = fc.asyncProperty(aCall, async ({ method, victim, fields, spoiled, spoil }) => {
      const before = await everything();
      const deliveries = await publications.list();
      const good = await wellFormed(method, fields, deliveries[victim]);
      const names = typeof good === 'string' ? [] : Object.keys(good);
      const name = names[spoiled % (names.length + 1)];
      const bad = name
        ? Object.assign(Array.isArray(good) ? [] : { ...good }, { [name]: spoil(good[name]) })
        : spoil(good);
      // An empty filter is the way to run everything.
      fc.pre(!(method === 'runNow' && isDeepStrictEqual(bad, {})));

      const isRefused = await publications[method](bad).then(
        () => false,
        () => true,
      );
      outcomes[isRefused ? 'refused' : 'accepted']++;
      // None of the wrong values is one that a delivery has, so even an accepted call must find nothing.
      expect(await everything()).toEqual(before);
    });
    await fc.assert(property, { seed: 31, numRuns: kind === 'in memory' ? 2000 : 150, endOnFailure: true });
    expect(outcomes.refused).toBeGreaterThan(outcomes.accepted);
    expect(outcomes.accepted).toBeGreaterThan(0);
  });
});

describe.each(KINDS)('a publisher that lacks the listener, %s,', (kind) => {
  const durable = { debounce: { key: ({ content }) => content, seconds: HOUR } };

  it('is told when it cannot cancel by key while the worker is away, and can when that is back', async () => {
    const { multicaster, publish, publications } = await start(kind, []);
    const startWorker = () =>
      multicaster.on(Parcel, () => calls.push('reminded'), { id: 'reminder', durable });
    const stopWorker = startWorker();
    await publish(new Parcel('old order'));
    await until(async () => (await publications.counts()).delayed === 1);
    stopWorker();
    await until(async () => {
      await publish(new Parcel('new order'));
      return (await publications.list({ state: 'waiting' })).length > 0;
    });

    const cancel = (key: string) => publications.cancel({ listenerId: 'reminder', key });
    await Promise.all([
      expect(cancel('new order')).rejects.toThrow(
        /cannot tell the keys .* of reminder, .* Nothing was changed\. Do it again/,
      ),
      expect(cancel('old order')).rejects.toThrow('Only the 1 with a known key were changed.'),
      expect(publications.cancel({ state: 'waiting' })).rejects.toThrow('Nothing was changed.'),
      expect(publications.runNow({ listenerId: 'reminder' })).rejects.toThrow('Nothing was changed.'),
    ]);
    expect(await publications.list()).toMatchObject([{ state: 'waiting' }]);

    startWorker();
    expect(await until(() => cancel('new order').catch(() => 0))).toBe(1);
    expect([await publications.list(), calls]).toEqual([[], []]);
  });
});

describe('retire', () => {
  it.each(KINDS)('changes nothing when it is refused, %s', async (kind) => {
    const { publications, everything } = await startWithTrouble(kind);
    const before = await everything();
    await expect(publications.retire('a')).rejects.toThrow('nothing was deleted');
    expect(await everything()).toEqual(before);
  });

  it('keeps the subscription of the version that restarts, when it is refused during a deploy', async () => {
    const hearing = async (name: string) => {
      const { multicaster, ...parts } = await server.start([]);
      multicaster.on(name, () => {}, { id: 'audit', durable: true });
      await until(async () => (await server.operator.listeners())[0]?.hears.includes(name));
      return parts;
    };
    const old = await hearing('order.placed');
    await (await hearing('order.paid')).app.close();

    await expect(old.publications.retire('audit')).rejects.toThrow('nothing was deleted');
    expect(await server.operator.listeners()).toMatchObject([{ hears: ['order.paid', 'order.placed'] }]);
  });
});
