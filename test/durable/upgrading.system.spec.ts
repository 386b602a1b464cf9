import { join } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { describe, expect, it, jest } from '@jest/globals';
import { byKey, byNumber, FORMAT_1, FORMAT_2, type Order, orders, useReleases } from '../support/deploy.js';
import { useServer } from '../support/durable-server.js';
import { until } from '../support/durable.js';

jest.setTimeout(180_000);
const server = useServer();
const { start, notes, got, gets, began, dataDir } = useReleases();
const onServer = () => ({ connectionString: server.url });
const storeOf = (kind: string) => (kind === 'PostgreSQL' ? onServer() : { dataDir: dataDir() });
const startOld = (listeners?: object[], store: object = onServer()) =>
  start('old', FORMAT_2, store, listeners);
const startNew = (listeners?: object[], store: object = onServer()) =>
  start('new', undefined, store, listeners);
const startWeb = (listeners?: object[]) => startNew(listeners, { ...onServer(), workers: false });

const PLAIN = { id: 'plain', retries: 0 };
const KEYED = { id: 'keyed', keyed: true, retries: 0 };
const numbers = (list: Order[]) => list.map(({ number }) => number);

/** But for what the test's listeners threw, and a wait that the store cut short on a busy machine. */
function troubleOf(...instances: { logged(): string[] }[]) {
  return instances.flatMap((each) => each.logged()).filter((line) => !/fails on|lock timeout/.test(line));
}

/** Each attempt ended before the next of its key began, whichever instance made it. */
function expectOneAtATime(listener: string, published: Order[]) {
  const steps = notes(listener).map(({ order, step }) => ({ ...order, text: step }));
  const expected = published.flatMap((order) => ['began', 'ended'].map((text) => ({ ...order, text })));
  expect(byKey(steps)).toEqual(byKey(expected));
  expect(byKey(got(listener))).toEqual(byKey(published));
}

async function statesIn(kind: string, hasOutbox: boolean) {
  const outbox = `UNION SELECT listener || CASE WHEN plan IS NULL THEN ' unplanned' ELSE ' outbox' END
    FROM nestjs_events.durable_outbox`;
  const text = `SELECT substr(name, 7) || ' ' || state AS found FROM nestjs_events.job ${hasOutbox ? outbox : ''}`;
  if (kind === 'PostgreSQL') return (await server.sql(text)).map(({ found }) => found);
  const database = new PGlite(join(dataDir(), 'pgdata'));
  const { rows } = await database.query<{ found: string }>(text).finally(() => database.close());
  return rows.map(({ found }) => found);
}

