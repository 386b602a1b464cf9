import { describe, expect, it, jest } from '@jest/globals';
import { applyDecorators, Controller, Inject, Injectable, Module, Scope, UseGuards } from '@nestjs/common';
import { ContextIdFactory, LazyModuleLoader, REQUEST } from '@nestjs/core';
import { Lifecycle, OnApplicationEvent } from 'nestjs-context-events';
import { ClsModule } from 'nestjs-cls';
import { boot, calls, fail, gate, nameOf, Ping, Pong, type Setup, turn, warnings } from '../support/app.js';

class Heard {
  private readonly state = 'constructed';

  @OnApplicationEvent(Ping) hear(_event?: Ping) {
    calls.push(this.state);
  }
}

async function callsFor(setup: Setup, ...events: object[]) {
  const { publish } = await boot(setup);
  for (const event of events.length > 0 ? events : [new Ping()]) await publish(event);
  return calls;
}

describe('a listener fires once, on a constructed object, in', () => {
  const shared = new Heard();
  const scoped = (scope: Scope) => {
    @Injectable({ scope })
    class Scoped extends Heard {}
    return Scoped;
  };
  const [Transient, PerRequest] = [scoped(Scope.TRANSIENT), scoped(Scope.REQUEST)];
  const consumer = (provide: string, token) => ({ provide, inject: [token], useFactory: (it) => ({ it }) });
  const same = (provide, token) => ({ provide, inject: [token], useFactory: (it) => it });
  const factory = (provide, scope?: Scope) => ({ provide, scope, useFactory: async () => new Heard() });
  @Controller()
  class Singleton extends Heard {}
  @Controller({ scope: Scope.REQUEST })
  class RequestController extends Heard {}
  @Module({})
  class Listening extends Heard {}
  class Guard extends Heard {
    canActivate = () => true;
  }
  @Controller()
  @UseGuards(Guard)
  class Guarded {}
  class Bubbled extends Heard {
    @Inject(REQUEST) request: unknown;
  }

  it.each<[string, Setup]>([
    ['a class provider under another token', { providers: [{ provide: 'a', useClass: Heard }] }],
    ['a value under two tokens', { providers: ['a', 'b'].map((provide) => ({ provide, useValue: shared })) }],
    ['an async factory', { providers: [factory('a')] }],
    ['a factory that returns another provider', { providers: [same('a', Heard), Heard] }],
    ['an alias', { providers: [{ provide: 'a', useExisting: Heard }, Heard] }],
    ['a Proxy around an instance', { providers: [{ provide: 'a', useValue: new Proxy(new Heard(), {}) }] }],
    [
      'a provider that is also in the option',
      { providers: [{ provide: 'a', useValue: shared }], options: { listeners: [shared] } },
    ],
    ['a controller', { controllers: [Singleton] }],
    ['a module class', { imports: [Listening] }],
    ['a guard', { controllers: [Guarded] }],
    ['a transient provider', { providers: [Transient] }],
    [
      'a transient provider with consumers',
      { providers: [Transient, consumer('a', Transient), consumer('b', Transient)] },
    ],
    ['a transient factory', { providers: [factory(Heard, Scope.TRANSIENT)] }],
    [
      'a request-scoped provider with an alias',
      { providers: [PerRequest, { provide: 'a', useExisting: PerRequest }] },
    ],
    [
      'a request-scoped provider under two tokens',
      { providers: [PerRequest, same(Heard, PerRequest), same('a', PerRequest)] },
    ],
    [
      'a request-scoped class under another token',
      { providers: [{ provide: 'a', useClass: Heard, scope: Scope.REQUEST }] },
    ],
    ['a request-scoped factory', { providers: [factory(Heard, Scope.REQUEST)] }],
    ['a request-scoped controller', { controllers: [RequestController] }],
    ['a provider that injects REQUEST', { providers: [Bubbled] }],
  ])('%s', async (_, setup) => {
    expect(await callsFor(setup)).toEqual(['constructed']);
    expect(warnings).toEqual([]);
  });
});

