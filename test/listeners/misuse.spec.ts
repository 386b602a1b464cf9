import { describe, expect, it } from '@jest/globals';
import { Injectable, Module, Scope } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { EventsModule, Lifecycle, OnApplicationEvent, Order } from 'nestjs-context-events';
import { boot, calls, closeLater, fail, partsOf, Ping } from '../support/app.js';

const On: any = OnApplicationEvent;
interface Shape {
  id: string;
}

describe('start-up fails, naming class, method and cure, for', () => {
  const withDecorators = (...decorators: any[]) => {
    class Mailer {
      send() {}
    }
    for (const decorate of decorators) decorate(Mailer.prototype, 'send', {});
    return Mailer;
  };
  class Interface {
    @OnApplicationEvent() send(_event: Shape) {}
  }
  class Union {
    @OnApplicationEvent() send(_event: Ping | string) {}
  }
  class Static {
    @OnApplicationEvent(Ping) static send() {}
  }
  class Generator {
    @OnApplicationEvent(Ping) *send() {}
  }
  class Getter {
    @On(Ping) get send(): string {
      return fail('ran');
    }
  }
  @On(Ping)
  class NoMethod {}
  class Unmarked {
    onApplicationEvent() {}
  }
  class BadOrder extends withDecorators(On(Ping)) {
    getOrder() {
      return 'first';
    }
  }
  @Injectable({ scope: Scope.REQUEST })
  class ScopedSmart extends Unmarked {
    supportsEventType() {}
  }
  @Lifecycle()
  @Injectable({ scope: Scope.REQUEST })
  class ScopedComponent {
    start() {}
    stop() {}
  }
  @(Lifecycle() as any)
  class NoStop {
    start() {}
  }

  it.each<[string, any, RegExp]>([
    ['no parameter', withDecorators(On()), /Mailer.send: cannot tell which event.*Name the event/],
    ['an interface', Interface, /Interface.send: cannot tell which event/],
    ['a union', Union, /Union.send: cannot tell which event/],
    ['an undefined type', withDecorators(On(undefined)), /Mailer.send: .*circular import. Move/],
    [
      'an undefined type in a list',
      withDecorators(On([Ping, undefined], {})),
      /Mailer.send: .*circular import/,
    ],
    ['an undefined source', withDecorators(On(Ping, { source: undefined })), /"source" is undefined/],
    ['a number for a type', withDecorators(On(42)), /Mailer.send: events are matched by class/],
    ['no types', withDecorators(On([])), /Mailer.send: events are matched by class/],
    ['a static method', Static, /Static.send: a static method.*Remove "static"/],
    ['a generator', Generator, /Generator.send: the body of a generator would never run/],
    ['a getter', Getter, /Getter.send: there is no such method/],
    ['a class with no method', NoMethod, /NoMethod.onApplicationEvent: there is no such method/],
    ['an unmarked onApplicationEvent', Unmarked, /Unmarked.onApplicationEvent: .*supportsEventType/],
    ['an order in quotes', withDecorators(On(Ping, { order: '1' })), /Mailer.send: "order" must be a number/],
    ['@Order(NaN)', withDecorators(On(Ping), Order(NaN)), /Mailer.send: "@Order" must be a number/],
    ['a bad getOrder()', BadOrder, /BadOrder.send: "getOrder\(\)" must be a number/],
    ['an unknown option', withDecorators(On(Ping, { priority: 1 })), /Mailer.send: unknown option.*order/],
    [
      'a scoped smart listener',
      ScopedSmart,
      /ScopedSmart.onApplicationEvent: .*make the provider a singleton/,
    ],
    ['a scoped @Lifecycle', ScopedComponent, /ScopedComponent: .*Make it a singleton/],
    ['a @Lifecycle with no stop', NoStop, /NoStop: the class has no stop/],
  ])('%s', async (_, provider, message) => {
    await expect(boot({ providers: [provider] })).rejects.toThrow(message);
  });
});

describe('the module', () => {
  it.each<[any, RegExp]>([
    [{ wildcard: true }, /unknown option "wildcard". Use one of: async/],
    [{ async: 'yes' }, /"async" must be true or false, but is "yes"/],
    [{ executor: { concurrency: 0 } }, /"concurrency" must be a whole number from 1/],
    [{ executor: { size: 1 } }, /"executor": unknown option "size"/],
    [{ shutdownTimeoutMs: -1 }, /"shutdownTimeoutMs" must be/],
    [{ listeners: [{}] }, /"listeners": this is not a listener/],
    [{ listeners: [Ping] }, /"listeners" must be an array in which each item is an object/],
    [{ parent: {} }, /"parent" must be an object with publishEvent/],
    [null, /options must be an object/],
  ])('refuses %j', async (options, message) => {
    await expect(boot({ options })).rejects.toThrow(message);
  });

  it('refuses a second forRoot, but not a plain import', async () => {
    @Module({ imports: [EventsModule.forRoot()] })
    class Feature {}
    await expect(boot({ imports: [Feature] })).rejects.toThrow(/imported 2 times.*keep one/);
    await expect(boot({ imports: [EventsModule] })).resolves.toBeDefined();
  });

  it('refuses an import with no forRoot, and a decorator with no parentheses', async () => {
    await expect(Test.createTestingModule({ imports: [EventsModule] }).compile()).rejects.toThrow(
      /Import EventsModule.forRoot/,
    );
    expect(() => On({}, 'send', {})).toThrow(/send: write @OnApplicationEvent\(\) with/);
  });

  const options = { errorHandler: () => void calls.push('handled') };
  class Factory {
    async create() {
      return options;
    }
  }
  @Module({ providers: [Factory], exports: [Factory] })
  class Config {}

  it.each([
    [
      'useFactory',
      { imports: [Config], inject: [Factory], useFactory: (factory: Factory) => factory.create() },
    ],
    ['useClass', { useClass: Factory }],
    ['useExisting', { imports: [Config], useExisting: Factory }],
  ])('takes its options from %s', async (_, given) => {
    const app = await Test.createTestingModule({ imports: [EventsModule.forRootAsync(given)] }).compile();
    const { multicaster, publish } = partsOf(await closeLater(app).init());
    multicaster.on(Ping, () => fail('broken'));
    await publish(new Ping());
    expect(calls).toEqual(['handled']);
  });

  it('refuses forRootAsync with no source of options', () => {
    expect(() => EventsModule.forRootAsync({})).toThrow(/exactly one of useFactory/);
  });
});