describe.each(['PostgreSQL', 'embedded'])('on %s', (kind) => {
  it.each([FORMAT_1, FORMAT_2])(
    'all that %s has stored is delivered whole and in key order',
    async (commit) => {
      const store = storeOf(kind);
      const isFormat2 = commit === FORMAT_2;
      const listeners = [
        { id: 'plain', concurrency: 1, retryDelaySeconds: 0 },
        { id: 'keyed', keyed: true, concurrency: 1, retryDelaySeconds: 0 },
        { id: 'failed', keyed: true, retries: 0 },
        { id: 'retrying', keyed: true, retryDelaySeconds: 3600 },
        ...(isFormat2 ? [{ id: 'delayed', delaySeconds: 3600 }] : []),
      ];
      // The last instance of the old release lacks this one, so its events stay in the outbox with no key.
      const absent = isFormat2 ? [{ id: 'absent', keyed: true }] : [];
      const trouble = [{ holds: [1] }, { holds: [1] }, { fails: [1] }, { fails: [1] }];
      if (isFormat2) await (await start('old', commit, store, absent)).stop();
      const troubled = listeners.map((listener, index) => ({ ...listener, ...trouble[index] }));
      const old = await start('old', commit, store, troubled);
      await old.publish(orders(0, 2));
      for (const id of ['plain', 'keyed']) await began(id, 1);
      await old.publish(orders(2, 7));
      for (const id of ['failed', 'retrying']) await gets(id, 5);
      await until(async () => {
        const { active, failed } = await old.call('counts');
        return active === 2 && failed === 1;
      });
      await old.publishAndDie(orders(9, 1));
      expect(await statesIn(kind, isFormat2)).toEqual(
        expect.arrayContaining([
          ...['plain active', 'keyed active', 'failed failed', 'failed created', 'retrying retry'],
          ...(isFormat2 ? ['delayed created', 'keyed outbox', 'absent unplanned'] : ['keyed created']),
        ]),
      );
      if (kind === 'PostgreSQL') await server.loseHeartbeats();

      const next = await startNew([...listeners, ...absent], store);
      const all = orders(0, 12);
      await next.publish(all.slice(10));
      for (const id of ['plain', 'keyed']) await gets(id, 12);
      for (const id of ['failed', 'retrying']) await gets(id, 6);
      expect(await next.call('list', { state: 'failed' })).toMatchObject([
        { listenerId: 'failed', eventName: 'order.placed', attempts: 1, error: 'Order 1 fails on old.' },
      ]);
      expect(await next.call('list', { state: 'retrying' })).toMatchObject([{ listenerId: 'retrying' }]);
      for (const id of ['failed', 'retrying']) expect(numbers(got(id))).toEqual([0, 2, 4, 6, 8, 10]);
      expect(got('delayed')).toEqual([]);

      for (const { id } of [...listeners, ...absent]) {
        await next.call('runNow', { listenerId: id });
        await gets(id, 12);
      }
      await next.stop();
      for (const { id, keyed } of [...listeners, ...absent] as { id: string; keyed?: boolean }[]) {
        const sorted = keyed ? byKey : byNumber;
        expect({ [id]: sorted(got(id)) }).toEqual({ [id]: sorted(all) });
      }
      expect(troubleOf(next)).toEqual([]);
    },
  );

  it(`a roll-back to ${FORMAT_2} delivers what this release has stored`, async () => {
    const store = storeOf(kind);
    const listeners = [
      { id: 'plain', concurrency: 1, retryDelaySeconds: 0 },
      { id: 'keyed', keyed: true, concurrency: 1, retryDelaySeconds: 0 },
      { id: 'failed', keyed: true, retries: 0 },
    ];
    const trouble = [{ holds: [0] }, { holds: [0] }, { fails: [0] }];
    const troubled = listeners.map((listener, index) => ({ ...listener, ...trouble[index] }));
    const next = await startNew(troubled, store);
    const all = orders(0, 9, 1);
    await next.publish(all.slice(0, 6));
    for (const id of ['plain', 'keyed']) await began(id, 0);
    await until(async () => (await next.call('counts')).failed === 1);
    await next.publishAndDie(all.slice(6, 7));
    if (kind === 'PostgreSQL') await server.loseHeartbeats();

    const old = await startOld(listeners, store);
    await old.publish(all.slice(7));
    expect(await old.call('failed')).toMatchObject([
      { listenerId: 'failed', error: 'Order 0 fails on new.' },
    ]);
    await old.call('resubmit', { listenerId: 'failed' });
    for (const { id } of listeners) await gets(id, 9);
    await old.stop();
    expect([byNumber(got('plain')), got('keyed'), got('failed')]).toEqual([all, all, all]);
    expect(troubleOf(old)).toEqual([]);
  });
});

