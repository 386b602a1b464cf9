import { describe, expect, it, jest } from '@jest/globals';
import { Inject, Module } from '@nestjs/common';
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import { Test } from '@nestjs/testing';
import { ApplicationEventPublisher, NamedEvent, OnApplicationEvent } from 'nestjs-context-events';
import { EventEmitterBridgeModule } from 'nestjs-context-events/event-emitter';
import { boot, calls, errors, fail, turn, warnings } from '../support/app.js';

class Listeners {
  @OnEvent('order.placed') old(...values: unknown[]) {
    calls.push(['old', ...values]);
    return 'result';
  }
  @OnApplicationEvent('order.*') moved(...values: unknown[]) {
    calls.push(['moved', ...values]);
  }
}

async function bridged(providers: any[] = [Listeners], options = {}, more: any[] = []) {
  const imports = [EventEmitterModule.forRoot(options), EventEmitterBridgeModule.forRoot(), ...more];
  const parts = await boot({ imports, providers });
  return { ...parts, emitter: parts.app.get(EventEmitter2) };
}

it('publishes an emit with its first value, and each listener hears it once', async () => {
  const { emitter } = await bridged();
  expect(emitter.emit('order.placed', 1, 2)).toBe(true);
  await turn();
  expect(calls).toEqual([
    ['moved', 1],
    ['old', 1, 2],
  ]);
});

it('has emitAsync wait for the publish, and keeps its results', async () => {
  const { emitter, multicaster } = await bridged();
  multicaster.on('order.placed', () => turn().then(() => calls.push('slow')));
  expect(await emitter.emitAsync('order.placed', 1)).toEqual(['result']);
  expect(calls).toEqual([['moved', 1], ['old', 1], 'slow']);
});

it('brings a published event to @OnEvent listeners once, and waits for them', async () => {
  const { emitter, publish } = await bridged();
  emitter.on('order.placed', (() => turn().then(() => calls.push('slow'))) as () => void);
  await publish(new NamedEvent('order.placed', 1));
  expect(calls).toEqual([['moved', 1], ['old', 1], 'slow']);
});

it('brings @OnEvent listeners what was published before they were subscribed', async () => {
  class Early {
    constructor(@Inject(ApplicationEventPublisher) readonly publisher: ApplicationEventPublisher) {}
    onModuleInit() {
      return this.publisher.publishEvent(new NamedEvent('order.placed', 1));
    }
  }
  await bridged([Listeners, Early]);
  await turn();
  expect(calls).toEqual([
    ['moved', 1],
    ['old', 1],
  ]);
});

it('bridges what a listener emits in turn', async () => {
  const { emitter, publish } = await bridged();
  emitter.on('cart.closed', (id) => emitter.emit('order.placed', id));
  await publish(new NamedEvent('cart.closed', 1));
  expect(calls).toEqual([
    ['moved', 1],
    ['old', 1],
  ]);
});

it("rejects emitAsync with a moved listener's error and logs it for emit, and the old listeners still hear", async () => {
  const { emitter, multicaster } = await bridged();
  multicaster.on('order.placed', () => fail('broken'), { id: 'mailer', order: 0 });
  await expect(emitter.emitAsync('order.placed', 1)).rejects.toThrow('broken');
  emitter.emit('order.placed', 2);
  await turn();
  expect(calls).toEqual([
    ['old', 1],
    ['old', 2],
  ]);
  expect(errors).toEqual([expect.stringContaining('mailer failed on order.placed: broken')]);
});

it('joins an array of segments, and leaves symbols and its own events to the emitter', async () => {
  const { emitter, multicaster } = await bridged([], { wildcard: true, newListener: true });
  multicaster.on(NamedEvent, ({ name }) => void calls.push(name));
  const symbol = Symbol();
  emitter.on([symbol], () => calls.push('symbol'));
  emitter.emit(symbol);
  emitter.emit(['order', 'placed']);
  expect(calls).toEqual(['symbol', 'order.placed']);
});

