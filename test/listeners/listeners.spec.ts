import { describe, expect, it } from '@jest/globals';
import { Injectable, Module } from '@nestjs/common';
import {
  ApplicationEvent,
  ApplicationEventMulticaster,
  ContextClosedEvent,
  type EventListenerFactory,
  EventTransactions,
  HIGHEST_PRECEDENCE,
  OnApplicationEvent,
  Order,
  PriorityOrder,
  SimpleApplicationEventMulticaster,
} from 'nestjs-context-events';
import { firstValueFrom, toArray } from 'rxjs';
import { boot, calls, compile, fail, gate, nameOf, Ping, Pong, turn, warnings } from '../support/app.js';

function listener(name: string, options = {}) {
  class Listener {
    @OnApplicationEvent(Ping, options) hear() {
      calls.push(name);
    }
  }
  return Listener;
}

describe('order', () => {
  it('runs the coupon, then the mail, and then the publisher goes on', async () => {
    const { publish } = await boot({
      providers: [listener('mail', { order: 1 }), listener('coupon', { order: 0 })],
    });
    await publish(new Ping());
    expect([...calls, 'publisher']).toEqual(['coupon', 'mail', 'publisher']);
  });

  it('takes the option, then the method, then getOrder(), then the class', async () => {
    @Order(1)
    class Everything {
      getOrder() {
        return 4;
      }
      @Order(0) @OnApplicationEvent(Ping, { order: 6 }) option() {
        calls.push(6);
      }
      @OnApplicationEvent(Ping) @Order(5) method() {
        calls.push(5);
      }
      @OnApplicationEvent(Ping) getter() {
        calls.push(4);
      }
    }
    @Order(3)
    class Shop {
      getOrder(id: string) {
        fail(`no order ${id}`);
      }
      @OnApplicationEvent(Ping) hear() {
        calls.push(3);
      }
    }
    const providers = [listener('last'), Everything, Shop, listener('2', { order: 2 })];
    await (await boot({ providers })).publish(new Ping());
    expect(calls).toEqual(['2', 3, 4, 5, 6, 'last']);
  });

  it.each([
    ['rejects', async (id) => fail(`no order ${id}`)],
    ['throws', (id) => fail(`no order ${id}`)],
    ['returns something else', (id) => `order ${id}`],
  ])('warns of a wrapped business method getOrder(id) that %s, and starts', async (_, find) => {
    const Wrap = (_target, _key, { value }: PropertyDescriptor): any => ({
      value(...args) {
        return value.apply(this, args);
      },
    });
    class Shop {
      @Wrap getOrder(id: string) {
        return find(id);
      }
      @OnApplicationEvent(Ping) hear() {
        calls.push('heard');
      }
      @OnApplicationEvent(Ping, { order: 1 }) spared() {}
    }
    await (await boot({ providers: [Shop] })).publish(new Ping());
    await turn();
    expect(calls).toEqual(['heard']);
    expect(warnings).toEqual([
      expect.stringMatching(/Shop.hear: getOrder.*"order" option, which spares it the call/),
    ]);
  });

  it('runs @PriorityOrder before all others', async () => {
    class First {
      @PriorityOrder(9) @OnApplicationEvent(Ping) second() {
        calls.push(9);
      }
      @PriorityOrder(8) @OnApplicationEvent(Ping) first() {
        calls.push(8);
      }
    }
    const providers = [listener('highest', { order: HIGHEST_PRECEDENCE }), First];
    await (await boot({ providers })).publish(new Ping());
    expect(calls).toEqual([8, 9, 'highest']);
  });

  it('breaks ties by module, provider and source order, with no limit on listeners', async () => {
    class Methods {
      @OnApplicationEvent(Ping) z() {
        calls.push('z');
      }
      @OnApplicationEvent(Ping) a() {
        calls.push('a');
      }
    }
    const names = Array.from({ length: 30 }, (_, index) => `p${index}`);
    @Module({ providers: names.map((name) => listener(name)) })
    class Feature {}
    await (await boot({ imports: [Feature], providers: [Methods] })).publish(new Ping());
    expect(calls).toEqual(['z', 'a', ...names]);
    expect(warnings).toEqual([]);
  });
});

