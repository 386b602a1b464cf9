import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { OnApplicationEvent } from 'nestjs-context-events';
import { type Delivery, DeliveryFailed, RetryLater } from 'nestjs-context-events/durable';
import { OnSchedule, ScheduledEvent } from 'nestjs-context-events/schedule';
import { calls, fail, gate } from '../support/app.js';
import { until } from '../support/durable.js';
import { KINDS, LASTING_KINDS, SERVER, useStores } from './stores.js';

const { placeOf, start } = useStores();
const ticks = calls as ScheduledEvent[];
const EVERY_SECOND = '* * * * * *';
const YEARLY = '0 0 1 1 *';
const year = new Date().getUTCFullYear();
const newYear = (yearsOn: number) => new Date(Date.UTC(year + yearsOn, 0));

function schedule(expression: any, options: object = {}, handle: any = () => {}) {
  class Reports {
    @OnSchedule(expression, { id: 'reports', ...options }) run(tick: ScheduledEvent, delivery: Delivery) {
      calls.push(tick);
      return handle(tick, delivery);
    }
  }
  return Reports;
}

/** Each second is delivered or counted as missed, and none twice. */
function expectEverySecondOnce() {
  const seconds = ticks.slice(1).map(({ dueAt }, index) => (+dueAt - +ticks[index].dueAt) / 1000);
  expect(seconds).toEqual(ticks.slice(1).map(({ missed }) => missed + 1));
}

/** Waits until the store's only delivery is the tick for that time. */
const nextIs = (publications, dueAt: Date) =>
  until(async () => {
    const listed = await publications.list({ listenerId: 'reports' });
    return listed.length === 1 && listed[0].state === 'delayed' && +listed[0].dueAt === +dueAt && listed[0];
  });

