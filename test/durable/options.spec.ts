import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it } from '@jest/globals';
import { ClsModule, ClsService } from 'nestjs-cls';
import { BrokerModule, inMemoryBroker } from 'nestjs-context-events/brokers';
import { clsPropagator } from 'nestjs-context-events/cls';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { calls, errors, expectErrors, fail, Ping, type Setup, turn, warnings } from '../support/app.js';
import { bootDurable, listener, Parcel, range, until } from '../support/durable.js';

const key = ({ content }) => content;

async function start(providers: any[], store: object = {}, setup: Setup = {}) {
  const parts = await bootDurable(store, { providers, override: withInMemoryStore, ...setup });
  const { settled } = recordEvents(parts.app);
  return { ...parts, settled: () => settled({ allowFailures: true }) };
}

describe('context', () => {
  const storage = new AsyncLocalStorage<any>();
  const tenant = {
    name: 'tenant',
    capture: () => storage.getStore(),
    restore: (value, run) => storage.run(value, run),
  };
  const record = ({ content }) => calls.push([content, storage.getStore()]);

  it('from nestjs-cls is there on each attempt and in replies, with the named entries only', async () => {
    expectErrors(/Parcel: once/);
    const handle = async ({ content }, { attempt }) => {
      await turn();
      calls.push([content, cls.get('tenant'), cls.get('password')]);
      cls.set('tenant', attempt === 1 ? 'changed' : cls.get('tenant'));
      if (attempt === 1 && content < 100) fail('once');
      return content < 100 ? new Parcel(content + 100) : undefined;
    };
    const store = { propagators: [clsPropagator(['tenant'])] };
    const { app, publish, settled } = await start([listener('a', true, handle)], store, {
      imports: [ClsModule.forRoot()],
    });
    const cls: any = app.get(ClsService);
    const tenantOf = (number: number) => (number % 3 ? `t${number % 100}` : undefined);
    const publishAs = (number: number) =>
      number % 3
        ? cls.runWith({ tenant: tenantOf(number), password: 'secret' }, () => publish(new Parcel(number)))
        : publish(new Parcel(number));
    await Promise.all(range(30).map(publishAs));
    await settled();
    expect(calls).toHaveLength(90);
    expect(calls).toEqual((calls as any[]).map(([number]) => [number, tenantOf(number % 100), undefined]));
  });

  it('is not captured unless it is named, and not taken from whoever woke the worker', async () => {
    const { publish, settled } = await start([listener('a', true, record)]);
    await storage.run('x', () => publish(new Parcel(1)));
    await settled();
    expect(calls).toEqual([[1, undefined]]);
  });

  it('is that of the publish, whatever an earlier listener does to it', async () => {
    const propagators = [{ ...tenant, capture: () => storage.getStore().tenant }];
    const { publish, multicaster, settled } = await start([listener('a', true, record)], { propagators });
    multicaster.on(Parcel, () => Object.assign(storage.getStore(), { tenant: 'changed' }), { order: 0 });
    await storage.run({ tenant: 'x' }, () => publish(new Parcel(1)));
    await settled();
    expect(calls).toEqual([[1, 'x']]);
  });

  it('does not pass to the next event through enterWith', async () => {
    const restore = (value, run) => {
      if (value) storage.enterWith(value);
      return run();
    };
    const { publish, settled } = await start([listener('a', true, record)], {
      propagators: [{ ...tenant, restore }],
    });
    await Promise.all([storage.run('x', () => publish(new Parcel(1))), publish(new Parcel(2))]);
    await settled();
    expect(calls).toEqual([
      [1, 'x'],
      [2, undefined],
    ]);
  });

  it.each<[string, any, RegExp]>([
    ['never calls run', () => {}, /restore\(\) of the propagator "tenant" did not call run/],
    ['drops its promise', (_, run) => void run(), /^broken$/],
    ['swallows its error', (_, run) => run().catch(() => {}), /^broken$/],
  ])('loses no failure if restore %s', async (_, restore, error) => {
    expectErrors(/^a failed on Parcel/);
    const providers = [listener('a', { retries: 0 }, () => turn().then(() => fail('broken')))];
    const { publish, settled, publications } = await start(providers, {
      propagators: [{ ...tenant, restore }],
    });
    await publish(new Parcel(1));
    await settled();
    expect(await publications.failed()).toMatchObject([{ error: expect.stringMatching(error) }]);
  });

  it.each<[() => unknown, RegExp]>([
    [() => fail('no tenant'), /capture\(\) of the propagator "tenant" threw: no tenant/],
    [() => () => {}, /Cannot store what the propagator "tenant" captured/],
  ])(
    'that cannot be captured rejects the publish, if a durable listener hears it',
    async (capture, error) => {
      const { publish, settled } = await start([listener('a')], {
        propagators: [{ ...tenant, capture }],
      });
      await publish(new Ping());
      await expect(publish(new Parcel(1))).rejects.toThrow(error);
      await settled();
      expect([calls, errors]).toEqual([[], []]);
    },
  );

  it('needs a name of its own for each propagator', async () => {
    await expect(start([], { propagators: [tenant, tenant] })).rejects.toThrow(
      /two propagators are named "tenant"/,
    );
    await expect(start([], { propagators: [{ ...tenant, name: '' }] })).rejects.toThrow(/"name" must be/);
    expect(() => clsPropagator('tenant' as any)).toThrow(/"keys" must be an array/);
  });
});

