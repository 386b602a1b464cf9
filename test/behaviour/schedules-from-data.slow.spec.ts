import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { Inject } from '@nestjs/common';
import { OnApplicationEvent } from 'nestjs-context-events';
import type { Delivery } from 'nestjs-context-events/durable';
import { OnSchedule, type ScheduledEvent, Schedules } from 'nestjs-context-events/schedule';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { calls, fail, gate } from '../support/app.js';
import { bootDurable, listener, Parcel, range, until } from '../support/durable.js';
import { KINDS, LASTING_KINDS, SERVER, useStores } from './stores.js';

const stores = useStores();
const ticks = calls as ScheduledEvent[];
const EVERY_SECOND = '* * * * * *';
const YEARLY = '0 0 1 1 *';
const HOUR_EARLIER = '0 23 31 12 *';
const year = new Date().getUTCFullYear();
const newYear = (yearsOn = 1, hours = 0) => new Date(Date.UTC(year + yearsOn, 0, 1, hours));
const listenerId = 'reports';

function reports(expression: any = false, options: object = {}, handle: any = () => {}) {
  class Reports {
    @OnSchedule(expression, { id: listenerId, ...options }) run(tick: ScheduledEvent, delivery: Delivery) {
      calls.push(tick);
      return handle(tick, delivery);
    }
  }
  return Reports;
}

async function start(kind: string, providers: any[] = [reports()], store = {}) {
  const parts = await stores.start(kind, providers, store);
  const schedules = parts.app.get(Schedules);
  return {
    ...parts,
    schedules,
    set: (key: string, expression = YEARLY) => schedules.set({ listenerId, key, expression }),
    /** Each schedule's key, and the time of its next tick. */
    nextTicks: async () => (await schedules.list()).map(({ key, nextTick }) => [key, nextTick?.dueAt]),
    nextTickOf: (key: string) => until(async () => (await schedules.list({ key }))[0].nextTick),
  };
}

const ticksOf = (key: string) => ticks.filter((tick) => tick.key === key);

/** Each second is delivered or counted as missed, and none twice. */
function expectEverySecondOnce(key: string) {
  const own = ticksOf(key);
  const seconds = own.slice(1).map(({ dueAt }, index) => (+dueAt - +own[index].dueAt) / 1000);
  expect(seconds).toEqual(own.slice(1).map(({ missed }) => missed + 1));
}

