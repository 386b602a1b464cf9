import { describe, expect, it } from '@jest/globals';
import { Global, Injectable, Module } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import {
  ApplicationContext,
  ApplicationContextEvent,
  ApplicationEvent,
  ApplicationEventPublisher,
  ContextClosedEvent,
  ContextRefreshedEvent,
  ContextStartedEvent,
  ContextStoppedEvent,
  EventsModule,
  Lifecycle,
  OnApplicationEvent,
} from 'nestjs-context-events';
import { boot, calls, compile, errors, fail, gate, nameOf, Ping, turn, warnings } from '../support/app.js';

const short = (event) => nameOf(event).replace(/^Context|Event$/g, '');

class Recorder {
  @OnApplicationEvent() record(event: ApplicationEvent) {
    calls.push(event instanceof Ping ? event.value : short(event));
  }
}

function hooks(name: string) {
  const names = ['onModuleInit', 'onApplicationBootstrap', 'onModuleDestroy', 'onApplicationShutdown'];
  const useValue = Object.fromEntries(names.map((hook) => [hook, () => turn().then(() => calls.push(hook))]));
  return { provide: name, useValue };
}

describe('the four events', () => {
  @OnApplicationEvent(ApplicationEvent)
  class ClassRecorder {
    onApplicationEvent(event: ApplicationEvent) {
      new Recorder().record(event);
    }
  }

  it.each([Recorder, ClassRecorder])('reach %p once each, around a published event', async (provider) => {
    const { app, publish } = await boot({ providers: [provider] });
    await publish(new Ping(1));
    await Promise.all([app.close(), app.close()]);
    await app.close();
    expect(calls).toEqual(['Refreshed', 'Started', 1, 'Stopped', 'Closed']);
  });

  it.each(['first', 'last', 'deep'])('frame the hooks of every module when imported %s', async (where) => {
    const events = (at: string) => (where === at ? [EventsModule.forRoot()] : []);
    @Global()
    @Module({ providers: [hooks('global')] })
    class Everywhere {}
    @Module({ imports: events('deep'), providers: [hooks('leaf')] })
    class Leaf {}
    const imports = [...events('first'), Everywhere, Leaf, ...events('last')];
    const app = await Test.createTestingModule({ imports, providers: [hooks('root'), Recorder] }).compile();
    await (await app.init()).close();
    const thrice = (hook: string) => [hook, hook, hook];
    expect(calls).toEqual([
      ...[...thrice('onModuleInit'), 'Refreshed', ...thrice('onApplicationBootstrap'), 'Started'],
      ...['Stopped', ...thrice('onModuleDestroy'), 'Closed', ...thrice('onApplicationShutdown')],
    ]);
  });

  it.each([
    [ContextRefreshedEvent, ['Refreshed']],
    [ContextStartedEvent, ['Refreshed', 'Started', 'Stopped', 'Closed']],
  ])('fail start-up with an error on %p', async (type, expected) => {
    const { app, multicaster } = await compile();
    multicaster.addApplicationListener(new Recorder());
    multicaster.on(type, () => fail('broken'));
    const http = app.createNestApplication();
    await expect(http.init()).rejects.toThrow('broken');
    await http.close();
    expect(calls).toEqual(expected);
  });

  it('report an error at shutdown, and the other listeners still run', async () => {
    const { app, multicaster } = await boot({ providers: [Recorder] });
    multicaster.on([ContextStoppedEvent, ContextClosedEvent], () => fail('broken'), { order: 0, id: 'bad' });
    await app.close();
    expect(calls.slice(2)).toEqual(['Stopped', 'Closed']);
    expect(errors).toEqual([
      expect.stringContaining('bad failed on ContextStoppedEvent'),
      expect.stringContaining('bad failed on ContextClosedEvent'),
    ]);
  });
});