it('logs which attempt failed, and whether another is coming', async () => {
  const { publish, settled, publications } = await start([
    listener('a', { retries: 1 }, () => fail('broken')),
  ]);
  await publish(new Parcel(1));
  await settled();
  const [{ id }] = await publications.failed();
  expect(errors).toEqual([
    expect.stringContaining(`attempt 1 at ${id}, which will be retried`),
    expect.stringContaining(`attempt 2 at ${id}, which goes to the failed list`),
  ]);
});

it('names a retryIf that throws, and retries', async () => {
  const handle = (_, { attempt }) => (attempt === 1 ? fail('once') : calls.push(attempt));
  const { publish, settled } = await start([listener('a', { retryIf: () => fail('typo') }, handle)]);
  await publish(new Parcel(1));
  await settled();
  expect([calls, errors]).toEqual([
    [2],
    [expect.stringContaining('a: "retryIf" threw: typo'), expect.stringContaining('once')],
  ]);
});

it.each<[unknown, RegExp]>([
  [() => fail('typo'), /a: "delaySeconds" threw: typo/],
  [() => NaN, /a: "delaySeconds" must return a number up to \d+, but gave NaN/],
  [() => '5', /but gave String/],
])(
  'rejects the publish, for all its listeners, if delaySeconds gives no delay',
  async (delaySeconds, error) => {
    const { publish, settled } = await start([listener('b'), listener('a', { delaySeconds })]);
    await expect(publish(new Parcel(1))).rejects.toThrow(error);
    await settled();
    expect(calls).toEqual([]);
  },
);

it.each<[object, RegExp]>([
  [{ delaySeconds: 1, key: () => '' }, /a: a delayed event would hold up its key/],
  [{ delaySeconds: -1 }, /"delaySeconds" must be a function, or a number from 0/],
  [{ retryIf: false }, /"retryIf" must be a function/],
  [{ key, debounce: { key, seconds: 1 } }, /^a: .*Remove "key" or "debounce"/],
  [{ delaySeconds: 1, debounce: { key, seconds: 1 } }, /^a: .*Remove "delaySeconds" or "debounce"/],
  [{ debounce: { seconds: 1 } }, /^a, "debounce": "key" must be a function/],
  [{ debounce: { key, seconds: 2, maxSeconds: 1 } }, /^a, "debounce": "maxSeconds" is less than "seconds"/],
  [{ rateLimit: { limit: 10 } }, /^a, "rateLimit": "perSeconds" must be a number/],
  [{ rateLimit: { limit: 0.5, perSeconds: 1 } }, /^a, "rateLimit": "limit" must be a whole number/],
  [{ rateLimit: { max: 1, duration: 1 } }, /^a, "rateLimit": unknown option "max"/],
  [{ globalConcurrency: 0 }, /"globalConcurrency" must be a whole number/],
  [{ key, unique: key }, /^a: .*Remove "key" or "unique"/],
  [{ unique: key, debounce: { key, seconds: 1 } }, /^a: .*Remove "debounce" or "unique"/],
  [{ unique: 'id' }, /"unique" must be a function/],
  [{ key, group: { key } }, /^a: .*Remove "key" or "group"/],
  [{ group: key }, /"group" must be an object/],
  [{ group: { concurrency: 1 } }, /^a, "group": "key" must be a function/],
  [{ group: { key, concurrency: 0 } }, /^a, "group": "concurrency" must be a whole number/],
  [{ group: { key, rateLimit: { limit: 1 } } }, /^a, "group.rateLimit": "perSeconds" must be a number/],
  [{ retries: -1 }, /"retries" must be a function, or a whole number from 0/],
  [
    { queue: 'toString' },
    /^a: there is no queue "toString". Add it to the "queues" of DurableEventsModule\.$/,
  ],
])('fails start-up for the options %j', async (durable, error) => {
  await expect(start([listener('a', durable)])).rejects.toThrow(error);
});