describe('methods', () => {
  it('fire through a decorator that replaces them, above or below', async () => {
    const Wrap = (_target, _key, { value }: PropertyDescriptor): any => ({
      value(event) {
        calls.push('wrapper');
        return value.call(this, event);
      },
    });
    const Bind = (_target, _key, { value }: PropertyDescriptor): any => ({
      get() {
        return value.bind(this);
      },
    });
    class Wrapped {
      @Wrap @OnApplicationEvent() above(_event: Ping) {
        calls.push('above');
      }
      @OnApplicationEvent() @Wrap below(_event: Ping) {
        calls.push('below');
      }
      @OnApplicationEvent() @Bind bound(_event: Ping) {
        calls.push('bound');
      }
    }
    expect(await callsFor({ providers: [Wrapped] })).toEqual([
      'wrapper',
      'above',
      'wrapper',
      'below',
      'bound',
    ]);
  });

  it('fire as the final override or binding, and redecorating replaces the options', async () => {
    class Overrides extends Heard {
      constructor() {
        super();
        this.hear = this.hear.bind(this);
      }
      override hear() {
        calls.push('override');
      }
    }
    class Redecorates extends Heard {
      @OnApplicationEvent(Pong) override hear(event?: Pong) {
        calls.push(nameOf(event));
      }
    }
    const providers = [Overrides, Redecorates, Heard];
    expect(await callsFor({ providers }, new Ping(), new Pong())).toEqual([
      'override',
      'constructed',
      'Pong',
    ]);
  });

  it('may be named by a symbol, be private, or be decorated through applyDecorators', async () => {
    const key = Symbol('hear');
    class Odd {
      @OnApplicationEvent(Ping) [key]() {
        calls.push('symbol');
      }
      @applyDecorators(OnApplicationEvent(Ping)) private composed() {
        calls.push('composed');
      }
    }
    expect(await callsFor({ providers: [Odd] })).toEqual(['symbol', 'composed']);
  });

  it('may be spied on after events have been delivered', async () => {
    const { app, publish } = await boot({ providers: [Heard] });
    await publish(new Ping(1));
    const spy = jest.spyOn(app.get(Heard), 'hear');
    await publish(new Ping(2));
    expect(spy.mock.calls).toEqual([[expect.objectContaining({ value: 2 })]]);
  });
});

describe('discovery', () => {
  it('runs no getter, and is neither harmed nor fooled by odd values', async () => {
    // Nest itself reads these of every provider.
    const nestReads =
      /^(then|constructor|on(Module|Application)(Init|Destroy|Bootstrap|Shutdown)|before\w+)$/;
    const refuse = () => fail('read');
    const get = (answer) => (_, key) => (nestReads.test(String(key)) ? undefined : answer());
    const method = () => calls.push('fooled');
    const claim = () => ({ value: method, configurable: true });
    const endless = () => new Proxy({}, { getPrototypeOf: endless });
    class Getters {
      get onApplicationEvent() {
        return calls.push('getter');
      }
      get setApplicationContext() {
        return calls.push('getter');
      }
    }
    const values = [
      new Proxy(
        {},
        {
          get: get(refuse),
          has: refuse,
          ownKeys: refuse,
          getOwnPropertyDescriptor: refuse,
          getPrototypeOf: refuse,
        },
      ),
      new Proxy({}, { get: get(() => method), has: () => true, getOwnPropertyDescriptor: claim }),
      ...[
        endless(),
        new Getters(),
        Object.create(null),
        Object.freeze({}),
        Heard,
        method,
        null,
        0,
        'text',
        Symbol(),
      ],
    ];
    const providers = [
      ...values.map((value, index) => ({ provide: `odd${index}`, useFactory: () => value })),
      Heard,
    ];
    expect(await callsFor({ imports: [ClsModule.forRoot()], providers })).toEqual(['constructed']);
  });

  it('follows overrideProvider to a class, to a mock, or to nothing', async () => {
    class Other {
      @OnApplicationEvent(Ping) other() {
        calls.push('other');
      }
    }
    for (const replace of [
      (provider) => provider.useClass(Other),
      (provider) => provider.useValue({ hear: () => calls.push('mock') }),
      (provider) => provider.useFactory({ factory: () => ({}) }),
    ]) {
      await callsFor({ providers: [Heard], override: (builder) => replace(builder.overrideProvider(Heard)) });
    }
    expect(calls).toEqual(['other', 'mock']);
  });

  it('judges a scoped factory only by what it makes', async () => {
    const Namesake = { Heard: class {} };
    const unused = () => {
      const spare = () => new Heard();
      return { spare };
    };
    const providers = [
      { provide: 'a', scope: Scope.REQUEST, useFactory: unused },
      { provide: 'b', scope: Scope.REQUEST, useFactory: () => new Namesake.Heard() },
    ];
    const { app } = await boot({ providers });
    expect(Object.keys(await app.resolve('a'))).toEqual(['spare']);
    expect(await app.resolve('b')).toBeInstanceOf(Namesake.Heard);
    expect(warnings).toEqual([]);
  });

  it('fails each run of a scoped factory whose token hides a listener', async () => {
    const { app } = await boot({
      providers: [{ provide: 'a', scope: Scope.REQUEST, useFactory: () => new Heard() }],
    });
    for (let run = 0; run < 2; run++)
      await expect(app.resolve('a')).rejects.toThrow(/Heard.hear would never be called.*provide: Heard/);
  });

  it('lets a scoped factory make a class that listens as another provider', async () => {
    const { app, publish } = await boot({
      providers: [{ provide: 'a', scope: Scope.REQUEST, useFactory: () => new Heard() }, Heard],
    });
    expect(await app.resolve('a')).toBeInstanceOf(Heard);
    await publish(new Ping());
    expect(calls).toEqual(['constructed']);
  });
});

