import { inspect } from 'node:util';
import { beforeEach, describe, expect, it } from '@jest/globals';
import { ValidationPipe } from '@nestjs/common';
import { plainToInstance, Type } from 'class-transformer';
import { IsInt, IsString, ValidateNested, validateOrReject } from 'class-validator';
import { CloudEvent, HTTP, Kafka } from 'cloudevents';
import fc from 'fast-check';
import { NamedEvent } from 'nestjs-context-events';
import {
  BrokerModule,
  type BrokerModuleOptions,
  type InMemoryBroker,
  inMemoryBroker,
  kafka,
  natsJetStream,
  rabbitMq,
} from 'nestjs-context-events/brokers';
import { DurableEvent } from 'nestjs-context-events/durable';
import { withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, calls, expectErrors, fail, gate, warnings } from '../support/app.js';
import { bootDurable, until } from '../support/durable.js';
import {
  cloudEvent,
  hearing,
  hearingDurably,
  Money,
  OrderPlaced,
  OrderShipped,
  RECEIVE,
  SEND,
} from './services.js';

let transport: InMemoryBroker;
beforeEach(() => void (transport = inMemoryBroker()));

class Celsius {
  constructor(readonly degrees: number) {}
}
const codecs = [
  {
    name: 'celsius',
    type: Celsius,
    encode: (it: Celsius) => `${it.degrees}`,
    decode: (text: string) => new Celsius(+text),
  },
];

const start = (options: Partial<BrokerModuleOptions>[], providers: any[] = [], store = {}) =>
  bootDurable(
    { codecs, ...store },
    {
      imports: options.map((each) => BrokerModule.forRoot({ transport, ...each })),
      providers,
      override: withInMemoryStore,
    },
  );
const startShop = (send: Partial<BrokerModuleOptions['send']> = {}) =>
  start([{ source: '/shop', send: { events: [OrderPlaced, 'user.*'], ...send } }]);

async function startBilling(receive: Partial<BrokerModuleOptions['receive']> = {}, providers: any[] = []) {
  const { events = [OrderPlaced, 'user.*'] } = receive;
  const billing = await start(
    [{ receive: { group: 'billing', events, ...receive } }],
    [hearingDurably(events, (event) => calls.push(event)), ...providers],
  );
  /** Resolves with the causes of what was set aside. */
  const settled = async () => {
    await transport.drained();
    await billing.drained();
    return (await billing.publications.list({ listenerId: RECEIVE })).map(({ error }) => error);
  };
  return { ...billing, settled };
}