it.each<[object, string]>([
  [
    { defaults: { retry: 1 } },
    'DurableEventsModule, "defaults": unknown option "retry". Use one of: retries,',
  ],
  [{ defaults: { everyInstance: true } }, '"defaults": unknown option "everyInstance"'],
  [{ defaults: { key, priority: 1 } }, 'Remove "key" or "priority"'],
  [
    { defaults: { queue: 'male' }, queues: { mail: {} } },
    'there is no queue "male". Add it to the "queues" of DurableEventsModule, or use one of: mail.',
  ],
  [{ queues: ['mail'] }, '"queues" must be an object with the options of each queue by its name'],
  [{ queues: { mail: undefined } }, 'queue "mail": the options must be an object, but are undefined.'],
  [{ queues: { 'the mail': {} } }, '"name" must be from 1 to 100 letters'],
  [{ queues: { mail: { queue: 'other' } } }, 'queue "mail": unknown option "queue"'],
  [{ queues: { mail: { rateLimit: { max: 1 } } } }, 'queue "mail", "rateLimit": unknown option "max"'],
])('fails start-up for the module options %j', async (store, error) => {
  await expect(start([], store)).rejects.toThrow(error);
});

it.each<[object, string]>([
  [{ unique: () => 7 }, 'a: "unique" must return a string, but gave Number.'],
  [{ unique: () => fail('typo') }, 'a: "unique" threw: typo'],
  [{ group: { key: () => undefined } }, 'a: "group.key" must return a string, but gave undefined.'],
  [{ retries: () => 0.5 }, 'a: "retries" must return a whole number from 0 to 1000000, but gave 0.5.'],
])(
  'rejects the publish, and stores nothing, if a function of %j gives nothing of use',
  async (durable, error) => {
    const { publish, publications } = await start([listener('a', durable)]);
    await expect(publish(new Parcel(1))).rejects.toThrow(error);
    expect(await publications.list()).toEqual([]);
  },
);

it("gives a broker's receiver the default retries, and no default that reads an event", async () => {
  expectErrors(/down/);
  const broker = inMemoryBroker();
  const imports = [
    BrokerModule.forRoot({
      source: '/shop',
      transport: broker,
      receive: { group: 'shop', events: ['page.saved'] },
    }),
  ];
  const defaults = { retries: 1, queue: 'held', retryDelaySeconds: 0 };
  const { multicaster, publications } = await start(
    [],
    { defaults, queues: { held: { retries: () => fail('asked') } } },
    { imports },
  );
  multicaster.on('page.saved', () => fail('down'));
  broker.deliver(
    JSON.stringify({ specversion: '1.0', id: '1', source: '/other', type: 'page.saved', data: {} }),
  );
  await until(async () => (await publications.counts()).failed === 1);
  expect(await publications.failed()).toMatchObject([
    { listenerId: 'broker.default.receive', error: expect.stringContaining('down'), attempts: 2 },
  ]);
});

it('warns of an id in "workers" that no listener has', async () => {
  await start([listener('billing')], { workers: ['billing', 'biling'] });
  expect(warnings).toEqual([expect.stringContaining('"workers" names biling, but')]);
});

it('applies an idempotency key to each stored name and listener, and not to other listeners', async () => {
  const { publisher, multicaster, settled } = await start([listener('a'), listener('b')]);
  multicaster.on(Parcel, () => calls.push('in line'));
  for (const content of ['first', 'second'])
    await publisher.publishEvent(new Parcel(content), { idempotencyKey: '\0' });
  await settled();
  expect([...calls].sort()).toEqual(['first', 'first', 'in line', 'in line']);
});
