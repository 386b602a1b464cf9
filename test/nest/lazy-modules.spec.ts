import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, it } from '@jest/globals';
import { type INestApplicationContext, Module } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { ApplicationEventPublisher, OnApplicationEvent } from 'nestjs-context-events';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, calls, errors, fail, gate, Ping, turn, warnings } from '../support/app.js';
import { bootDurable, listener, Parcel, quickly, until } from '../support/durable.js';

function hearing(name: string, handle = (value: number): unknown => calls.push(`${name} ${value}`)) {
  class Listener {
    @OnApplicationEvent(Ping, { id: name }) hear({ value }: Ping) {
      return handle(value);
    }
  }
  return Listener;
}

/** Loads a module that has the listener, and a factory that does the work. */
function load(app: INestApplicationContext, provider: any, work: (publish: any) => Promise<unknown>) {
  const useFactory = (publisher) => work((event) => publisher.publishEvent(event)).then(() => 'made');
  @Module({ providers: [provider, { provide: 'work', inject: [ApplicationEventPublisher], useFactory }] })
  class Lazy {}
  return app.get(LazyModuleLoader).load(() => Lazy);
}

it('hears what its own factories publish, once and in order, and the other listeners do not wait for that', async () => {
  const { app } = await boot({ providers: [hearing('eager')] });
  await load(app, hearing('lazy'), async (publish) => {
    for (const value of [1, 2]) await publish(new Ping(value));
    calls.push('made');
  });
  expect([calls, warnings]).toEqual([['eager 1', 'eager 2', 'made', 'lazy 1', 'lazy 2'], []]);
});

it("does not hear another request's event from before the load ended, and a function added meanwhile hears none", async () => {
  const { app, publish, multicaster } = await boot();
  const [published, slow] = [gate(), gate()];
  const loading = load(app, hearing('lazy'), async (own) => {
    await own(new Ping(1));
    published.open();
    await slow.passed;
  });
  await published.passed;
  await publish(new Ping(2));
  multicaster.on(Ping, ({ value }) => calls.push(`function ${value}`));
  slow.open();
  await loading;
  expect(calls).toEqual(['lazy 1']);
});

it("hears them in their publisher's async context, and later events of the factory only once", async () => {
  const tenant = new AsyncLocalStorage<string>();
  const { app } = await boot();
  const later = gate();
  const lazy = hearing('lazy', (value) => calls.push([value, tenant.getStore()]));
  await load(app, lazy, async (publish) => {
    await tenant.run('acme', () => publish(new Ping(1)));
    void later.passed.then(() => publish(new Ping(2)));
  });
  await load(
    app,
    hearing('second', () => {}),
    async () => later.open(),
  );
  await turn();
  expect(calls).toEqual([
    [1, 'acme'],
    [2, undefined],
  ]);
});

it('hears what a module publishes that it loads in turn', async () => {
  const { app } = await boot();
  await load(app, hearing('outer'), () => load(app, hearing('inner'), (publish) => publish(new Ping(1))));
  expect(calls).toEqual(['inner 1', 'outer 1']);
});

it("reports its listener's error on such an event, and goes on with the next", async () => {
  const { app } = await boot();
  const lazy = hearing('lazy', (value) => (value === 1 ? fail('broken') : calls.push(value)));
  await load(app, lazy, (publish) => publish(new Ping(1)).then(() => publish(new Ping(2))));
  expect(calls).toEqual([2]);
  expect(errors).toEqual([expect.stringContaining('lazy failed on Ping: broken')]);
});

it('is refused a publish past maxPendingEvents', async () => {
  const { app } = await boot({ options: { maxPendingEvents: 2 } });
  await load(app, hearing('lazy'), async (publish) => {
    for (const value of [1, 2]) await publish(new Ping(value));
    await expect(publish(new Ping(3))).rejects.toThrow(
      '2 events are kept until their lazy module has loaded',
    );
  });
  expect(calls).toEqual(['lazy 1', 'lazy 2']);
});

it.each([false, true])(
  'stores such an event once for its durable listener. Known to the store: %s',
  async (isKnown) => {
    const parts = await bootDurable(quickly, {
      override: withInMemoryStore,
      providers: [listener('eager', true, () => {})],
    });
    const { app, multicaster, publish, publications } = parts;
    if (isKnown) {
      const remove = multicaster.on(Parcel, () => {}, { id: 'lazy', durable: true });
      await publish(new Parcel('before')).then(() => recordEvents(app).settled());
      remove();
      await until(async () => {
        await publish(new Parcel('probe'));
        return publications.cancel({ listenerId: 'lazy' });
      });
    }
    await load(app, listener('lazy'), (own) => own(new Parcel('loading')));
    await recordEvents(app).settled();
    expect(calls).toEqual(['loading']);
  },
);