describe('what is sent', () => {
  it('is plain JSON, and comes back as it was', async () => {
    const [shop, billing] = [await startShop(), await startBilling()];
    const details = {
      lines: [{ price: new Money(5n), at: new Date(0) }, undefined],
      byDay: new Map([[new Date(0), new Set([1n])]]),
      cold: new Celsius(-3),
      bytes: Buffer.from('tea'),
      floats: new Float32Array([1.5]),
      link: new URL('https://example.com/'),
      pattern: /a\/b/gi,
      limit: Infinity,
    };
    await shop.publish(new OrderPlaced('1', details));
    await shop.drained();
    await billing.settled();
    expect((transport.sent[0].data as any).details).toEqual({
      lines: [{ price: { cents: '5' }, at: '1970-01-01T00:00:00.000Z' }, null],
      byDay: [['1970-01-01T00:00:00.000Z', ['1']]],
      cold: '-3',
      bytes: 'dGVh',
      floats: 'AADAPw==',
      link: 'https://example.com/',
      pattern: '/a\\/b/gi',
      limit: 'Infinity',
    });
    expect((calls[0] as OrderPlaced).details).toStrictEqual(details);
  });

  it('comes back for any payload', async () => {
    const [shop, billing] = [await startShop({ key: () => 'all' }), await startBilling()];
    const withAll = { withBigInt: true, withDate: true, withMap: true, withSet: true, withTypedArray: true };
    const values = [
      fc.string({ unit: 'binary' }),
      fc.integer(),
      fc.boolean(),
      fc.constantFrom(null, NaN, 2 ** 63, -1e20),
    ];
    const payloads = fc.sample(fc.anything({ ...withAll, values, key: fc.stringMatching(/^[a-z.]{0,3}$/) }), {
      seed: 25,
      numRuns: 150,
    });
    const hearer = hearing('user.*', (payload) => void inOrder.push(payload));
    const inOrder: unknown[] = [];
    await start([{ receive: { group: 'other', events: ['user.*'] } }], [hearer]);
    payloads.push(undefined);
    for (const payload of payloads) await shop.publish(new NamedEvent('user.changed', payload));
    await shop.drained();
    expect(await billing.settled()).toEqual([]);
    // Jest takes no two invalid dates for equal.
    const shown = (value: unknown) => inspect(value, { depth: null });
    expect(inOrder.map(shown)).toEqual(payloads.map(shown));
  });

  it('holds the message of an error, and not its stack', async () => {
    const [shop, billing] = [await startShop(), await startBilling()];
    await shop.publish(new NamedEvent('user.failed', new RangeError('Too old')));
    await shop.drained();
    await billing.settled();
    expect(transport.sent[0].data).toEqual({ name: 'RangeError', message: 'Too old' });
    expect(calls[0]).toBeInstanceOf(RangeError);
  });

  it('is what "condition" lets out and "data" shows', async () => {
    const shop = await startShop({
      events: [OrderPlaced],
      condition: ({ orderId }: OrderPlaced) => orderId !== 'private',
      data: ({ orderId }: OrderPlaced, type) => ({ orderId, type }),
    });
    await shop.publish(new OrderPlaced('private'));
    await shop.publish(new OrderPlaced('public', { card: new Money(4111n) }));
    await shop.drained();
    expect(transport.sent).toEqual([
      {
        specversion: '1.0',
        id: expect.any(String),
        source: '/shop',
        type: 'order.placed',
        time: expect.any(String),
        datacontenttype: 'application/json',
        data: { orderId: 'public', type: 'order.placed' },
      },
    ]);
  });

  it('has no key if that is empty', async () => {
    const shop = await startShop({ key: () => '' });
    await shop.publish(new OrderPlaced('1'));
    await shop.drained();
    expect(Object.keys(transport.sent[0])).not.toContain('partitionkey');
  });

  it('has the same id in every attempt', async () => {
    const broker = transport;
    transport = {
      ...broker,
      async openSender(session) {
        const send = await broker.openSender(session);
        return (message) => send(message).then(() => void (broker.sent.length === 1 && fail('No confirm')));
      },
    };
    const [shop, billing] = [await startShop(), await startBilling()];
    await shop.publish(new OrderPlaced('1'));
    await shop.drained();
    await billing.settled();
    expect(transport.sent).toEqual([transport.sent[0], transport.sent[0]]);
    expect(calls).toHaveLength(1);
  });

  it('cannot lead back to itself', async () => {
    expectErrors(/leads back to itself/);
    const shop = await startShop();
    const details: any = {};
    details.self = details;
    await shop.publish(new OrderPlaced('1', details));
    await shop.drained();
    expect(await shop.publications.list()).toMatchObject([
      { state: 'failed', error: expect.stringContaining('at data.details.self: it leads back to itself') },
    ]);
  });
});