it('needs the segments of an array joined when its listener is moved, and warnUnheard tells if they are not', async () => {
  class Moved {
    @OnEvent(['order', 'placed']) old() {
      calls.push('old');
    }
    @OnApplicationEvent('order.placed') joined() {
      calls.push('joined');
    }
    @OnApplicationEvent(['order', 'paid']) twoNames() {
      calls.push('two names');
    }
  }
  const { app } = await boot({
    options: { warnUnheard: true },
    imports: [EventEmitterModule.forRoot({ wildcard: true }), EventEmitterBridgeModule.forRoot()],
    providers: [Moved],
  });
  for (const last of ['placed', 'paid']) await app.get(EventEmitter2).emitAsync(['order', last]);
  expect(calls).toEqual(['joined', 'old']);
  expect(warnings).toEqual([expect.stringContaining('"order.paid" was published, and no listener hears it')]);
});

describe.each([false, true])('with wildcard: %s, the name error', (wildcard) => {
  it('is published like any other, whoever hears it', async () => {
    const { emitter, multicaster, publish } = await bridged([], { wildcard });
    await publish(new NamedEvent('error', new Error('unheard')));
    multicaster.on('error', (payload) => void calls.push(['moved', payload]));
    await publish(new NamedEvent('error', 1));
    emitter.on('error', (payload) => calls.push(['old', payload]));
    await publish(new NamedEvent('error', 2));
    expect(calls).toEqual([
      ['moved', 1],
      ['moved', 2],
      ['old', 2],
    ]);
  });

  it('is thrown by the emitter only if no listener of either kind hears it', async () => {
    const { emitter, multicaster } = await bridged([], { wildcard });
    expect(() => emitter.emit('error', new Error('unheard'))).toThrow('unheard');
    await expect(emitter.emitAsync('error', new Error('unheard'))).rejects.toThrow('unheard');
    multicaster.on('error', (payload) => void calls.push(payload));
    expect(emitter.emit('error', 1)).toBe(false);
    expect(await emitter.emitAsync('error', 2)).toEqual([]);
    expect(calls).toEqual([1, 2]);
  });
});

describe('after the app has closed', () => {
  it('an emit that a moved listener would have heard is reported, and any other is left alone', async () => {
    const { app, emitter } = await bridged();
    await app.close();
    emitter.emit('order.placed', 1);
    await expect(emitter.emitAsync('order.paid', 2)).rejects.toThrow('the app has closed');
    emitter.emit('cart.filled', 3);
    expect(await emitter.emitAsync('cart.filled', 4)).toEqual([]);
    await turn();
    expect(calls).toEqual([]);
    expect(errors).toEqual([expect.stringContaining('Cannot publish order.placed: the app has closed')]);
  });

  it('its emitter can serve the next app', async () => {
    const emitter = new EventEmitter2();
    const start = () =>
      boot({
        imports: [EventEmitterModule.forRoot(), EventEmitterBridgeModule.forRoot()],
        providers: [Listeners],
        override: (builder) => builder.overrideProvider(EventEmitter2).useValue(emitter),
      });
    await (await start()).app.close();
    await start();
    await emitter.emitAsync('order.placed', 1);
    expect(calls).toEqual([
      ['moved', 1],
      ['old', 1],
    ]);
  });
});

describe('an emit whose name cannot be published', () => {
  it.each(['order.*', '*.placed', '**'])(
    'fails if a moved listener would miss it, and the old ones hear %s',
    async (name) => {
      const { emitter } = await bridged([Listeners], { wildcard: true });
      emitter.emit(name, 1);
      await expect(emitter.emitAsync(name, 2)).rejects.toThrow(`the name "${name}" has a *`);
      expect(calls).toEqual([
        ['old', 1],
        ['old', 2],
      ]);
      expect(errors).toEqual([
        expect.stringMatching(/no @OnApplicationEvent one, .* Publish one whole name/),
      ]);
    },
  );

  it('is left to the emitter if no other listener asks for it', async () => {
    const { emitter, multicaster } = await bridged([Listeners], { wildcard: true });
    emitter.on('cart.filled', (value) => calls.push(value));
    emitter.emit('cart.*', 1);
    await emitter.emitAsync('cart.*', 2);
    await emitter.emitAsync('x'.repeat(300));
    expect([calls, warnings, errors]).toEqual([[1, 2], [], []]);
    multicaster.on(NamedEvent, () => {});
    await expect(emitter.emitAsync('x'.repeat(300))).rejects.toThrow('has 300 characters');
  });
});

