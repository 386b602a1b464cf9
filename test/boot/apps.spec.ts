import { createServer } from 'node:net';
import { describe, expect, it } from '@jest/globals';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Transport } from '@nestjs/microservices';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import {
  ApplicationEvent,
  ApplicationFailedEvent,
  ApplicationReadyEvent,
  EventsModule,
  OnApplicationEvent,
  runApplication,
} from 'nestjs-context-events';
import { calls, closeLater, errors, expectErrors, fail, logger, nameOf } from '../support/app.js';

class Recorder {
  readonly heard: string[] = [];

  @OnApplicationEvent() record(event: ApplicationEvent) {
    this.heard.push(nameOf(event).replace(/^Context|Event$/g, ''));
    if (event instanceof ApplicationFailedEvent) calls.push(event.error);
  }
}

function root(recorder: Recorder, ...providers: any[]) {
  @Module({
    imports: [EventsModule.forRoot()],
    providers: [{ provide: Recorder, useValue: recorder }, ...providers],
  })
  class Root {}
  return Root;
}

const options = { logger, abortOnError: false };
const tcp = { transport: Transport.TCP, options: { host: '127.0.0.1', port: 0 } } as const;
const listen = (app) => app.listen(0, '127.0.0.1').then(() => app);

describe('each context event comes once in', () => {
  const hybrid = (deferInitialization: boolean) => async (module) => {
    const app = await NestFactory.create(module, options);
    app.connectMicroservice(tcp, { deferInitialization });
    return listen(await app.startAllMicroservices());
  };
  const microservice = (init: boolean) => async (module) => {
    const app = await NestFactory.createMicroservice(module, { ...options, ...tcp });
    if (init) await app.init();
    return app.listen().then(() => app);
  };
  const web = ['WebServerInitialized'];

  it.each<[string, (module) => Promise<any>, string[]]>([
    ['Express', (module) => NestFactory.create(module, options).then(listen), web],
    ['Fastify', (module) => NestFactory.create(module, new FastifyAdapter(), options).then(listen), web],
    ['a standalone app', (module) => NestFactory.createApplicationContext(module, options), []],
    ['a microservice', microservice(false), []],
    ['a microservice with init()', microservice(true), []],
    ['a hybrid app', hybrid(false), web],
    ['a hybrid app with deferInitialization', hybrid(true), web],
  ])('%s', async (_, start, middle) => {
    const recorder = new Recorder();
    const app = await start(root(recorder));
    await app.close();
    await app.close();
    expect(recorder.heard).toEqual(['Refreshed', 'Started', ...middle, 'Stopped', 'Closed']);
    expect(errors).toEqual([]);
  });

  it.each([
    ['onModuleInit', []],
    ['onApplicationBootstrap', ['Refreshed', 'Closed']],
  ])('an app whose %s failed, as far as it got', async (hook, expected) => {
    const recorder = new Recorder();
    const broken = { provide: 'broken', useValue: { [hook]: () => fail('broken') } };
    const app = await NestFactory.create(root(recorder, broken), options);
    await expect(app.init()).rejects.toThrow('broken');
    await app.close();
    expect(recorder.heard).toEqual(expected);
  });
});

describe('runApplication', () => {
  const early = ['ApplicationStarting', 'ApplicationPrepared'];
  const initialised = [...early, 'Refreshed', 'Started', 'ApplicationStarted'];

  it('publishes each step once to its listeners and to providers', async () => {
    const [given, provider, both] = [new Recorder(), new Recorder(), new Recorder()];
    const app = await runApplication({
      create() {
        expect(given.heard).toEqual(['ApplicationStarting']);
        return NestFactory.create(root(provider, { provide: 'both', useValue: both }), options);
      },
      start: listen,
      listeners: [given, both],
    });
    closeLater(app);
    const expected = [...initialised, 'WebServerInitialized', 'ApplicationReady'];
    expect([given.heard, provider.heard, both.heard]).toEqual([expected, expected, expected]);
  });

  it('works with an app that create() has already initialised, and with no EventsModule', async () => {
    const recorder = new Recorder();
    @Module({})
    class Bare {}
    for (const module of [root(recorder), Bare]) {
      const create = () => NestFactory.createApplicationContext(module, options);
      closeLater(await runApplication({ create, listeners: [recorder] }));
      const boot = recorder.heard.splice(0).filter((name) => name.startsWith('Application'));
      expect(boot).toEqual([...early, 'ApplicationStarted', 'ApplicationReady']);
    }
  });

  it('publishes Failed, closes the app and rethrows when the port is taken', async () => {
    expectErrors(/EADDRINUSE/);
    const taken = createServer();
    await new Promise<void>((resolve) => taken.listen(0, '127.0.0.1', resolve));
    const [given, provider] = [new Recorder(), new Recorder()];
    const error = await runApplication({
      create: () => NestFactory.create(root(provider), options),
      start: (app) => app.listen((taken.address() as any).port, '127.0.0.1'),
      listeners: [given],
    }).catch((thrown) => thrown);
    taken.close();
    expect(error.code).toBe('EADDRINUSE');
    expect(calls).toEqual([error, error]);
    const expected = [...initialised, 'ApplicationFailed', 'Stopped', 'Closed'];
    expect([given.heard, provider.heard]).toEqual([expected, expected]);
  });

  it.each<[string, object, string[]]>([
    ['factory', { useFactory: () => fail('broken') }, ['ApplicationStarting', 'ApplicationFailed']],
    [
      'onModuleInit',
      { useValue: { onModuleInit: () => fail('broken'), onModuleDestroy: () => calls.push('closed') } },
      [...early, 'ApplicationFailed'],
    ],
  ])('publishes Failed and rethrows when a %s throws', async (where, provider, expected) => {
    expectErrors(/^Error: broken/);
    const given = new Recorder();
    const create = () =>
      NestFactory.create(root(new Recorder(), { provide: 'broken', ...provider }), options);
    await expect(runApplication({ create, listeners: [given] })).rejects.toThrow('broken');
    expect(given.heard).toEqual(expected);
    expect(calls.includes('closed')).toBe(where === 'onModuleInit');
  });

  it('rethrows the first error when a listener for Failed throws too', async () => {
    class Broken {
      @OnApplicationEvent([ApplicationReadyEvent, ApplicationFailedEvent]) hear(event: object) {
        fail(nameOf(event));
      }
    }
    const recorder = new Recorder();
    const create = () => NestFactory.create(root(recorder), options);
    await expect(runApplication({ create, listeners: [new Broken()] })).rejects.toThrow(
      'ApplicationReadyEvent',
    );
    expect(recorder.heard.slice(-3)).toEqual(['ApplicationFailed', 'Stopped', 'Closed']);
    expect(errors).toEqual([expect.stringContaining('Broken.hear failed on ApplicationFailedEvent')]);
  });
});