describe('what is received', () => {
  beforeEach(() => expectErrors(/^broker.default.receive failed on SetAsideMessage/));

  @DurableEvent('parcel.weighed', {
    version: 2,
    upgrade: ({ kilos }) => ({ grams: (kilos as number) * 1000 }),
  })
  class Weighed {
    constructor(readonly grams: number) {}
  }

  it('is upgraded from an older version, and set aside if it is newer', async () => {
    const parse = (data: any) => void (data.grams ?? fail('not upgraded'));
    const billing = await startBilling({ events: [Weighed], parse });
    const shop = await startShop({ events: [Weighed] });
    transport.deliver(cloudEvent('old', { type: 'parcel.weighed', data: { kilos: 2 } }));
    transport.deliver(cloudEvent('new', { type: 'parcel.weighed', dataversion: 3 }));
    await billing.settled();
    await shop.publish(new Weighed(7));
    await shop.drained();
    expect(await billing.settled()).toEqual([expect.stringContaining('version 3 of "parcel.weighed"')]);
    expect(calls).toStrictEqual([new Weighed(2000), new Weighed(7)]);
  });

  it('is what "parse" makes of it', async () => {
    const parse = async (data: any, type: string) => ({ orderId: `${type} ${data?.order_id}` });
    const billing = await startBilling({ parse });
    transport.deliver(cloudEvent('1', { data: { order_id: 7 } }));
    transport.deliver(cloudEvent('2', { data: undefined }));
    await billing.settled();
    expect(calls.map((event) => event instanceof OrderPlaced && event.orderId)).toEqual([
      'order.placed 7',
      'order.placed undefined',
    ]);
  });

  it.each([
    ['parse', 1],
    ['an in-line listener', 11],
  ])('fails and holds back its key if %s throws, until runNow reads it again', async (culprit, attempts) => {
    let isMended = false;
    const check = (who: string) => (data: any) =>
      void (who === culprit && data.orderId === 'bad' && !isMended && fail('Not valid'));
    const inLine = hearing(OrderPlaced, check('an in-line listener'), { order: 0 });
    const billing = await startBilling({ parse: check('parse') }, [inLine]);
    for (const id of ['bad', 'bad', 'later']) transport.deliver(cloudEvent(id, { partitionkey: 'a' }));
    transport.deliver(cloudEvent('other', { partitionkey: 'b' }));
    await transport.drained();
    await until(async () => (await billing.publications.counts()).failed === 1 && calls.length === 1);
    expect(await billing.publications.list({ listenerId: RECEIVE })).toMatchObject([
      { state: 'failed', error: 'Not valid', attempts },
      { state: 'blocked' },
    ]);

    isMended = true;
    expect(await billing.publications.runNow({ listenerId: RECEIVE })).toBe(1);
    expect(await billing.settled()).toEqual([]);
    expect(calls).toMatchObject([{ orderId: 'other' }, { orderId: 'bad' }, { orderId: 'later' }]);
  });

  it.each<[string, object]>([
    ['is too large', { data: { note: '"\\'.repeat(2 ** 21), lines: [{}] } }],
    ['has broken hints', { datatypes: '[' }],
    ['has a forbidden field', { data: JSON.parse('{"__proto__":1}') }],
  ])('holds back its key if it %s', async (_, more) => {
    const billing = await startBilling();
    transport.deliver(cloudEvent('1', { ...more, partitionkey: 'a' }));
    transport.deliver(cloudEvent('2', { partitionkey: 'a' }));
    await transport.drained();
    const states = async () => (await billing.publications.list()).map(({ state }) => state).join();
    await until(async () => (await states()) === 'failed,blocked');
    expect(calls).toEqual([]);
  });

  it('is not kept for its size if nobody receives its type', async () => {
    const billing = await startBilling();
    transport.deliver(cloudEvent('1', { data: 'x'.repeat(2 ** 23), type: 'other' }));
    expect(await billing.settled()).toEqual([]);
  });

  it('has a bigint for an integer that a number cannot hold', async () => {
    const billing = await startBilling();
    const data =
      '{"id":7312054419283746817,"ids":[-9007199254740993,9007199254740991],"text":"\\"7312054419283746817",' +
      '"part":0.12345678901234567890,"float":7312054419283746817.5}';
    transport.deliver(
      JSON.stringify(cloudEvent('1', { type: 'user.seen', data: 0 })).replace(':0', `:${data}`),
    );
    transport.deliver(data, {
      'ce-specversion': '1.0',
      'ce-id': '2',
      'ce-source': '/a',
      'ce-type': 'user.seen',
    });
    await billing.settled();
    const exact = {
      ...JSON.parse(data),
      id: 7312054419283746817n,
      ids: [-9007199254740993n, 9007199254740991],
    };
    expect(calls).toEqual([exact, exact]);
  });

  it('gives "parse" its attributes, decoded, and the event its time', async () => {
    const seen: unknown[] = [];
    const billing = await startBilling({ parse: (_data, _type, attributes) => void seen.push(attributes) });
    const common = {
      specversion: '1.0',
      source: '/other',
      type: 'order.placed',
      time: '2026-01-05T10:00:00Z',
    };
    const headers = (prefix: string, attributes: object) =>
      Object.fromEntries(
        Object.entries({ ...common, ...attributes }).map(([name, it]) => [prefix + name, it]),
      );
    transport.deliver({ ...common, id: '1', subject: 'o-1', tenant: 7, unset: null, data: {} });
    transport.deliver({}, headers('ce-', { id: '2', type: 'order%2Eplaced', subject: 'Euro%20%E2%82%AC' }));
    transport.deliver({}, headers('ce-', { id: '3', subject: '"a \\"b\\""', share: '100%' }));
    transport.deliver({}, headers('ce_', { id: '4', subject: 'a%20b' }));
    await billing.settled();
    expect(seen).toEqual([
      { ...common, id: '1', subject: 'o-1', tenant: 7 },
      { ...common, id: '2', subject: 'Euro €' },
      { ...common, id: '3', subject: 'a "b"', share: '100%' },
      { ...common, id: '4', subject: 'a%20b' },
    ]);
    expect(calls.map((event: any) => event.timestamp)).toEqual(seen.map(() => Date.parse(common.time)));
  });

  class LineDto {
    @IsInt() count!: number;
  }
  class OrderDto {
    @IsString() orderId!: string;
    @ValidateNested() @Type(() => LineDto) lines!: LineDto[];
  }
  const pipe = new ValidationPipe({ transform: true });
  it.each<[string, (data: any) => Promise<unknown>]>([
    [
      'validateOrReject',
      (data) => validateOrReject((data = plainToInstance(OrderDto, data))).then(() => data),
    ],
    ['ValidationPipe', (data) => pipe.transform(data, { type: 'body', metatype: OrderDto })],
  ])('may be checked with %s, whose refusal names the field', async (_, parse) => {
    const billing = await startBilling({ parse });
    const data = { orderId: '1', lines: [{ count: 2 }] };
    transport.deliver(cloudEvent('1', { data }));
    transport.deliver(cloudEvent('2', { data, type: 'user.ordered' }));
    transport.deliver(cloudEvent('3', { data: { orderId: '3', lines: [{ count: 'secret' }] } }));
    const [cause, ...others] = await billing.settled();
    expect(cause).toMatch(/lines\.0\.count.* must be an integer/);
    expect(cause).not.toContain('secret');
    expect(others).toEqual([]);
    expect(calls).toMatchObject([data, data]);
    expect(calls[0]).toBeInstanceOf(OrderPlaced);
  });

  it('may be of a class that is its own validator', async () => {
    @DurableEvent('order.checked')
    class Checked extends OrderDto {}
    const billing = await startBilling({
      events: [Checked],
      parse: (data) => plainToInstance(Checked, data),
    });
    transport.deliver(cloudEvent('1', { type: 'order.checked', data: { lines: [{ count: 2 }] } }));
    expect(await billing.settled()).toEqual([]);
    expect(calls).toMatchObject([{ lines: [{ count: 2 }] }]);
    expect(calls[0]).toBeInstanceOf(Checked);
  });

  it('builds no event of a class that is not in receive.events', async () => {
    const billing = await startBilling({ events: [OrderPlaced, 'order.*'] }, [
      hearing(OrderShipped, () => void calls.push('shipped')),
    ]);
    const data = { orderId: '1', inner: { orderId: '2' }, unknown: { a: 1 } };
    const as = (name: string, ...path: string[]) => [path, 'Class', name, 1];
    const datatypes = JSON.stringify([
      as('order.shipped', 'inner'),
      as('nobody', 'unknown'),
      as('order.shipped'),
    ]);
    transport.deliver(cloudEvent('1', { type: 'order.shipped', data, datatypes }));
    transport.deliver(cloudEvent('2', { type: 'money', data: { cents: 1 } }));
    expect(await billing.settled()).toEqual([]);
    expect(calls).toStrictEqual([data]);
  });

  it.each<[string, object | string, string]>([
    ['is empty', '', 'not JSON'],
    ['is a batch', [cloudEvent('1')], 'not a JSON object'],
    ['is not text', Buffer.from([0xff, 0, 0xfe]), 'not JSON'],
    ['has no type', cloudEvent('1', { type: undefined }), 'no "type"'],
    ['has no source', cloudEvent('1', { source: {} }), 'no "source"'],
    ['is of another specification', cloudEvent('1', { specversion: '0.3' }), '"specversion"'],
    ['has a list for the fields of a class', cloudEvent('1', { data: [1] }), 'not an object'],
    ['has a version that is none', cloudEvent('1', { dataversion: 'two' }), 'whole number'],
    ['spells __proto__ with escapes', '{"data":{"\\u005f_proto__":{"polluted":1}}}', '__proto__'],
    [
      'points to a prototype',
      cloudEvent('1', { datatypes: '[[["__proto__","polluted"],"undefined"]]' }),
      'do not fit',
    ],
    ['calls a string a Map', cloudEvent('1', { datatypes: '[[["orderId"],"Map"]]' }), 'do not fit'],
    ['names a kind that is none', cloudEvent('1', { datatypes: '[[["orderId"],"Function"]]' }), 'do not fit'],
    [
      'is nested without end',
      JSON.stringify(cloudEvent('1', { data: { deep: 'X' } })).replace(
        '"X"',
        '['.repeat(1e5) + ']'.repeat(1e5),
      ),
      'levels deep',
    ],
  ])('is set aside if it %s', async (_, body, cause) => {
    const billing = await startBilling();
    transport.deliver(body);
    expect(await billing.settled()).toEqual([expect.stringContaining(cause)]);
    expect(calls).toEqual([]);
    expect({}).not.toHaveProperty('polluted');
  });

  it('may be bytes or text, in either mode', async () => {
    const billing = await startBilling();
    const made = (data: unknown, datacontenttype: string) =>
      new CloudEvent({ source: '/other', type: 'user.seen', data, datacontenttype });
    const bytes = made(Buffer.from([1, 255]), 'application/octet-stream');
    for (const { body, headers } of [
      HTTP.structured(bytes),
      Kafka.binary(bytes.cloneWith({ id: '2' })),
      HTTP.binary(made('tea', 'text/plain')),
    ]) {
      transport.deliver(body as string, headers as Record<string, string>);
      await billing.settled();
    }
    expect(calls).toEqual([Buffer.from([1, 255]), Buffer.from([1, 255]), 'tea']);
  });

  it('is not sent to another broker, but what its listener publishes is', async () => {
    const second = inMemoryBroker();
    const app = await start(
      [
        { receive: { group: 'bridge', events: [OrderPlaced] } },
        { name: 'second', transport: second, source: '/bridge', send: { events: [OrderPlaced, 'user.*'] } },
      ],
      [hearing(OrderPlaced, () => new NamedEvent('user.ordered'))],
    );
    transport.deliver(cloudEvent('1'));
    await transport.drained();
    await app.drained();
    expect(second.sent.map(({ type }) => type)).toEqual(['user.ordered']);
  });

  it('stays with the broker while the app is at maxPendingEvents', async () => {
    const slow = gate();
    const app = await bootDurable(
      {},
      {
        options: { maxPendingEvents: 2 },
        imports: [BrokerModule.forRoot({ transport, receive: { group: 'billing', events: [OrderPlaced] } })],
        providers: [
          hearing(OrderPlaced, ({ orderId }) => slow.passed.then(() => void calls.push(orderId)), {
            async: true,
          }),
        ],
        override: withInMemoryStore,
      },
    );
    for (const id of ['1', '2', '3']) transport.deliver(cloudEvent(id));
    await until(() => warnings.some((text) => text.includes('messages stay with the broker')));
    slow.open();
    await until(() => calls.length === 3);
    expect(await app.publications.list()).toEqual([]);
  });
});

