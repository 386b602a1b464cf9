import { describe, expect, it } from '@jest/globals';
import { NamedEvent, OnApplicationEvent } from 'nestjs-context-events';
import { type Delivery, DurableEvent, DurableEventsModule } from 'nestjs-context-events/durable';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, calls, fail, warnings } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const { start } = server;
const storedNames = async () => (await server.stored()).map(({ eventName }) => eventName);

/** A provider with one durable listener, which by default records its id and what it gets. */
function named(id: string, names: any, options: any = {}, handle: any = (heard) => calls.push([id, heard])) {
  class Listener {
    @OnApplicationEvent(names as string, { id, durable: true, ...(options as object) })
    hear(heard: unknown, delivery: Delivery) {
      return handle(heard, delivery);
    }
  }
  return Listener;
}

describe('a durable listener by name', () => {
  it('gets the payload, and only the names that some listener matches are stored', async () => {
    const providers = [named('a', 'order.*'), named('b', 'order.paid')];
    const { publish } = await start(providers, { workers: false });
    const payload = { id: 1n, at: new Date(0) };
    await publish(new NamedEvent('order.placed', payload));
    await publish(new NamedEvent('user.seen', () => 'never stored'));
    await publish(new NamedEvent('order.paid'));
    expect(await storedNames()).toEqual(['order.placed', 'order.paid', 'order.paid']);
    expect(await tables.dataOf((await server.stored())[0].id)).toEqual({
      v: 3,
      event: 'order.placed',
      body: '[{"name":1,"payload":2},"order.placed",{"id":3,"at":4},["BigInt","1"],["Date","1970-01-01T00:00:00.000Z"]]',
    });
    await (await start(providers)).drained();
    expect(calls.sort()).toEqual([
      ['a', undefined],
      ['a', payload],
      ['b', undefined],
    ]);
    expect(warnings).toEqual([]);
  });

  it('gets every name whole if it listens to the class, whatever characters that has', async () => {
    const { publish, drained } = await start([named('all', NamedEvent)]);
    const event = new NamedEvent("user.\0'\ud800", 1);
    await publish(event);
    await drained();
    expect(calls).toStrictEqual([['all', event]]);
  });

  it('gives the payload to condition, key and delaySeconds, and drops a repeat for each name', async () => {
    const asked = new Set();
    const ask = (option: string, answer: unknown) => (payload) => asked.add(`${option} ${payload}`) && answer;
    const { publisher, drained } = await start([
      named('a', 'n.*', { condition: (n) => n !== 2, durable: { key: ask('key', 'k') } }),
      named('b', 'n.one', { durable: { delaySeconds: ask('delay', 0) } }, () => {}),
    ]);
    for (const [name, n] of [
      ['n.one', 1],
      ['n.two', 2],
      ['n.three', 3],
      ['n.three', 4],
    ] as const)
      await publisher.publishEvent(new NamedEvent(name, n), { idempotencyKey: 'same' });
    await drained();
    expect(calls).toEqual([
      ['a', 1],
      ['a', 3],
    ]);
    expect(asked).toEqual(new Set(['key 1', 'delay 1', 'key 3', 'key 4']));
  });

  it('may hear a class too, and a name that is also a stored name stays apart from it', async () => {
    const { publish, drained } = await start([
      named('both', [Parcel, 'test.*'], { durable: { key: () => 'k' } }),
      listener('class'),
    ]);
    await publish(new NamedEvent('test.parcel', 1));
    await drained();
    await publish(new Parcel(2));
    await drained();
    expect(calls).toHaveLength(3);
    expect(calls).toEqual(expect.arrayContaining([['both', 1], ['both', expect.any(Parcel)], 2]));
  });

  it('hears a subclass, which keeps its class for a listener that names it', async () => {
    @DurableEvent('test.refund')
    class Refund extends NamedEvent {}
    class Unnamed extends NamedEvent {}
    const { publish, drained } = await start([named('class', Refund), named('name', 'refund')]);
    for (const event of [new Refund('refund', 1), new Unnamed('refund', 2)]) await publish(event);
    await drained();
    expect(calls.sort()).toStrictEqual([
      ['class', new Refund('refund', 1)],
      ['name', 1],
      ['name', 2],
    ]);
    expect(warnings).toEqual([]);
  });

  it('shows a failed event by its name, to the error handler, in the list and on the command line', async () => {
    const errorHandler = (_, { event }) => calls.push(event);
    const providers = [named('a', 'order.*', { durable: { retries: 0 } }, () => fail('broken'))];
    const { publish, drained, publications } = await start(providers, {}, { options: { errorHandler } });
    const event = new NamedEvent('order.placed', { id: 7 });
    await publish(event);
    await drained();
    expect(calls).toStrictEqual([event]);
    expect(await publications.failed()).toMatchObject([{ eventName: 'order.placed', event }]);
    const { output } = await startChild('../../dist/esm/cli/main.js', [
      'failed',
      '--database-url',
      server.url,
    ]).exited;
    expect(output).toContain('order.placed');
  });

  it('works with the store for tests', async () => {
    const { app, publish } = await boot({
      imports: [DurableEventsModule.forRoot({ connectionString: server.url })],
      providers: [named('a', 'order.*')],
      override: withInMemoryStore,
    });
    await publish(new NamedEvent('order.placed', 1));
    await recordEvents(app).settled();
    expect(calls).toEqual([['a', 1]]);
  });
});