describe(`an instance of ${FORMAT_2} beside a new one`, () => {
  it('works through the upgrade, shares the work and the keys, and can be restarted', async () => {
    const listeners = [PLAIN, KEYED].map((listener) => ({ ...listener, concurrency: 2 }));
    const holding = listeners.map((listener) => ({ ...listener, holds: numbers(orders(10_000, 8)) }));
    const published: Order[] = [];
    async function publish(instance: { publish(list: Order[]): Promise<void> }, list: Order[]) {
      published.push(...list);
      await instance.publish(list);
    }
    const old = await startOld(holding);
    let isUpgraded = false;
    const starting = startNew(holding).finally(() => (isUpgraded = true));
    while (!isUpgraded) {
      await publish(old, orders(published.length, 8, 8));
      await gets('keyed', published.length - 4);
    }
    const next = await starting;
    await server.drained();

    // Neither has the slots for all of these, so both are at work when the backlog is let go.
    await publish(next, orders(10_000, 8, 8));
    for (let from = 20_000; from < 20_160; from += 20)
      await publish(from % 40 ? next : old, orders(from, 20, 8));
    await until(async () => (await next.call('counts')).active === 8);
    expect(await server.sql('SELECT FROM nestjs_events.durable_body')).not.toHaveLength(0);
    expect(await old.call('counts')).toMatchObject({ pending: 328, active: 8, failed: 0 });
    await Promise.all([old.goOn(), next.goOn()]);
    await gets('keyed', published.length - 80);
    await old.stop();
    await server.drained();
    await next.stop();

    const again = await startOld(listeners);
    await publish(again, orders(30_000, 16, 8));
    await server.drained();
    expect(byNumber(got('plain'))).toEqual(published);
    expectOneAtATime('keyed', published);
    // An exchange that was waiting for the upgrade's locks finds its functions gone, and is sent again.
    const isOvertaken = (line: string) =>
      /will try again: function nestjs_events\.\w+\(.*\) does not exist/.test(line);
    expect(troubleOf(old).filter(isOvertaken).length).toBeLessThanOrEqual(1);
    expect(troubleOf(old).filter((line) => !isOvertaken(line))).toEqual([]);
    expect(troubleOf(next, again)).toEqual([]);
    expect(await server.sql('SELECT max(version) FROM nestjs_events.durable_version')).toEqual([{ max: 3 }]);
  });

  it.each([
    ['old', 'new'],
    ['new', 'old'],
  ])('the %s one delivers for the %s one, which lacks its listeners, and drops repeats', async (working) => {
    const listeners = [PLAIN, KEYED, { id: 'even', keyed: true, onlyEven: true, retries: 0 }];
    const [startWorker, startPublisher] = working === 'old' ? [startOld, startNew] : [startNew, startOld];
    const worker = await startWorker(listeners);
    const publisher = await startPublisher();
    const all = orders(0, 18, 3);
    await publisher.publish(all.slice(0, 6), { idempotent: true });
    await worker.publish(all.slice(3, 12), { idempotent: true });
    await publisher.publish(all.slice(9), { idempotent: true });
    await server.drained();
    expect(byNumber(got('plain'))).toEqual(all);
    expectOneAtATime('keyed', all);
    expectOneAtATime(
      'even',
      all.filter(({ number }) => number % 2 === 0),
    );
    expect(troubleOf(worker, publisher)).toEqual([]);
  });

  it('both get every event of an everyInstance listener', async () => {
    const listeners = [PLAIN, KEYED].map((listener) => ({ ...listener, everyInstance: true }));
    const old = await startOld(listeners);
    const next = await startNew(listeners);
    const all = orders(0, 12);
    await old.publish(all.slice(0, 6));
    await next.publish(all.slice(6));
    await server.drained();
    for (const by of ['old', 'new'])
      expect([byNumber(got('plain', by)), byKey(got('keyed', by))]).toEqual([all, byKey(all)]);
    await old.stop();
    expect(await server.sql(`SELECT FROM nestjs_events.queue WHERE name LIKE '%/instance-%'`)).toHaveLength(
      2,
    );
    expect(troubleOf(old, next)).toEqual([]);
  });

  it('what fails or is in hand on it keeps its key, and the new one takes it from there', async () => {
    const listeners = [
      { id: 'retrying', keyed: true, retryDelaySeconds: 3600 },
      { id: 'failed', keyed: true, retries: 0 },
      { id: 'discarded', keyed: true, retries: 0 },
      { id: 'held', keyed: true, retryDelaySeconds: 0 },
    ];
    const troubled = listeners.map((each) => ({ ...each, [each.id === 'held' ? 'holds' : 'fails']: [0] }));
    const old = await startOld(troubled);
    const web = await startWeb(listeners);
    const all = orders(0, 4, 1);
    await web.publish(all);
    await began('held', 0);
    await until(async () => {
      const { retrying, failed } = await web.call('counts');
      return retrying === 1 && failed === 2;
    });
    const [{ id }] = await web.call('list', { listenerId: 'failed', state: 'failed' });
    expect(await web.call('get', id)).toMatchObject({
      event: all[0],
      errors: [{ attempt: 1, message: 'Order 0 fails on old.' }],
    });
    await old.call('discard', { listenerId: 'discarded' });
    await until(async () => (await web.call('list', { listenerId: 'discarded' })).length === 0);
    await old.stop('SIGKILL');
    await server.loseHeartbeats();

    const next = await startNew(listeners);
    for (const listenerId of ['retrying', 'failed']) await next.call('runNow', { listenerId });
    for (const listener of ['retrying', 'failed', 'held']) {
      await gets(listener, 4);
      expect(got(listener, 'new')).toEqual(all);
      expect(notes(listener, 'ended').map(({ attempt }) => attempt)).toEqual([2, 1, 1, 1]);
    }
    expect(got('discarded', 'old')).toEqual(all.slice(1));
    expect(troubleOf(old, web, next)).toEqual([]);
  });

  it('keeps to a pause, and delivers only the last of what the new one debounces', async () => {
    const paused = [
      { ...KEYED, id: 'paused' },
      { ...PLAIN, id: 'broadcast', everyInstance: true },
    ];
    const old = await startOld([PLAIN, ...paused, { id: 'debounced', retries: 0 }]);
    const web = await startWeb([PLAIN, ...paused, { id: 'debounced', retries: 0, debounceSeconds: 3600 }]);
    for (const { id } of paused) await web.call('pause', id);
    const all = orders(0, 10);
    await web.publish(all.slice(0, 8));
    await old.publish(all.slice(8));
    await gets('plain', 10);
    await until(async () => (await server.sql('SELECT FROM nestjs_events.durable_outbox')).length === 0);
    // Its own events have the options of its own listener.
    await gets('debounced', 2);
    expect([notes('paused'), notes('broadcast'), byNumber(got('debounced'))]).toEqual([[], [], all.slice(8)]);

    for (const { id } of paused) await web.call('resume', id);
    await web.call('runNow', { listenerId: 'debounced' });
    await server.drained();
    expectOneAtATime('paused', all);
    expect([byNumber(got('broadcast')), byNumber(got('debounced'))]).toEqual([all, all.slice(6)]);
    expect(troubleOf(old, web)).toEqual([]);
  });

  it('never takes a named event, also of a listener that it has, and keeps its place in its key', async () => {
    const before = [PLAIN, KEYED, { id: 'even', keyed: true, onlyEven: true, retries: 0 }];
    const after = before.map((listener) => ({ ...listener, on: 'order.*' }));
    const old = await startOld([...before, { id: 'witness' }]);
    const web = await startWeb(after);
    const stranger = await startNew();
    const all = orders(0, 12, 1);
    await web.publish(all.slice(0, 4), { as: 'order.placed' });
    await until(async () => (await server.sql('SELECT FROM nestjs_events.durable_outbox')).length === 0);
    await old.publish(all.slice(4, 6));
    await gets('plain', 2);
    await web.stop();
    // These stay in the outbox, since only an instance that can read them can tell their keys.
    await stranger.publish(all.slice(6, 10), { as: 'order.placed' });
    await old.publish(all.slice(10));
    await gets('witness', 4);
    expect([byNumber(got('plain')), notes('keyed'), notes('even')]).toEqual([all.slice(4, 6), [], []]);

    const next = await startNew(after);
    await server.drained(60);
    const named = [...all.slice(0, 4), ...all.slice(6, 10)];
    expect([byNumber(got('plain')), byNumber(got('plain', 'new'))]).toEqual([all, named]);
    expect([got('keyed'), got('keyed', 'new')]).toEqual([all, named]);
    expect(numbers(got('even'))).toEqual([0, 2, 4, 6, 8, 10]);
    expect(troubleOf(old, web, stranger, next).filter((line) => !/leaves stored events/.test(line))).toEqual(
      [],
    );
  });

  // Its own heartbeat locks the rows of the jobs that it has in hand.
  it('waits for the locked row of a job that it has finished, as it did before the upgrade', async () => {
    const old = await startOld([{ ...PLAIN, holds: [0] }]);
    await server.start([]);
    await old.publish(orders(0, 1));
    await began('plain', 0);
    const unlock = await server.hold('SELECT FROM nestjs_events.job_common FOR UPDATE');
    await old.goOn();
    const waiting = `SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query LIKE '%durable_exchange%'`;
    await until(async () => old.logged().length > 0 || (await server.sql(waiting)).length > 0);
    await unlock();
    await server.drained();
    expect([old.logged(), got('plain')]).toEqual([[], orders(0, 1)]);
  });
});