describe('filters', () => {
  it('applies a condition, plain or async', async () => {
    const { multicaster, publish } = await boot();
    multicaster.on(Ping, ({ value }) => calls.push(value), { condition: ({ value }) => value > 1 });
    multicaster.on(Ping, ({ value }) => calls.push(-value), { condition: async ({ value }) => value < 2 });
    for (const value of [1, 2]) await publish(new Ping(value));
    expect(calls).toEqual([-1, 2]);
  });

  it('applies source, subclasses included', async () => {
    class Till {}
    const { multicaster, publish } = await boot();
    multicaster.on(Ping, ({ value }) => calls.push(value), { source: Till });
    await publish(new Ping(1, {}));
    await publish(new Ping(2, new (class extends Till {})()));
    expect(calls).toEqual([2]);
  });

  it('asks a smart listener once for each class, and about each source', async () => {
    class Till {}
    class Smart {
      supportsEventType(type) {
        if (type === Ping || type === Pong) calls.push(`asked ${type.name}`);
        return type === Ping || type === String;
      }
      supportsSourceType(type) {
        return type !== Object;
      }
      onApplicationEvent(event) {
        calls.push(event.value ?? event);
      }
    }
    const { publish } = await boot({ providers: [Smart] });
    for (const event of [new Ping(1, new Till()), new Ping(2, {}), new Pong(), 'text']) await publish(event);
    expect(calls).toEqual(['asked Ping', 1, 'asked Pong', 'text']);
  });
});

describe('at run time', () => {
  it('delivers once to a listener that is added twice, and one removal undoes it', async () => {
    const Provider = listener('provider');
    const { app, multicaster, publish } = await boot({ providers: [Provider] });
    const handler = (event) => calls.push(nameOf(event));
    const off = multicaster.on(Ping, handler);
    multicaster.on(Ping, handler);
    multicaster.on(Pong, handler);
    multicaster.addApplicationListener(app.get(Provider));
    await publish(new Ping());
    off();
    multicaster.removeApplicationListener(app.get(Provider));
    await publish(new Ping());
    await publish(new Pong());
    expect(calls).toEqual(['provider', 'Ping', 'Pong']);
  });

  it('removes by predicate, and all at once', async () => {
    const { multicaster, publish } = await boot({ options: { listeners: [new (listener('option'))()] } });
    for (const id of ['a', 'b']) multicaster.on(Ping, () => calls.push(id), { id });
    multicaster.removeApplicationListeners(({ id }) => id === 'a');
    await publish(new Ping());
    multicaster.removeAllListeners();
    await publish(new Ping());
    expect(calls).toEqual(['option', 'b']);
  });

  it('keeps the listeners that a delivery began with', async () => {
    const { multicaster, publish } = await boot();
    multicaster.on(Ping, async () => {
      off();
      multicaster.on(Ping, () => calls.push('added'));
    });
    const off = multicaster.on(Ping, () => calls.push('removed'));
    await publish(new Ping());
    expect(calls).toEqual(['removed']);
  });

  it('observes in order and under a condition, and takes no other options', async () => {
    const { multicaster, publish } = await boot({ providers: [listener('provider')] });
    multicaster
      .observe(Ping, { order: 0, condition: ({ value }) => value > 1 })
      .subscribe(({ value }) => calls.push(value));
    for (const value of [1, 2]) await publish(new Ping(value));
    expect(calls).toEqual(['provider', 2, 'provider']);
    expect(() => multicaster.observe(Ping, { async: true } as any)).toThrow(/unknown option "async"/);
  });

  it('observes only what commits with a phase, and what has no transaction with fallbackExecution', async () => {
    const { app, multicaster, publish } = await boot();
    multicaster
      .observe(Ping, { phase: 'AFTER_COMMIT', fallbackExecution: true })
      .subscribe(({ value }) => calls.push(value));
    const inTransaction = (work) => app.get(EventTransactions).run((run) => run('handle'), work);
    await expect(inTransaction(() => publish(new Ping(1)).then(() => fail('work')))).rejects.toThrow('work');
    await inTransaction(() => publish(new Ping(2)).then(() => calls.push('work done')));
    await publish(new Ping(3));
    expect(calls).toEqual(['work done', 2, 3]);
  });

  it('observes until the app has closed', async () => {
    const { app, multicaster, publish } = await boot({ options: { async: true } });
    const seen = firstValueFrom(multicaster.observe([Ping, ContextClosedEvent]).pipe(toArray()));
    const heard = () => multicaster.describeListeners().map(({ event }) => event);
    const subscription = multicaster.observe(Pong).subscribe();
    expect(heard()).toContain('Pong');
    subscription.unsubscribe();
    expect(heard()).not.toContain('Pong');
    await publish(new Ping());
    await app.close();
    expect((await seen).map(nameOf)).toEqual(['Ping', 'ContextClosedEvent']);
    expect(await firstValueFrom(multicaster.observe(Ping).pipe(toArray()))).toEqual([]);
  });
});