describe.each(KINDS)('a schedule from data, %s,', (kind) => {
  it('may come from the settings of its provider', async () => {
    class Reports {
      constructor(@Inject('settings') private readonly settings: Record<string, string>) {}
      @OnSchedule((self) => self.settings.CRON ?? false, { id: 'on' }) on() {}
      @OnSchedule((self) => self.settings.OTHER ?? false, { id: 'off' }) off() {}
    }
    const settings = { provide: 'settings', useValue: { CRON: YEARLY } };
    const { schedules, publications, settled } = await start(kind, [Reports, settings]);
    await settled();
    const [tick, ...others] = await publications.list();
    expect([await schedules.list(), others]).toEqual([
      [
        {
          listenerId: 'on',
          expression: YEARLY,
          timeZone: 'UTC',
          isSet: false,
          nextTick: { id: tick.id, dueAt: newYear() },
        },
      ],
      [],
    ]);
  });

  it('gives each key its own ticks, until it is removed', async () => {
    const { set, schedules, publications, settled } = await start(kind);
    await Promise.all([set('a', EVERY_SECOND), set('b', EVERY_SECOND), set('c')]);
    await until(() => ticksOf('a').length >= 2 && ticksOf('b').length >= 2);
    await schedules.remove({ listenerId, key: 'a' });
    await schedules.remove({ listenerId, key: 'b' });
    await settled();
    ['a', 'b'].forEach(expectEverySecondOnce);
    expect(ticksOf('c')).toEqual([]);
    expect(await schedules.list()).toMatchObject([{ key: 'c', isSet: true }]);
    expect(await publications.list()).toMatchObject([{ dueAt: newYear() }]);
  });

  it('keeps the next tick when it is set again, and moves it for another expression or zone', async () => {
    const { set, schedules, publications, nextTicks } = await start(kind);
    await set('a');
    const before = await publications.list();
    await set('a');
    expect(await publications.list()).toEqual(before);
    await set('a', HOUR_EARLIER);
    expect(await nextTicks()).toEqual([['a', newYear(1, -1)]]);
    await schedules.set({ listenerId, key: 'a', expression: HOUR_EARLIER, timeZone: 'Europe/Berlin' });
    expect(await publications.list()).toMatchObject([{ dueAt: newYear(1, -2) }]);
  });

  it("overrides the decorator's expression in its zone, until it is removed", async () => {
    const { schedules, publications } = await start(kind, [reports(YEARLY, { timeZone: 'Asia/Tokyo' })]);
    await schedules.set({ listenerId, expression: HOUR_EARLIER });
    expect(await schedules.list()).toMatchObject([
      { expression: HOUR_EARLIER, timeZone: 'Asia/Tokyo', isSet: true },
    ]);
    expect(await publications.list()).toMatchObject([{ dueAt: newYear(1, -10) }]);
    await schedules.remove({ listenerId });
    await schedules.remove({ listenerId });
    expect(await schedules.list()).toMatchObject([{ expression: YEARLY, isSet: false }]);
    expect(await publications.list()).toMatchObject([{ dueAt: newYear(1, -9) }]);
  });

  it('commits or rolls back with the open transaction, and the last change holds', async () => {
    const { open, savepoint } = await stores.server.connect();
    const { set, schedules, transactions, nextTicks } = await start(kind);
    await set('kept');
    const undone = async () => {
      await set('undone');
      await schedules.remove({ listenerId, key: 'kept' });
      await schedules.set({ listenerId, key: 'apart', expression: YEARLY }, { transaction: null });
      fail('work');
    };
    await expect(transactions.run(open, undone)).rejects.toThrow('work');
    await transactions.run(open, async (tx) => {
      await transactions.run(savepoint(tx), undone, { savepoint: true }).catch(() => {});
      await set('changed');
      await set('changed', HOUR_EARLIER);
      await set('gone');
      await schedules.remove({ listenerId, key: 'gone' });
      expect(await schedules.list()).toMatchObject([{ key: 'apart' }, { key: 'kept' }]);
    });
    expect(await nextTicks()).toEqual([
      ['apart', newYear()],
      ['changed', newYear(1, -1)],
      ['kept', newYear()],
    ]);
  });

  it('can be set in onModuleInit, and by a durable listener', async () => {
    class Tenants {
      constructor(@Inject(Schedules) private readonly schedules: Schedules) {}
      onModuleInit() {
        return this.schedules.set({ listenerId, key: 'early', expression: YEARLY });
      }
      @OnApplicationEvent(Parcel, { id: 'tenants', durable: true }) hear({ content }: Parcel) {
        return this.schedules.set({ listenerId, key: content, expression: YEARLY });
      }
    }
    const { publish, settled, nextTicks } = await start(kind, [Tenants, reports()]);
    await publish(new Parcel('late'));
    await settled();
    expect(await nextTicks()).toEqual([
      ['early', newYear()],
      ['late', newYear()],
    ]);
  });

  it('is changed while its listener is paused, and a tick that was due goes with its schedule', async () => {
    const { set, schedules, publications, settled } = await start(kind);
    await publications.pause(listenerId);
    await set('a', EVERY_SECOND);
    await until(async () => (await publications.list({ state: 'waiting' })).length === 1);
    await schedules.remove({ listenerId, key: 'a' });
    await publications.resume(listenerId);
    await settled();
    expect([ticks, await publications.list()]).toEqual([[], []]);
  });

  it("does not hold one key's ticks back for another's, and never runs two of one key at once", async () => {
    const busy = gate();
    const { set, schedules } = await start(kind, [
      reports(false, {}, ({ key }) => key === 'slow' && busy.passed),
    ]);
    await set('slow', EVERY_SECOND);
    await until(() => ticks.length === 1);
    await schedules.remove({ listenerId, key: 'slow' });
    await Promise.all([set('slow', EVERY_SECOND), set('quick', EVERY_SECOND)]);
    await until(() => ticksOf('quick').length >= 2);
    expect(ticksOf('slow')).toHaveLength(1);
    busy.open();
    await until(() => ticksOf('slow').length >= 2);
  });

  it('goes on after a tick that is cancelled, aborted or has failed for good', async () => {
    const provider = reports(false, { durable: { retries: 0 } }, () => fail('down'));
    const { set, publications, settled, nextTicks, nextTickOf } = await start(kind, [provider]);
    await Promise.all([set('aborted'), set('cancelled'), set('failed')]);
    await publications.abort((await nextTickOf('aborted')).id);
    await publications.cancel((await nextTickOf('cancelled')).id);
    await publications.runNow((await nextTickOf('failed')).id);
    await settled();
    expect(await publications.failed()).toMatchObject([{ event: { key: 'failed' } }]);
    expect(await nextTicks()).toEqual([
      ['aborted', newYear(2)],
      ['cancelled', newYear(2)],
      ['failed', newYear()],
    ]);
  });

  it('keeps apart keys that differ only in case or a space, and takes any text', async () => {
    const keys = ['a', 'A', 'a ', "'; --", '\0', '\ud800', '東'.repeat(500)];
    const { set, schedules, publications, settled } = await start(kind);
    await Promise.all(keys.map((key) => set(key)));
    await publications.runNow({ listenerId });
    await settled();
    expect((await schedules.list()).map(({ key }) => key)).toEqual(keys.toSorted());
    expect(ticks.map(({ key }) => key).sort()).toEqual(keys.toSorted());
  });

  it('runs each of more schedules than one request takes, and removes what list gives', async () => {
    const keys = range(600).map(String).sort();
    const { set, schedules, publications, settled, nextTicks } = await start(kind);
    await Promise.all(keys.map((key) => set(key)));
    await publications.runNow({ listenerId });
    await settled();
    expect(ticks.map(({ key }) => key).sort()).toEqual(keys);
    expect(await nextTicks()).toEqual(keys.map((key) => [key, newYear()]));
    await Promise.all((await schedules.list()).map((each) => schedules.remove(each)));
    expect([await schedules.list(), await publications.list()]).toEqual([[], []]);
  });
});

