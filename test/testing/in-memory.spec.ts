import { existsSync } from 'node:fs';
import { expect, it, jest } from '@jest/globals';
import { Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { ApplicationEventPublisher, EventsModule, OnApplicationEvent } from 'nestjs-context-events';
import { DurableEventsModule, EventPublications } from 'nestjs-context-events/durable';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, calls, closeLater, compile, expectErrors, fail, gate, logger, Ping } from '../support/app.js';
import { bootDurable, listener, Parcel } from '../support/durable.js';

jest.unstable_mockModule('@electric-sql/pglite', () => fail('PGlite was loaded'));

class Billing {
  @OnApplicationEvent(Parcel, { durable: true, id: 'billing' }) invoice() {
    calls.push('real');
  }
}

it.each([{}, { connectionString: undefined }, { connectionString: 'postgres://nobody@127.0.0.1:1/none' }])(
  'keeps a failing event inside its test, whatever the module was given: %j',
  async (store) => {
    @Module({ imports: [EventsModule.forRoot(), DurableEventsModule.forRoot(store)], providers: [Billing] })
    class AppModule {}
    expectErrors(/mocked/);
    async function run(mock?: object) {
      const builder = withInMemoryStore(Test.createTestingModule({ imports: [AppModule] })).setLogger(logger);
      if (mock) builder.overrideProvider(Billing).useValue(mock);
      const app = await closeLater(await builder.compile()).init();
      if (mock) await app.get(ApplicationEventPublisher).publishEvent(new Parcel(1));
      await recordEvents(app).settled({ allowFailures: true });
      return app.get(EventPublications).failed();
    }
    expect(await run({ invoice: () => fail('mocked') })).toMatchObject([{ error: 'mocked', attempts: 11 }]);
    expect([await run(), calls, existsSync('.nestjs-events')]).toEqual([[], [], false]);
  },
);

it('has settled() wait for no rate limit', async () => {
  const providers = [listener('a', { rateLimit: { limit: 1, perSeconds: 3600 } })];
  const { app, publish } = await bootDurable({}, { providers, override: withInMemoryStore });
  for (const content of [1, 2, 3]) await publish(new Parcel(content));
  await recordEvents(app).settled();
  expect(calls).toEqual([1, 2, 3]);
});

it('stores a Date that was made under fake timers', async () => {
  const { app, publish } = await bootDurable({}, { providers: [listener('a')], override: withInMemoryStore });
  jest.useFakeTimers();
  try {
    await publish(new Parcel(new Date(5)));
    await recordEvents(app).settled();
  } finally {
    jest.useRealTimers();
  }
  expect(calls.map(Number)).toEqual([5]);
});

it('does nothing to an app with no durable listeners, and refuses what is no builder', async () => {
  const { app } = await boot({ override: withInMemoryStore });
  expect(() => withInMemoryStore(app as any)).toThrow(/before compile\(\)/);
});

it('settles an app with no store, under fake timers too, and names what is left', async () => {
  const { app, multicaster, publish } = await compile();
  const events = recordEvents(app);
  await expect(events.settled()).rejects.toThrow('Call init()');
  await app.init();
  const finish = gate();
  multicaster.on(Ping, () => finish.passed.then(() => calls.push('done')), { async: true, id: 'slow' });
  await publish(new Ping());
  jest.useFakeTimers();
  try {
    await expect(events.settled({ timeoutMs: 20 })).rejects.toThrow('within 20 ms. Running: slow on Ping.');
    finish.open();
    await events.settled();
  } finally {
    jest.useRealTimers();
  }
  expect(calls).toEqual(['done']);
});