describe.each(KINDS)('a schedule, %s,', (kind) => {
  it('delivers each tick once, and not before its time', async () => {
    const early: unknown[] = [];
    await start(kind, [schedule(EVERY_SECOND, {}, ({ dueAt }) => dueAt > Date.now() && early.push(dueAt))]);
    await until(() => ticks.length >= 2);
    expectEverySecondOnce();
    expect([ticks[0] instanceof ScheduledEvent, ticks[0].dueAt.getMilliseconds()]).toEqual([true, 0]);
    expect(early).toEqual([]);
  });

  it('makes one delivery of the ticks that pass while it is busy or paused', async () => {
    const busy = gate();
    const { publications } = await start(kind, [schedule(EVERY_SECOND, {}, () => busy.passed)]);
    await until(() => ticks.length > 0);
    await sleep(1100);
    expect(ticks).toHaveLength(1);
    await publications.pause('reports');
    busy.open();
    await sleep(1100);
    expect(ticks).toHaveLength(1);
    await publications.resume('reports');
    await until(() => ticks.length >= 2);
    expect(ticks[1].missed).toBeGreaterThanOrEqual(1);
    expectEverySecondOnce();
  });

  it('lists the next tick as delayed, which settled() leaves alone, runNow keeps and cancel skips', async () => {
    const { publications, settled } = await start(kind, [schedule(YEARLY, { durable: { keepSeconds: 60 } })]);
    await settled();
    const [first] = await publications.list();
    expect(first).toMatchObject({ listenerId: 'reports', state: 'delayed', dueAt: newYear(1) });
    expect(ticks).toEqual([]);

    const askedAt = Date.now();
    expect(await publications.runNow({ listenerId: 'reports' })).toBe(1);
    await settled();
    expect(ticks).toMatchObject([{ missed: 0 }]);
    expect([+ticks[0].dueAt >= askedAt, +ticks[0].dueAt <= Date.now()]).toEqual([true, true]);
    expect(await publications.history()).toMatchObject([{ id: first.id, attempts: 1 }]);

    await publications.cancel((await nextIs(publications, newYear(1))).id);
    await publications.runNow((await nextIs(publications, newYear(2))).id);
    await settled();
    await nextIs(publications, newYear(2));
    expect(ticks).toHaveLength(2);
  });

  it('can be run by hand as often as it takes, and its next tick stays', async () => {
    const { publications, settled } = await start(kind, [schedule(YEARLY)]);
    for (let round = 0; round < 5; round++) {
      expect(await publications.runNow({ listenerId: 'reports' })).toBe(1);
      await settled();
    }
    expect(ticks).toHaveLength(5);
    await nextIs(publications, newYear(1));
  });

  it('still delivers the tick that comes due during an extra run', async () => {
    const busy = gate();
    const { publications } = await start(kind, [schedule('*/2 * * * * *', {}, () => busy.passed)]);
    await publications.runNow({ listenerId: 'reports' });
    await until(() => ticks.length > 0);
    await sleep(2000 - (+ticks[0].dueAt % 2000));
    busy.open();
    await until(() => ticks.length > 1);
    const [extra, next] = ticks;
    expect(+next.dueAt - next.missed * 2000).toBe(Math.floor(+extra.dueAt / 2000) * 2000 + 2000);
  });

  it('begins when its listener is added after start-up', async () => {
    const { multicaster, publications, settled } = await start(kind, []);
    multicaster.addApplicationListener(new (schedule(YEARLY))());
    await settled();
    expect(await publications.list()).toMatchObject([{ dueAt: newYear(1) }]);
  });

  it('reads the expression in its time zone', async () => {
    const { publications } = await start(kind, [schedule('0 9 1 1 *', { timeZone: 'Asia/Tokyo' })]);
    expect(await publications.list()).toMatchObject([{ dueAt: newYear(1) }]);
  });

  it('gives every attempt the same tick, and goes on after one that has failed for good', async () => {
    const notices: DeliveryFailed[] = [];
    class Alerts {
      @OnApplicationEvent(DeliveryFailed, { id: 'alerts', durable: true }) hear(failed: DeliveryFailed) {
        notices.push(failed);
      }
    }
    const durable = { retries: 1, retryDelaySeconds: 0 };
    const failTwice = () => ticks.length <= 2 && sleep(1100).then(() => fail('down'));
    const { publications } = await start(kind, [schedule(EVERY_SECOND, { durable }, failTwice), Alerts]);
    await until(() => ticks.length >= 3 && notices.length > 0);
    expect(ticks.shift()).toEqual(ticks[0]);
    expectEverySecondOnce();
    expect(notices).toMatchObject([{ listenerId: 'reports', event: ticks[0], attempts: 2 }]);
    expect(await publications.failed()).toMatchObject([{ event: ticks[0], error: 'down' }]);
  });

  it('does not run a failed tick again beside a later one', async () => {
    const busy = gate();
    const handle = () => (ticks.length === 1 ? fail('down') : busy.passed);
    const { publications, settled } = await start(kind, [
      schedule(YEARLY, { durable: { retries: 0 } }, handle),
    ]);
    const runNext = () => until(() => publications.runNow({ listenerId: 'reports', state: 'delayed' }));
    await runNext();
    await settled();
    await runNext();
    await until(() => ticks.length === 2);
    await publications.resubmit({ listenerId: 'reports' });
    await sleep(500);
    expect(ticks).toHaveLength(2);
    busy.open();
    await until(() => ticks.length === 3);
    expect(ticks).toEqual([ticks[0], ticks[1], ticks[0]]);
    await nextIs(publications, newYear(1));
  });

  it('keeps a tick that RetryLater has put off', async () => {
    const handle = () => ticks.length === 1 && fail(new RetryLater(0.1));
    const { publications } = await start(kind, [schedule(YEARLY, {}, handle)]);
    await publications.runNow({ listenerId: 'reports' });
    await nextIs(publications, newYear(1));
    expect(ticks).toEqual([ticks[0], ticks[0]]);
  });

  it('does not run for a tick that somebody publishes', async () => {
    const { publish, settled, publications } = await start(kind, [schedule(YEARLY)]);
    await publish(new ScheduledEvent(new Date(), 0));
    await settled();
    expect(ticks).toEqual([]);
    expect(await publications.list()).toHaveLength(1);
  });
});