describe('the module', () => {
  const both = {
    source: '/shop',
    send: { events: [OrderPlaced] },
    receive: { group: 'shop', events: ['user.*'] },
  };

  it('shows sending and receiving as durable listeners', async () => {
    const { multicaster, publications } = await start([both]);
    expect(multicaster.describeListeners()).toMatchObject([
      { event: 'SetAsideMessage', listeners: [{ id: RECEIVE, durable: true }] },
      { event: 'OrderPlaced', listeners: [{ id: SEND, durable: true }] },
    ]);
    expect((await publications.counts()).listeners.map(({ listenerId }) => listenerId)).toEqual([
      RECEIVE,
      SEND,
    ]);
  });

  it('takes its options from a factory', async () => {
    const imports = [BrokerModule.forRootAsync({ useFactory: async () => ({ transport, ...both }) })];
    const app = await bootDurable({}, { imports, override: withInMemoryStore });
    await app.publish(new OrderPlaced('1'));
    await app.drained();
    expect(transport.sent).toHaveLength(1);
  });

  it('leaves the broker alone in an instance that runs no listeners', async () => {
    const touch = async () => fail('The broker was used.');
    transport = { ...transport, load: touch, openSender: touch, openReceiver: touch };
    const app = await start([both], [], { workers: false });
    await app.publish(new OrderPlaced('1'));
    expect(await app.publications.list()).toMatchObject([{ listenerId: SEND, state: 'waiting' }]);
  });

  class Unnamed {}
  it.each<[any[], string]>([
    [[{}], 'Give "send", "receive" or both'],
    [[{ send: both.send }], '"source" must be a URI'],
    [[{ ...both, name: 'a.b' }], '"name" must be up to 100 letters'],
    [[{ ...both, send: { events: [] } }], 'it gives none'],
    [[{ ...both, send: { events: [Unnamed] } }], 'Unnamed has no stored name'],
    [[{ receive: { group: 'a', events: [Unnamed] } }], 'Unnamed has no stored name'],
    [[{ receive: { group: 'a', events: ['order*'] } }], 'not a whole segment'],
    [[{ receive: { events: [OrderPlaced] } }], '"group" must be'],
    [[both, both], 'two durable listeners have this id'],
  ])('refuses %j', (options, message) => expect(start(options)).rejects.toThrow(message));

  it('names the module that it needs', () =>
    expect(boot({ imports: [BrokerModule.forRoot({ transport, ...both })] })).rejects.toThrow(
      'DurableEventsModule.forRoot()',
    ));

  it.each<() => unknown>([
    () => rabbitMq('amqp://shop:s3cret@localhost' as any),
    () => rabbitMq({ url: 'http://shop:s3cret@localhost' }),
    () => rabbitMq({ url: 'amqp://shop:123/s3cret@localhost' }),
    () => natsJetStream({ servers: 'nats://shop:s3cret@localhost' }),
    () => kafka({ brokers: ['shop:s3cret@localhost:9092'] }),
    () => start([{ ...both, transport: 'amqp://shop:s3cret@localhost' as any }]),
  ])('shows no password in the error for a wrong option (%#)', async (make) => {
    const error: any = await (async () => make())().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(TypeError);
    expect(error.stack).not.toContain('s3cret');
  });
});