describe.each(LASTING_KINDS)('a schedule from data across restarts, %s,', (kind) => {
  it('gets its next tick from the next app, if its app ended between a tick and the storing of the next', async () => {
    const place = stores.placeOf(kind);
    const busy = gate();
    const first = await start(kind, [reports(false, {}, () => busy.passed)], place);
    await first.set('a');
    await first.publications.runNow({ listenerId });
    await until(() => ticks.length === 1);
    const closing = first.app.close();
    await sleep(50);
    busy.open();
    await closing;
    const { publications } = await start(kind, [reports()], place);
    expect([await publications.list(), ticks.length]).toMatchObject([[{ dueAt: newYear() }], 1]);
  });

  it('outlasts a deploy that changes the decorator, and ends when its listener is retired', async () => {
    const place = stores.placeOf(kind);
    const first = await start(kind, [reports(YEARLY)], place);
    await first.set('a');
    await first.schedules.set({ listenerId, expression: HOUR_EARLIER });
    const listed = await first.schedules.list();
    await first.app.close();

    const second = await start(kind, [reports(false)], place);
    expect(await second.schedules.list()).toEqual(listed);
    await second.app.close();

    const { publications, schedules } = await start(kind, [], place);
    expect(await publications.retire(listenerId)).toBe(2);
    expect(await schedules.list()).toEqual([]);
  });
});

describe('a schedule from data on several instances', () => {
  it('is set by an app that lacks the listener, while no worker runs', async () => {
    await (await start(SERVER, [reports(false, { timeZone: 'Asia/Tokyo' })])).app.close();
    const { set, schedules } = await start(SERVER, []);
    await set('a', EVERY_SECOND);
    expect(await schedules.list()).toMatchObject([{ key: 'a', timeZone: 'Asia/Tokyo', nextTick: {} }]);
    await start(SERVER);
    await until(() => ticksOf('a').length >= 2);
    expectEverySecondOnce('a');
  });

  it("has the decorator's expression again after an app that lacks the listener has removed the override", async () => {
    await start(SERVER, [reports(YEARLY)]);
    const { schedules, publications } = await start(SERVER, []);
    await schedules.set({ listenerId, expression: HOUR_EARLIER });
    await schedules.remove({ listenerId });
    await until(async () => (await schedules.list()).length > 0);
    expect(await publications.list()).toMatchObject([{ dueAt: newYear() }]);
  });

  it('has each tick once, when three replicas set and run the same keys', async () => {
    const keys = range(10).map(String);
    const replicas = await Promise.all(
      range(3).map(() => start(SERVER, [reports(false, { durable: { concurrency: 2 } })])),
    );
    await Promise.all(replicas.flatMap(({ set }) => keys.map((key) => set(key, EVERY_SECOND))));
    await until(() => keys.every((key) => ticksOf(key).length >= 3));
    keys.forEach(expectEverySecondOnce);
  });
});

