// What the store remembers of finished work, and how it forgets a listener.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { NamedEvent, OnApplicationEvent } from 'nestjs-context-events';
import { type ActivityMinute, RetryLater } from 'nestjs-context-events/durable';
import { calls, fail } from '../support/app.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { KINDS, SERVER, useStores } from './stores.js';

const { start } = useStores();
const kept = { keepSeconds: 3600 };
const noteId = (_event, { id }) => calls.push(id);
const idsOf = (records: { id: string }[]) => records.map(({ id }) => id);

function totalOf(minutes: ActivityMinute[]) {
  const sum = (part: (minute: ActivityMinute) => number) => minutes.reduce((all, it) => all + part(it), 0);
  return { delivered: sum((it) => it.delivered), errors: sum((it) => it.errors) };
}

describe.each(KINDS)('%s,', (kind) => {
  describe('history', () => {
    it('tells whether a mail went out, and shows it nowhere else', async () => {
      const durable = { ...kept, key: ({ content }) => content, retryDelaySeconds: 0 };
      const handle = (event, delivery) => (delivery.attempt === 1 ? fail('down') : noteId(event, delivery));
      const providers = [listener('mail', durable, handle), listener('unkept', true, () => {})];
      const { publish, settled, publications } = await start(kind, providers);
      for (const to of ['ann', 'bob']) await publish(new Parcel(to)).then(settled);

      const records = await publications.history({ listenerId: 'mail', key: 'ann' });
      const [publishedAt, deliveredAt] = [expect.anything(), expect.anything()];
      expect(records).toEqual([
        { id: calls[0], listenerId: 'mail', eventName: 'test.parcel', attempts: 2, publishedAt, deliveredAt },
      ]);
      expect(records[0].deliveredAt.getTime()).toBeGreaterThanOrEqual(records[0].publishedAt.getTime());
      expect(await publications.history({ key: 'eve' })).toEqual([]);
      expect(await publications.history({ listenerId: 'unkept' })).toEqual([]);

      expect(await publications.list()).toEqual([]);
      expect(await publications.get(records[0].id)).toBeUndefined();
      expect(await publications.counts()).toMatchObject({ pending: 0, active: 0, failed: 0 });
      expect(await publications.cancel({ listenerId: 'mail' })).toBe(0);
      expect(await publications.history()).toHaveLength(2);
    });

    it('comes in pages, newest first, of all listeners or of one name', async () => {
      class Pages {
        @OnApplicationEvent('page.*', { id: 'b', durable: kept }) hear(event, delivery) {
          noteId(event, delivery);
        }
      }
      const { publish, settled, publications } = await start(kind, [listener('a', kept, noteId), Pages]);
      for (const number of range(5))
        await publish(number % 2 ? new NamedEvent('page.saved', {}) : new Parcel(number)).then(settled);
      const first = await publications.history({ limit: 3 });
      const second = await publications.history({ limit: 3, after: first[2].id });
      expect(idsOf([...first, ...second])).toEqual([...calls].reverse());
      expect(idsOf(await publications.history({ eventName: 'page.saved' }))).toEqual([calls[3], calls[1]]);
    });

    it('has nothing of a delivery that has failed, or was cancelled or replaced', async () => {
      const durable = { ...kept, retries: 0, debounce: { key: ({ content }) => content, seconds: 3600 } };
      const handle = (event, delivery) => (event.content === 'bad' ? fail('down') : noteId(event, delivery));
      const { publish, settled, publications } = await start(kind, [listener('a', durable, handle)]);
      for (const content of ['bad', 'cancelled', 'twice', 'twice']) await publish(new Parcel(content));
      await publications.cancel({ key: 'cancelled' });
      await settled();
      expect([calls.length, idsOf(await publications.history())]).toEqual([1, calls]);
    });

    it('forgets a delivery after keepSeconds', async () => {
      const providers = [listener('brief', { keepSeconds: 0.2 }), listener('long', kept)];
      const { publish, settled, publications } = await start(kind, providers);
      await publish(new Parcel(1)).then(settled);
      await sleep(250);
      expect(await publications.history()).toMatchObject([{ listenerId: 'long' }]);
    });
  });

  describe('activity', () => {
    it('has a row for each minute, with the attempts that succeeded and failed, and their mean time', async () => {
      const handle = async (_event, { attempt }) => {
        await sleep(30);
        if (attempt === 1 && calls.push('postponed') === 1) throw new RetryLater(0);
        if (attempt === 1) fail('down');
      };
      const providers = [listener('a', { retryDelaySeconds: 0 }, handle), listener('b', true, () => {})];
      const { publish, settled, publications } = await start(kind, providers);
      for (const number of range(3)) await publish(new Parcel(number));
      await settled();

      const hour = await publications.activity();
      expect(totalOf(hour)).toEqual({ delivered: 6, errors: 3 });
      expect(hour.map(({ at }) => +at - +hour[0].at)).toEqual(range(60).map((minute) => minute * 60_000));
      expect(hour[0]).toEqual({ at: hour[0].at, delivered: 0, errors: 0, meanMs: 0 });
      expect(hour[0].at.getTime() % 60_000).toBe(0);

      const day = await publications.activity({ listenerId: 'a', minutes: 1440 });
      expect([day.length, totalOf(day)]).toEqual([1440, { delivered: 3, errors: 3 }]);
      expect(day.findLast(({ delivered }) => delivered > 0)!.meanMs).toBeGreaterThan(20);
    });
  });

  describe('retire', () => {
    it('deletes the deliveries and the pause of a listener that is gone, and refuses one that runs', async () => {
      const { publish, publications, multicaster } = await start(kind, [listener('stays')]);
      const subscription = multicaster.on(Parcel, () => {}, { id: 'goes', durable: true });
      for (const id of ['goes', 'stays']) await publications.pause(id);
      for (const number of range(2)) await publish(new Parcel(number));
      await expect(publications.retire('goes')).rejects.toThrow(
        'retire(): a running instance has the listener "goes", so nothing was deleted.',
      );
      expect(await publications.list()).toHaveLength(4);

      subscription();
      expect(await until(() => publications.retire('goes').catch(() => 0))).toBe(2);
      expect((await publications.counts()).listeners).toMatchObject([{ listenerId: 'stays', pending: 2 }]);

      // A publisher learns of it at its next look at the store.
      await until(async () => {
        await publish(new Parcel(2));
        return (await publications.discard({ listenerId: 'goes', pending: true })) === 0;
      });
    });
  });

  it('says what is wrong with a query', async () => {
    const publications: any = (await start(kind, [listener('a')])).publications;
    const mistakes: [string, unknown, string][] = [
      [
        'history',
        { state: 'failed' },
        'history(): unknown option "state". Use one of: listenerId, eventName,',
      ],
      ['history', { limit: 0 }, 'history(): "limit" must be a whole number from 1 to 10000, but is 0.'],
      ['history', { after: 'x' }, 'history(): "after" must be the id of'],
      ['history', { key: 7 }, 'history(): "key" must be a string, but is 7.'],
      ['history', 'a', 'history(): the options must be an object, but are "a".'],
      ['history', { listenerId: 'typo' }, '"typo"'],
      ['activity', { minutes: 1441 }, 'activity(): "minutes" must be a whole number from 1 to 1440'],
      ['activity', { hours: 1 }, 'activity(): unknown option "hours". Use one of: listenerId, minutes.'],
      ['activity', { listenerId: 'typo' }, '"typo"'],
      ['retire', undefined, 'retire(): "listenerId" must be a string that is not empty, but is undefined.'],
      ['retire', 'typo', '"typo"'],
      ['runNow', { key: undefined }, 'runNow(): "key" must be a string, but is undefined.'],
      ['cancel', { listenerId: 'a', key: null }, 'cancel(): "key" must be a string, but is null.'],
      ['cancel', { listenerId: 'a', key: undefined }, 'cancel(): "key" must be a string, but is undefined.'],
    ];
    for (const [method, query, message] of mistakes)
      await expect(publications[method](query)).rejects.toThrow(message);
  });
});

describe('on several instances,', () => {
  it('activity adds up the attempts of all, also of one that has closed', async () => {
    const [one, two] = [await start(SERVER, [listener('a')]), await start(SERVER, [listener('a')])];
    for (const number of range(10)) await (number % 2 ? one : two).publish(new Parcel(number));
    await two.drained();
    await one.app.close();
    await until(async () => totalOf(await two.publications.activity()).delivered === 10);
    expect(totalOf(await two.publications.activity())).toEqual({ delivered: 10, errors: 0 });
  });

  it('the history of a listener outlasts it', async () => {
    const { publish, settled, app } = await start(SERVER, [listener('a', kept, noteId)]);
    await publish(new Parcel(1)).then(settled);
    await app.close();
    const { publications } = await start(SERVER, []);
    await publications.retire('a');
    expect(idsOf(await publications.history())).toEqual(calls);
    expect(idsOf(await publications.history({ listenerId: 'a' }))).toEqual(calls);
  });
});