describe('listenerFactories', () => {
  it('lets the first that supports a method make its listener, and keeps the options', async () => {
    const factory = (name: string, methodName: string): EventListenerFactory => ({
      supportsMethod: (method) => method.methodName === methodName,
      createApplicationListener: ({ id }) => ({
        onApplicationEvent(event, invoke) {
          calls.push(`${name} for ${id}`);
          return invoke(event);
        },
      }),
    });
    @Injectable()
    class Mailer {
      @OnApplicationEvent(Ping) plain() {
        calls.push('plain');
      }
      @OnApplicationEvent(Ping, { order: 1, condition: ({ value }) => value > 0 }) send() {
        calls.push('send');
      }
    }
    const listenerFactories = [factory('none', 'other'), factory('first', 'send'), factory('second', 'send')];
    const { publish } = await boot({ providers: [Mailer], options: { listenerFactories } });
    for (const value of [0, 1]) await publish(new Ping(value));
    expect(calls).toEqual(['plain', 'first for Mailer.send', 'send', 'plain']);
  });
});

describe('a replaced multicaster', () => {
  it('may be a subclass, which keeps its listeners, takes the options and is waited for', async () => {
    const audit = gate();
    class Audited extends SimpleApplicationEventMulticaster {
      override async multicastEvent(event, options) {
        if (event instanceof Ping) await audit.passed;
        return super.multicastEvent(event, options);
      }
    }
    const multicaster = new Audited();
    multicaster.on(Ping, () => fail('own'));
    const errorHandler = (error) => void calls.push(error.message);
    const parts = await boot({ providers: [listener('provider')], options: { multicaster, errorHandler } });
    expect(parts.multicaster).toBe(multicaster);
    parts.publisher.publishAndForget(new Ping());
    void turn().then(() => audit.open());
    await parts.app.close();
    expect(calls).toEqual(['own', 'provider']);
    await expect(compile({ options: { multicaster } })).rejects.toThrow(/belongs to another app/);
  });

  it('may be written from scratch', async () => {
    const listeners: any[] = [];
    const multicaster = Object.assign(Object.create(ApplicationEventMulticaster.prototype), {
      addApplicationListener: (added) => listeners.push(added),
      async multicastEvent(event) {
        for (const each of listeners)
          if (each.supportsEventType(event.constructor)) await each.onApplicationEvent(event);
      },
    });
    class Wrapped {
      @OnApplicationEvent(ApplicationEvent) hear(event: ApplicationEvent) {
        if ('payload' in event) calls.push(event.payload);
      }
    }
    const providers = [
      listener('async', { async: true }),
      listener('b'),
      listener('a', { order: 1 }),
      Wrapped,
    ];
    const { app, publish } = await boot({ providers, options: { multicaster } });
    await publish(new Ping());
    await publish('payload');
    await app.close();
    expect(calls).toEqual(['a', 'b', 'payload', 'async']);
  });
});

describe('a parent', () => {
  it('is waited for when the child closes', async () => {
    const parent = await boot();
    const useValue = { onApplicationShutdown: () => child.publisher.publishAndForget(new Ping()) };
    const child = await boot({
      providers: [{ provide: 'a', useValue }],
      options: { parent: parent.context },
    });
    for (const { multicaster } of [child, parent])
      multicaster.on(Ping, () => turn().then(() => calls.push('heard')));
    await child.app.close();
    expect(calls).toEqual(['heard', 'heard']);
  });

  it.each(['context', 'publisher'] as const)(
    'given as %s hears the child after its own listeners',
    async (key) => {
      const parent = await boot({ providers: [listener('parent')] });
      const child = await boot({ providers: [listener('child')], options: { parent: parent[key] } });
      parent.multicaster.on(ContextClosedEvent, ({ context }) => calls.push(context === child.context));
      expect(child.context.parent).toBe(parent[key]);
      await child.publish(new Ping());
      await parent.publish(new Ping());
      await child.app.close();
      expect(calls).toEqual(['child', 'parent', 'parent', true]);
    },
  );
});