describe('events published during start-up', () => {
  it('arrive in order, after the onModuleInit of their listener and before Refreshed', async () => {
    @Injectable()
    class Early {
      constructor(private readonly publisher: ApplicationEventPublisher) {
        publisher.publishAndForget(new Ping(1));
      }
      async onModuleInit() {
        await this.publisher.publishEvent(new Ping(3));
        void this.publisher.publishEvent(new Ping(4));
      }
    }
    const useFactory = (publisher) => publisher.publishEvent(new Ping(2));
    const factory = { provide: 'factory', inject: [ApplicationEventPublisher, Early], useFactory };
    @Module({ providers: [Early, factory] })
    class Feature {}
    class Late extends Recorder {
      onModuleInit() {
        calls.push('listener ready');
      }
    }
    await boot({ imports: [Feature], providers: [Late] });
    expect(calls).toEqual(['listener ready', 1, 2, 3, 4, 'Refreshed', 'Started']);
  });

  it('fail start-up with their error, and those behind are named', async () => {
    const { app, multicaster, publish, publisher } = await compile();
    multicaster.on([Ping, Number], (event) => fail(`on ${nameOf(event)}`));
    publisher.publishAndForget(1);
    await publish(new Ping());
    await publish('behind');
    await expect(app.init()).rejects.toThrow('on Ping');
    expect(errors).toEqual([expect.stringContaining('on Number')]);
    expect(warnings).toEqual([expect.stringMatching(/never delivered \(String\)/)]);
  });

  it('are named in a warning if the app closes unrefreshed, which publishes nothing', async () => {
    const { app, publish, multicaster } = await compile();
    multicaster.addApplicationListener(new Recorder());
    await publish(new Ping());
    await app.close();
    expect(calls).toEqual([]);
    expect(warnings).toEqual([expect.stringMatching(/never delivered \(Ping\).*init\(\)/)]);
  });
});

describe('shutdown', () => {
  it('delivers what shutdown hooks publish, and waits for it', async () => {
    @Injectable()
    class Hooks {
      constructor(private readonly publisher: ApplicationEventPublisher) {}
      onModuleDestroy = () => this.publisher.publishAndForget(1);
      beforeApplicationShutdown = () => this.publisher.publishAndForget(2);
      onApplicationShutdown = () => this.publisher.publishAndForget(3);
    }
    @Global()
    @Module({ providers: [Hooks] })
    class Everywhere {}
    const { app, multicaster } = await boot({ imports: [Everywhere] });
    multicaster.on(Number, (value) => turn().then(() => calls.push(value)), { async: true });
    multicaster.on(ContextClosedEvent, () => calls.push('Closed'));
    await app.close();
    expect(calls).toEqual([1, 2, 'Closed', 3]);
  });

  it.each([true, false])(
    'waits for a listener with async %p before providers are destroyed',
    async (async) => {
      const useValue = { onModuleDestroy: () => calls.push('destroyed') };
      const { app, multicaster, publisher } = await boot({ providers: [{ provide: 'db', useValue }] });
      multicaster.on(
        Ping,
        () =>
          turn()
            .then(turn)
            .then(() => calls.push('finished')),
        { async },
      );
      publisher.publishAndForget(new Ping());
      await app.close();
      expect(calls).toEqual(['finished', 'destroyed']);
    },
  );

  it('gives up on what hangs, names it once, and still publishes Closed', async () => {
    const never = gate().passed;
    @Lifecycle()
    class Stuck {
      start() {}
      stop() {
        return never;
      }
    }
    const { app, multicaster, publisher } = await boot({
      providers: [Recorder, Stuck],
      options: { shutdownTimeoutMs: 20 },
    });
    multicaster.on(String, () => never, { id: 'background', async: true });
    multicaster.on(String, () => never, { id: 'inLine' });
    multicaster.on(String, () => {}, { id: 'behind' });
    multicaster.on(ContextStoppedEvent, () => never, { id: 'stopping' });
    publisher.publishAndForget('secret');
    await app.close();
    expect(calls.at(-1)).toBe('Closed');
    expect(warnings).toEqual([
      expect.stringContaining('Stuck.stop, background on String, inLine on String (holding up behind).'),
      expect.stringContaining('without: stopping on ContextStoppedEvent. Make them finish sooner'),
    ]);
  });

  it('is not held open by steady traffic, and loses no accepted event', async () => {
    const { app, multicaster, publish } = await boot({ options: { shutdownTimeoutMs: 600_000 } });
    let accepted = 0;
    let delivered = 0;
    multicaster.on(
      Ping,
      () =>
        turn()
          .then(turn)
          .then(() => delivered++),
      { async: true },
    );
    const client = async (delay: number) => {
      for (let turns = 0; turns < delay; turns++) await turn();
      for (;;)
        await publish(new Ping())
          .then(() => accepted++)
          .then(turn);
    };
    const traffic = Promise.allSettled([0, 1, 2, 3, 4].map(client));
    while (delivered < 20) await turn();
    await app.close();
    const deliveredAtClose = delivered;
    await traffic;
    expect(deliveredAtClose).toBe(accepted);
  });

  it('lets a listener close the app, at worst after the timeout', async () => {
    const { app, multicaster, publish } = await boot({
      providers: [Recorder],
      options: { shutdownTimeoutMs: 20 },
    });
    multicaster.on(Ping, () => app.close(), { id: 'closer' });
    await publish(new Ping(1));
    expect(calls.slice(2)).toEqual([1, 'Stopped', 'Closed']);
    expect(warnings).toEqual([expect.stringContaining('closer on Ping')]);
  });

  it('lets a Started listener close the app if it does not wait', async () => {
    const { app, multicaster } = await compile({ providers: [Recorder] });
    const closed = gate<unknown>();
    multicaster.on(ContextStartedEvent, () => closed.open(app.close()));
    await app.init();
    await closed.passed;
    expect(calls).toEqual(['Refreshed', 'Started', 'Stopped', 'Closed']);
    expect(warnings).toEqual([]);
  });
});