it('leaves a change to an operator, if its transaction on another database has an unknown outcome', async () => {
  const { server } = stores;
  await server.sql(`
    CREATE TABLE tenants (id text);
    CREATE FUNCTION hang_up() RETURNS trigger LANGUAGE plpgsql AS $$
      BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(10); RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON tenants INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hang_up()`);
  const { open, sql } = await server.connect();
  const { set, transactions, publications, nextTicks } = await start(KINDS[0]);
  const save = async (client: any) => {
    client.on('error', () => {});
    await sql(client, "INSERT INTO tenants VALUES ('a')");
    await set('a');
  };
  await expect(transactions.run(open, save)).rejects.toThrow();
  const failed = await until(async () => (await publications.list({ state: 'failed' }))[0]);
  expect([failed.error, await nextTicks()]).toEqual([expect.stringMatching(/outcome .* is unknown/), []]);
  await publications.runNow(failed.id);
  expect(await nextTicks()).toEqual([['a', newYear()]]);
});

it('gives each key every tick while a test moves the clock', async () => {
  const override = (builder) => withInMemoryStore(builder, { clock: 'manual' });
  const { app } = await bootDurable({}, { providers: [reports()], override });
  const [schedules, events] = [app.get(Schedules), recordEvents(app)];
  await schedules.set({ listenerId, key: 'hourly', expression: '0 * * * *' });
  await schedules.set({ listenerId, key: 'daily', expression: '30 3 * * *' });
  await events.advance(86_400);
  await schedules.remove({ listenerId, key: 'hourly' });
  await events.advance(86_400);
  expect([ticksOf('hourly').length, ticksOf('daily').length]).toEqual([24, 2]);
  expect(ticks.filter(({ missed }) => missed > 0)).toEqual([]);
});

describe('Schedules refuses', () => {
  const expression = YEARLY;
  it.each<[string, unknown, string]>([
    [
      'set',
      { listenerId, expression: '61 * * * *' },
      '"61 * * * *" is no cron expression: Invalid value for minute',
    ],
    ['set', { listenerId, expression: '0 0 30 2 *' }, 'the time "0 0 30 2 *" never comes.'],
    ['set', { listenerId }, '"expression" must be a string of 1 to 500 characters, but is undefined.'],
    ['set', { listenerId, expression, timeZone: 'Europe/Bonn' }, 'there is no time zone "Europe/Bonn".'],
    ['set', { listenerId, expression, tz: 'UTC' }, 'unknown option "tz".'],
    ['set', { listenerId, expression, key: 7 }, '"key" must be a string of 1 to 500 characters, but is 7.'],
    [
      'set',
      { listenerId, expression, key: undefined },
      '"key" must be a string of 1 to 500 characters, but is undefined.',
    ],
    ['set', { expression }, '"listenerId" must be a string that is not empty'],
    [
      'set',
      { listenerId: 'report', expression },
      'no listener with @OnSchedule has the id "report". Check the id',
    ],
    ['set', { listenerId: 'parcels', expression }, 'no listener with @OnSchedule has the id "parcels".'],
    ['remove', { listenerId: 'report' }, 'no listener with @OnSchedule has the id "report".'],
    [
      'remove',
      { listenerId, key: undefined },
      '"key" must be a string of 1 to 500 characters, but is undefined.',
    ],
    ['remove', listenerId, 'the options must be an object, but are "reports".'],
    ['list', { id: listenerId }, 'unknown option "id". Use one of: listenerId, key.'],
  ])('%s(%j)', async (method, argument, message) => {
    const { schedules, publications } = await start(KINDS[0], [reports(), listener('parcels')]);
    await expect(schedules[method](argument)).rejects.toThrow(`Schedules.${method}(): ${message}`);
    expect(await publications.list()).toEqual([]);
  });
});