describe('request scope', () => {
  @Injectable({ scope: Scope.REQUEST })
  class Unit {
    constructor(@Inject(REQUEST) readonly request: unknown) {}
  }
  const user = (async: boolean) => {
    @Injectable()
    class User {
      constructor(private readonly unit: Unit) {}
      @OnApplicationEvent(Ping, { async }) hear() {
        calls.push(this.unit);
      }
    }
    return User;
  };

  it('is one for each publish, with the event as REQUEST', async () => {
    const { publish, multicaster } = await boot({ providers: [Unit, user(false), user(true)] });
    const event = new Ping();
    for (let count = 0; count < 2; count++) await publish(event).then(() => multicaster.whenIdle());
    const [a, b, c, d] = calls as Unit[];
    expect([a === b, b === c, c === d, a.request === event]).toEqual([true, false, true, true]);
  });

  it('is that of the caller if it passes contextId', async () => {
    const { app, publisher } = await boot({ providers: [Unit, user(false)] });
    const contextId = ContextIdFactory.create();
    app.registerRequestByContextId('the request', contextId);
    await publisher.publishEvent(new Ping(), { contextId });
    expect(calls[0]).toBe(await app.resolve(Unit, contextId));
    expect(calls).toEqual([{ request: 'the request' }]);
  });

  it('gives each tenant its durable provider, and survives a strategy that reads only requests', async () => {
    const tenants = new Map();
    ContextIdFactory.apply({
      attach(contextId, event: any) {
        if (!event.value) fail('no headers');
        if (!tenants.has(event.value)) tenants.set(event.value, ContextIdFactory.create());
        const resolve = (info) => (info.isTreeDurable ? tenants.get(event.value) : contextId);
        return { resolve, payload: { tenant: event.value } };
      },
    });
    @Injectable({ scope: Scope.REQUEST, durable: true })
    class PerTenant {
      private count = 0;
      constructor(@Inject(REQUEST) private readonly request: any) {}
      @OnApplicationEvent(Ping) hear() {
        calls.push([this.request.tenant, ++this.count]);
      }
    }
    try {
      await callsFor({ providers: [PerTenant] }, ...[1, 2, 1, 0].map((tenant) => new Ping(tenant)));
    } finally {
      ContextIdFactory.apply(undefined as any);
    }
    expect(calls).toEqual([
      [1, 1],
      [2, 1],
      [1, 2],
      [undefined, 1],
    ]);
  });
});

describe('a lazy module', () => {
  it('listens once load() has resolved, with its imports, once however often it is loaded', async () => {
    @Lifecycle()
    class Component {
      start() {
        calls.push('started');
      }
      stop() {}
    }
    @Module({ providers: [{ provide: 'a', useClass: Heard, scope: Scope.REQUEST }, Component] })
    class Inner {}
    @Module({ imports: [Inner], providers: [Heard] })
    class Lazy {}
    const { app, publish } = await boot();
    await publish(new Ping());
    const load = () => app.get(LazyModuleLoader).load(() => Lazy);
    await load();
    await load();
    await publish(new Ping());
    expect(calls).toEqual(['started', 'constructed', 'constructed']);
  });

  it('is heard once after five loads, and so is an eager module that it imports', async () => {
    @Module({ providers: [{ provide: 'eager', useClass: Heard }] })
    class Eager {}
    @Module({ imports: [Eager], providers: [Heard] })
    class Lazy {}
    const { app, publish } = await boot({ imports: [Eager] });
    for (let count = 0; count < 5; count++) await app.get(LazyModuleLoader).load(() => Lazy);
    await publish(new Ping());
    expect(calls).toEqual(['constructed', 'constructed']);
  });

  it('is not taken half built when another load resolves first', async () => {
    const slow = gate();
    class Waits extends Heard {
      constructor(@Inject('slow') _slow: unknown) {
        super();
      }
    }
    @Module({ providers: [Waits, { provide: 'slow', useFactory: () => slow.passed.then(() => 1) }] })
    class Slow {}
    @Module({})
    class Quick {}
    const { app, publish } = await boot();
    const loader = app.get(LazyModuleLoader);
    const loads = [loader.load(() => Slow)];
    await turn();
    loads.push(loader.load(() => Slow));
    await loader.load(() => Quick);
    await publish(new Ping());
    slow.open();
    await Promise.all(loads);
    await publish(new Ping());
    expect([calls, warnings]).toEqual([['constructed'], []]);
  });

  it('may be loaded in onModuleInit', async () => {
    @Module({ providers: [Heard] })
    class Lazy {}
    const useFactory = (loader) => ({ onModuleInit: () => loader.load(() => Lazy) });
    const providers = [{ provide: 'a', inject: [LazyModuleLoader], useFactory }];
    expect(await callsFor({ providers })).toEqual(['constructed']);
  });
});
