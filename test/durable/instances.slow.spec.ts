import { describe, expect, it } from '@jest/globals';
import { calls, expectErrors, fail, gate, Ping, warnings } from '../support/app.js';
import { placed, startInstance, subscribed } from '../support/cluster.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel, quickly, range, TIME_SCALE, until } from '../support/durable.js';
import { tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const { sql, start, drained } = server;
const instance = ({ store = {}, ...settings }: any = {}) =>
  startInstance({ store: { connectionString: server.url, ...store }, ...settings });
/** One that does not wait long before it gives others up for dead. */
const supervising = () => instance({ timeScale: TIME_SCALE });

describe('an instance that lacks a listener', () => {
  it('reaches it in the transaction, through a base class, by its filters, in key order and once', async () => {
    const web = await instance({ store: { notify: false } });
    const listeners = [
      { id: 'all', keyed: true },
      { id: 'even', type: 'Placed', keyed: true, onlyEven: true },
      { id: 'checkout', type: 'Paid', source: 'Checkout' },
      { id: 'late', type: 'Paid', delaySeconds: 3600 },
    ];
    const worker = await instance({ listeners });
    await subscribed();
    await web.publish(placed(100), { rollBack: true });
    for (const number of range(20)) await (number % 3 ? web : worker).publish(placed(number));
    await web.publish([['Paid', 1]]);
    await web.publish([['Paid', 2]], { source: 'Importer' });
    await worker.printed('got all Paid 2');
    await until(async () => (await server.stored()).every(({ listenerId }) => listenerId === 'late'));
    expect(await server.stored()).toHaveLength(2);
    await worker.stop();
    expect(worker.got('all')).toEqual([...range(20).map((number) => `Placed ${number}`), 'Paid 1', 'Paid 2']);
    expect(worker.got('even')).toEqual(range(10).map((number) => `Placed ${2 * number}`));
    expect([worker.got('checkout'), worker.got('late')]).toEqual([['Paid 1'], []]);
    expect(web.output() + worker.output()).not.toMatch(/WARN|ERROR/);
  });

  it('reaches it with its first event after a freeze, as in a serverless function, in which it was deployed', async () => {
    const web = await instance({ store: { workers: false, notify: false } });
    await web.publish(placed(1));
    web.child.kill('SIGSTOP');
    const worker = await instance({ listeners: [{ id: 'billing' }] });
    await subscribed();
    const publishing = web.publish(placed(2));
    web.child.kill('SIGCONT');
    await publishing.then(() => drained());
    await worker.stop();
    expect(worker.got('billing')).toEqual(['Placed 2']);
  });

  it('warns once of an event that it publishes before the first start of any listener for it', async () => {
    const early = await start([]);
    early.multicaster.on(Parcel, () => fail('in line'), { order: 0 });
    for (const content of [1, 2]) await expect(early.publish(new Parcel(content))).rejects.toThrow('in line');
    await early.publish(new Ping());
    expect(warnings.splice(0)).toEqual([
      expect.stringMatching(/^Parcel was published and not stored.*start that worker/),
    ]);

    const worker = await start([listener('a')]);
    const web = await start([]);
    await web.publish(new Parcel(3));
    await worker.publish(new Parcel(4));
    await worker.drained();
    expect([calls.sort(), warnings]).toEqual([[3, 4], []]);
  });

  it('reaches it while no instance that has it is running', async () => {
    const listeners = [{ id: 'billing', keyed: true }];
    await (await instance({ listeners })).stop();
    const web = await instance();
    await web.publish(placed(...range(600)));
    await web.stop();
    const workers = await Promise.all([
      instance({ listeners }),
      instance({ listeners, store: { workers: false } }),
    ]);
    await drained();
    await Promise.all(workers.map((worker) => worker.stop()));
    expect(workers.map((worker) => worker.got('billing'))).toEqual([
      range(600).map((number) => `Placed ${number}`),
      [],
    ]);
  });

  it('keeps its key in order, and holds up no other listener, while a propagator is slow and then fails', async () => {
    expectErrors(/Parcel: once/);
    const slow = gate();
    let restores = 0;
    const restore = (_, run) =>
      restores++ === 0 ? slow.passed.then(() => fail('no tenant just now')) : run();
    const handle = ({ content }, { attempt }) =>
      content === 1 && attempt === 1 ? fail('once') : calls.push(content);
    const propagators = [{ name: 'tenant', capture() {}, restore }];
    const worker = await start([listener('a', { key: () => 'k' }, handle)], { propagators });
    const web = await start([]);
    for (const content of [1, 2]) await web.publish(new Parcel(content));
    await until(() => restores > 0);
    worker.multicaster.on(Parcel, () => slow.open(), { id: 'other', durable: true });
    await worker.publish(new Parcel(3));
    await worker.drained();
    expect(calls).toEqual([1, 2, 3]);
  });

  it('lists the event as failed if the key cannot be had, unless the condition passes it over', async () => {
    expectErrors(/reading 'id'/);
    const key = ({ content }) => content.customer.id;
    const { multicaster, publications, drained } = await start([]);
    multicaster.on(Parcel, ({ content }) => calls.push(content), {
      id: 'a',
      durable: { key, retries: 0 },
      condition: ({ content }) => content !== 'skipped',
    });
    await server.subscribed('a');
    const web = await start([]);
    for (const content of ['skipped', 'broken', { customer: { id: 'c' } }])
      await web.publish(new Parcel(content));
    await drained();
    expect([calls, await publications.failed()]).toMatchObject([
      [{ customer: { id: 'c' } }],
      [{ event: { content: 'broken' } }],
    ]);
  });
});

describe('removing a listener', () => {
  it('brings no warning while an instance has it; then one, whose events are kept until one call ends it', async () => {
    const worker = await instance({ listeners: [{ id: 'billing', hangsOn: 0, keyed: true }] });
    const web = await supervising();
    await web.publish(placed(0, 1, 2));
    await worker.printed('hanging');
    const { publications } = await start([]);
    expect([warnings, web.output()]).toEqual([[], 'up\ndone 1\n']);

    await worker.stop('SIGKILL');
    await tables.expireInstances('billing');
    await tables.expireClaims();
    await until(async () => (await publications.counts()).active === 0);
    await start([]);
    expect(warnings).toEqual([
      expect.stringMatching(/^3 stored events are kept for the durable listener billing, which no running/),
    ]);
    expect(warnings[0]).not.toContain('discard');

    expect(await publications.discard({ listenerId: 'billing', pending: true })).toBe(3);
    await subscribed();
    await web.publish(placed(3));
    expect([await server.stored(), (await publications.counts()).listeners]).toEqual([[], []]);
  });

  it('does not end the subscription of a listener that is running', async () => {
    const worker = await start([listener('a')], quickly);
    const web = await start([]);
    await web.publications.discard({ listenerId: 'a', pending: true });
    expect(await server.operator.listeners()).toMatchObject([{ listenerId: 'a', hears: ['test.parcel'] }]);
    await tables.forgetSubscriptions();
    await until(async () => (await server.operator.listeners())[0]?.hears.length);
    await (await start([])).publish(new Parcel(1));
    await worker.drained();
    expect(calls).toEqual([1]);
  });
});

describe('an everyInstance listener', () => {
  const cache = () => instance({ listeners: [{ id: 'cache', everyInstance: true, keyed: true }] });
  const expire = () => tables.expireInstances('cache');

  it("gets each committed event on all three, the publisher's too, through dropped connections and at any size", async () => {
    const all = await Promise.all([cache(), cache(), cache()]);
    const web = await instance();
    await all[0].publish(placed(100), { rollBack: true });
    await all[0].publish(placed(0));
    await web.publish([['Placed', 1, { text: 'x'.repeat(1_048_000) }]]);
    all[2].child.kill('SIGSTOP');
    await all[1].publish(placed(2));
    const dropped = await sql(
      `SELECT pid, pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()`,
    );
    const lingering = () =>
      sql('SELECT FROM pg_stat_activity WHERE pid = ANY($1)', [dropped.map(({ pid }) => pid)]);
    await until(async () => (await lingering()).length === 0);
    await until(async () => web.publish(placed(3)).then(() => !/rejected.*\ndone \d+\n$/.test(web.output())));
    all[2].child.kill('SIGCONT');
    for (const each of all) await each.printed('got cache Placed 3');
    for (const each of all) expect(each.got('cache')).toEqual(range(4).map((number) => `Placed ${number}`));
    expect(all[2].output()).toContain('got cache Placed 1 1 1048000');
  });

  it('leaves nothing to pile up when its instances close or are killed', async () => {
    const [closing, killed] = await Promise.all([cache(), cache()]);
    const web = await supervising();
    await web.publish(placed(1));
    await Promise.all([closing.printed('got'), killed.printed('got')]);
    await closing.stop();
    await killed.stop('SIGKILL');
    await web.publish(placed(2, 3));
    expect((await server.stored()).length).toBeGreaterThan(0);
    await expire();
    await until(async () => (await server.stored()).length === 0);
    await subscribed();
    await web.publish(placed(4));
    await until(async () => (await server.stored()).length === 0);
    expect(web.output()).not.toMatch(/WARN|ERROR/);
  });

  it('is told by an error if its instance was away for too long, and then hears again', async () => {
    const away = await cache();
    const web = await supervising();
    away.child.kill('SIGSTOP');
    await web.publish(placed(1));
    await until(() => expire().then(async () => (await server.stored()).length === 0));
    away.child.kill('SIGCONT');
    await away.printed('cache failed on MissedEvents: This instance was out of touch with the store');
    await web.publish(placed(2));
    await away.printed('got cache Placed 2');
    expect(away.got('cache')).toEqual(['Placed 2']);
  });
});