describe('ApplicationContext', () => {
  function component(name: string, options = {}, broken = '') {
    const act = async (what: string) => {
      await turn();
      calls.push(`${what} ${name}`);
      if (what === broken) fail(`${name} broke`);
    };
    @Lifecycle(options)
    class Component {
      start() {
        return act('start');
      }
      stop() {
        return act('stop');
      }
    }
    return Component;
  }

  it('publishes only a change of state, delivers while stopped, and cannot start once closed', async () => {
    const { app, context } = await compile({ providers: [Recorder] });
    await expect(context.start()).rejects.toThrow(/before it is refreshed/);
    await app.init();
    await context.start();
    await Promise.all([context.stop(), context.stop()]);
    expect(context.isRunning()).toBe(false);
    await context.publishEvent(new Ping(1));
    await Promise.all([context.start(), context.start()]);
    expect(context.isRunning()).toBe(true);
    await context.stop();
    await app.close();
    expect(calls).toEqual(['Refreshed', 'Started', 'Stopped', 1, 'Started', 'Stopped', 'Closed']);
    await expect(context.start()).rejects.toThrow(/has closed/);
    expect(context.get(Recorder)).toBe(app.get(Recorder));
  });

  it('starts by rising phase and stops by falling phase, past a failing stop', async () => {
    const providers = [
      ...[Recorder, component('late', { phase: 5 }, 'stop'), component('plain')],
      ...[component('early', { phase: -5 }), component('manual', { autoStartup: false })],
    ];
    const { app, context } = await boot({ providers });
    await context.start();
    await app.close();
    expect(calls).toEqual([
      ...['Refreshed', 'start early', 'start plain', 'start late', 'Started', 'start manual'],
      ...['stop late', 'stop manual', 'stop plain', 'stop early', 'Stopped', 'Closed'],
    ]);
    expect(errors).toEqual([expect.stringContaining('Component.stop failed: late broke')]);
  });

  it('stops what it has started when a start fails, and publishes no Started', async () => {
    const providers = [Recorder, component('good'), component('bad', {}, 'start'), component('never')];
    await expect(boot({ providers })).rejects.toThrow('bad broke');
    expect(calls).toEqual(['Refreshed', 'start good', 'start bad', 'stop good']);
  });

  it('calls the aware setters once, before any onModuleInit', async () => {
    class Aware {
      setApplicationEventPublisher(publisher) {
        calls.push(publisher instanceof ApplicationEventPublisher);
      }
      setApplicationContext(context) {
        calls.push(context instanceof ApplicationContext);
      }
      onModuleInit() {
        calls.push('init');
      }
    }
    @Global()
    @Module({ providers: [Aware], exports: [Aware] })
    class Everywhere {}
    await boot({
      imports: [Everywhere],
      providers: [{ provide: 'same', inject: [Aware], useFactory: (it) => it }],
    });
    expect(calls.slice(0, 4)).toEqual([true, true, 'init', 'init']);
  });

  it('shares nothing between two apps', async () => {
    const [one, two] = [await boot(), await boot()];
    one.multicaster.on([Ping, ApplicationContextEvent], (event) => calls.push(event));
    await two.publish(new Ping());
    await two.app.close();
    expect(calls).toEqual([]);
    expect(one.context.id).not.toBe(two.context.id);
    expect(one.context.isRunning()).toBe(true);
  });
});