describe.each(LASTING_KINDS)('a schedule across restarts, %s,', (kind) => {
  function restarts() {
    const place = placeOf(kind);
    return (providers: any[]) => start(kind, providers, place);
  }

  it('makes one delivery of the ticks that pass while no instance runs', async () => {
    const deploy = restarts();
    const { app } = await deploy([schedule(EVERY_SECOND)]);
    await app.close();
    const before = ticks.length;
    await sleep(2100);
    await deploy([schedule(EVERY_SECOND)]);
    await until(() => ticks.length > before);
    expect(ticks[before].missed).toBeGreaterThanOrEqual(1);
    expectEverySecondOnce();
  });

  it('does not run the tick that was due when a deploy has turned it off', async () => {
    const deploy = restarts();
    const first = await deploy([schedule(YEARLY)]);
    await first.app.close();
    const operator = await deploy([]);
    expect(await operator.publications.runNow({ listenerId: 'reports' })).toBe(1);
    await operator.app.close();
    const { publications } = await deploy([schedule(false)]);
    await until(async () => (await publications.list()).length === 0);
    expect(ticks).toEqual([]);
  });

  it('gives a tick that has not begun the deployed settings', async () => {
    const deploy = restarts();
    const { app } = await deploy([schedule(YEARLY, { durable: { timeoutSeconds: 1, retries: 0 } })]);
    await app.close();
    const durable = { timeoutSeconds: 60, retries: 1, retryDelaySeconds: 0 };
    const handle = (_, { attempt }) => attempt === 1 && sleep(1200).then(() => fail('down'));
    const { publications, settled, failures } = await deploy([schedule(YEARLY, { durable }, handle)]);
    await publications.runNow({ listenerId: 'reports' });
    await settled();
    expect([ticks.length, failures]).toMatchObject([2, [{ message: 'down', final: false }]]);
  });

  it('keeps its next tick, moves it for a new expression or zone, and ends when it is retired', async () => {
    const deploy = restarts();
    const listedBy = async (provider: unknown) => {
      const { app, publications } = await deploy([provider]);
      return publications.list().finally(() => app.close());
    };
    expect(await listedBy(schedule(YEARLY))).toEqual(await listedBy(schedule(YEARLY)));
    const at = (hours: number) => [{ dueAt: new Date(+newYear(1) + hours * 3_600_000) }];
    expect(await listedBy(schedule('0 23 31 12 *'))).toMatchObject(at(-1));
    expect(await listedBy(schedule('0 23 31 12 *', { timeZone: 'Europe/Berlin' }))).toMatchObject(at(-2));

    const { publications } = await deploy([]);
    expect(await publications.retire('reports')).toBe(1);
    expect(await publications.counts()).toMatchObject({ pending: 0, listeners: [] });
    expect(ticks).toEqual([]);
  });
});

describe('a schedule on several instances', () => {
  const instance = (provider: unknown, store = {}) => start(SERVER, [provider], store);

  it('runs once for each tick, with three replicas', async () => {
    await Promise.all([1, 2, 3].map(() => instance(schedule(EVERY_SECOND))));
    await until(() => ticks.length >= 3);
    expectEverySecondOnce();
  });

  it('has no tick twice while two expressions run side by side, and the new one in the end', async () => {
    const old = await instance(schedule(EVERY_SECOND));
    await until(() => ticks.length > 0);
    const { publications } = await instance(schedule(YEARLY));
    const next = await nextIs(publications, newYear(1));
    const delivered = ticks.length;
    await sleep(1500);
    await old.app.close();
    expect(await publications.list()).toEqual([next]);
    expect(ticks).toHaveLength(delivered);
    expect(new Set(ticks.map(({ dueAt }) => +dueAt)).size).toBe(delivered);
  });

  it('goes back to the old expression when a deploy is rolled back', async () => {
    const old = await instance(schedule(YEARLY));
    const { app } = await instance(schedule('0 23 31 12 *'));
    await nextIs(old.publications, new Date(+newYear(1) - 3_600_000));
    await app.close();
    await nextIs(old.publications, newYear(1));
  });

  it('has no tick once a deploy has turned it off, though the old instance still runs', async () => {
    const old = await instance(schedule(YEARLY));
    const { app, publications } = await instance(schedule(false));
    await until(async () => (await publications.list()).length === 0);
    await old.settled();
    expect(await publications.list()).toEqual([]);
    await app.close();
    await nextIs(old.publications, newYear(1));
  });

  it('does not run for a tick that another instance publishes', async () => {
    const { settled, publications } = await instance(schedule(YEARLY));
    const { publish } = await start(SERVER, []);
    await publish(new ScheduledEvent(new Date(), 0));
    await settled();
    expect([ticks, await publications.list()]).toMatchObject([[], [{ dueAt: newYear(1) }]]);
  });

  it('is left to the instances that work it', async () => {
    const { publications } = await instance(schedule(EVERY_SECOND), { workers: false });
    expect(await publications.list()).toEqual([]);
    await instance(schedule(EVERY_SECOND));
    await until(() => ticks.length > 0);
  });
});