it('publishes through a method that a constructor has bound', async () => {
  class Orders {
    readonly emit: EventEmitter2['emit'];
    readonly emitAsync: EventEmitter2['emitAsync'];
    constructor(@Inject(EventEmitter2) emitter: EventEmitter2) {
      this.emit = emitter.emit.bind(emitter);
      this.emitAsync = emitter.emitAsync.bind(emitter);
    }
  }
  const orders = (await bridged([Listeners, Orders])).app.get(Orders);
  orders.emit('order.placed', 1);
  await orders.emitAsync('order.placed', 2);
  expect(calls).toEqual([
    ['moved', 1],
    ['old', 1],
    ['moved', 2],
    ['old', 2],
  ]);
  expect(warnings).toEqual([]);
});

it("leaves an emitter alone that is not the app's", async () => {
  await bridged();
  const other = new EventEmitter2();
  other.on('order.placed', (...values) => calls.push(values));
  other.emit('order.placed', 1, 2);
  expect(await other.emitAsync('order.placed')).toEqual([2]);
  expect(calls).toEqual([[1, 2], []]);
  expect(() => other.emit('error', new Error('unheard'))).toThrow('unheard');
});

it('publishes in both of two running apps that share an emitter', async () => {
  const emitter = new EventEmitter2();
  for (const name of ['first', 'second']) {
    const { multicaster } = await boot({
      imports: [EventEmitterModule.forRoot(), EventEmitterBridgeModule.forRoot()],
      override: (builder) => builder.overrideProvider(EventEmitter2).useValue(emitter),
    });
    multicaster.on('order.placed', () => void calls.push(name));
  }
  await emitter.emitAsync('order.placed');
  expect(calls.sort()).toEqual(['first', 'second']);
});

it('bridges each emitter of an app that has two', async () => {
  class Orders {
    constructor(@Inject(EventEmitter2) readonly emitter: EventEmitter2) {}
  }
  @Module({ imports: [EventEmitterModule.forRoot({ global: false })], providers: [Orders] })
  class Feature {}
  const { app, publish } = await bridged([Listeners], {}, [Feature]);
  const emitters = app.get(EventEmitter2, { each: true });
  expect(new Set(emitters).size).toBe(2);
  for (const emitter of emitters) emitter.emit('order.placed', 1);
  await publish(new NamedEvent('order.placed', 1));
  expect(calls).toEqual(
    Array(3)
      .fill([
        ['moved', 1],
        ['old', 1],
      ])
      .flat(),
  );
});

it('leaves a mock of the emitter alone', async () => {
  const emit = jest.fn();
  const { app } = await boot({
    imports: [EventEmitterModule.forRoot(), EventEmitterBridgeModule.forRoot()],
    override: (builder) =>
      builder.overrideProvider(EventEmitter2).useValue({ emit, removeAllListeners() {} }),
  });
  expect(app.get<any>(EventEmitter2).emit).toBe(emit);
});

it('refuses a method that would hear a name through both decorators', async () => {
  class Both {
    @OnEvent('user.seen') @OnApplicationEvent('order.*') apart() {}
    @OnEvent('order.placed') @OnApplicationEvent('order.*') twice() {}
  }
  await expect(bridged([Both])).rejects.toThrow(
    /Both.twice: .* both give it "order.placed".* Remove @OnEvent/,
  );
});

it('names the module that is missing', async () => {
  const imports = [EventEmitterBridgeModule.forRoot()];
  await expect(boot({ imports })).rejects.toThrow('Import EventEmitterModule.forRoot()');
  await expect(Test.createTestingModule({ imports }).compile()).rejects.toThrow(
    'Import EventsModule.forRoot()',
  );
});