describe(`an instance of ${FORMAT_1}`, () => {
  // It cannot read a shared body.
  const small = (list: Order[]) => list.map((order) => ({ ...order, text: 'small' }));

  it('runs beside a new one: either delivers what the other publishes, in key order', async () => {
    const old = await start('old', FORMAT_1, onServer(), [PLAIN, KEYED]);
    const web = await startWeb([PLAIN, KEYED]);
    const all = small(orders(0, 140, 4));
    await web.publish(all.slice(0, 20));
    await server.drained();
    expect(byKey(got('keyed', 'old'))).toEqual(byKey(all.slice(0, 20)));

    const next = await startNew([PLAIN, KEYED]);
    await server.pause();
    await old.publish(all.slice(20, 80));
    await next.publish(all.slice(80));
    await server.resume();
    await gets('keyed', 40);
    await old.stop();
    await server.drained();
    expect(byNumber(got('plain'))).toEqual(all);
    expectOneAtATime('keyed', all);
    expect(troubleOf(old, web, next)).toEqual([]);
  });

  it('fails a large event of a new one, which is kept whole for a resubmit', async () => {
    const old = await start('old', FORMAT_1, onServer(), [PLAIN]);
    const web = await startWeb([PLAIN]);
    await web.publish(orders(0, 1));
    await until(async () => (await web.call('counts')).failed === 1);
    await old.stop();
    const next = await startNew([PLAIN]);
    await next.call('resubmit', { listenerId: 'plain' });
    await gets('plain', 1);
    expect(got('plain', 'new')).toEqual(orders(0, 1));
  });
});

it.each([
  [FORMAT_1, 'app of format 1'],
  [FORMAT_2, 'app of format 2'],
])('a role with rights to the tables of %s has them to the new ones', async (commit, user) => {
  await (await start('old', commit, onServer())).stop();
  await server.sql(`CREATE ROLE "${user}" LOGIN; GRANT USAGE ON SCHEMA nestjs_events TO "${user}";
    GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA nestjs_events TO "${user}"`);
  await server.start([]);
  const next = await startNew([PLAIN], { ...onServer(), connection: { user }, migrate: false });
  await next.publish(orders(0, 2));
  await gets('plain', 2);
  expect([byNumber(got('plain')), troubleOf(next)]).toEqual([orders(0, 2), []]);
});