describe('a payload of a class with no stored name', () => {
  class OrderDto {
    id = 1;
  }

  it('fails the publish with the line to add', async () => {
    const { publish } = await start([named('a', 'order.*')]);
    await expect(publish(new NamedEvent('order.placed', new OrderDto()))).rejects.toThrow(
      /NamedEvent\("order.placed"\).payload: OrderDto has no stored name. Put @DurableEvent\(/,
    );
  });

  it("fails start-up if the parameter's type tells", async () => {
    class Listener {
      @OnApplicationEvent('order.*', { durable: true, id: 'a' }) hear(_payload: OrderDto) {}
    }
    await expect(start([Listener])).rejects.toThrow(
      /a: .*OrderDto.* Put @DurableEvent\('OrderDto'\) on that class/,
    );
  });

  it('is not assumed of a built-in type, an error, or the base of a class that has one', async () => {
    abstract class Base {}
    @DurableEvent('test.dto')
    class Dto extends Base {}
    class Declined extends Error {}
    class Listener {
      @OnApplicationEvent('a', { durable: true, id: 'a' }) text(_payload: string) {}
      @OnApplicationEvent('b', { durable: true, id: 'b' }) list(_payload: Date[]) {}
      @OnApplicationEvent('c', { durable: true, id: 'c' }) bytes(_payload: Buffer) {}
      @OnApplicationEvent('d', { durable: true, id: 'd' }) error(_payload: Declined) {}
      @OnApplicationEvent('e', { durable: true, id: 'e' }) base(payload: Base) {
        calls.push(payload);
      }
    }
    const { publish, drained } = await start([Listener]);
    await publish(new NamedEvent('e', new Dto()));
    await drained();
    expect(calls).toStrictEqual([new Dto()]);
  });
});

describe('across instances', () => {
  it('reaches a listener that the publisher lacks, by its condition and in key order', async () => {
    const options = { condition: (n) => n % 2 === 0, durable: { key: (n) => typeof n } };
    const worker = await start([named('a', 'order.**', options)]);
    const web = await start([]);
    await web.publications.pause('a');
    for (const n of range(6)) await web.publish(new NamedEvent(`order.${n}.placed`, n));
    await web.publish(new NamedEvent('user.seen', () => 'never stored'));
    await tables.admitted();
    for (const { id } of await server.stored()) expect(await tables.dataOf(id)).toMatchObject({ v: 3 });
    await web.publications.resume('a').then(worker.drained);
    expect(calls).toEqual([0, 2, 4].map((n) => ['a', n]));
    expect(warnings).toEqual([]);
  });

  it('reaches a listener for the class NamedEvent with every name', async () => {
    const worker = await start([named('all', NamedEvent)]);
    await (await start([])).publish(new NamedEvent('anything', 1));
    await worker.drained();
    expect(calls).toStrictEqual([['all', new NamedEvent('anything', 1)]]);
  });

  it('leaves an event to the instance whose listener has its pattern, and stores none twice', async () => {
    const newer = (label: string) => named('a', ['order.*', 'user.*'], {}, (n) => calls.push([label, n]));
    await start([newer('idle')], { workers: false });
    const old = await start([named('a', 'order.*')]);
    await old.publish(new NamedEvent('order.placed', 1));
    for (const n of [2, 3]) await old.publish(new NamedEvent(`user.${n}`, n));
    await until(() => warnings.length > 0 && calls.length > 0);
    await until(async () => (await storedNames()).join() === 'user.2,user.3');

    await old.app.close();
    await (await start([newer('new')])).drained();
    expect(calls.sort()).toEqual([
      ['a', 1],
      ['new', 2],
      ['new', 3],
    ]);
    expect(warnings).toEqual([
      expect.stringMatching(/^a leaves stored events with "user.\d" to other instances/),
    ]);
  });

  it('fails an event if no instance has its pattern any more', async () => {
    const old = await start([named('a', 'user.*')], { workers: false });
    await old.publish(new NamedEvent('user.seen', 1));
    await old.app.close();
    const providers = [named('a', 'order.*', { durable: { retries: 0 } })];
    await tables.forgetSubscriptions();
    const reported: any[] = [];
    await start(providers, {}, { options: { errorHandler: (error) => reported.push(error) } });
    await until(() => reported.length > 0);
    expect(reported[0].message).toContain('"user.seen", which this listener does not hear');
    expect(calls).toEqual([]);
  });
});
