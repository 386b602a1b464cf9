import { expect, it, jest } from '@jest/globals';
import { Test } from '@nestjs/testing';
import { ContextStartedEvent, PayloadApplicationEvent } from 'nestjs-context-events';
import { recordEvents } from 'nestjs-context-events/testing';
import { boot, closeLater, compile, fail, nameOf, Ping, Pong } from '../support/app.js';

it('records before init(), held events included, and each event once', async () => {
  const { app, publish } = await compile();
  await publish(new Ping(1));
  const events = recordEvents(app);
  await publish(new Ping(2));
  expect(events.ofType(Ping).map(({ value }) => value)).toEqual([1, 2]);
  const started = events.waitFor(ContextStartedEvent);
  await closeLater(app.createNestApplication()).init();
  expect(await started).toBeInstanceOf(ContextStartedEvent);
  expect(events.all().map(nameOf)).toEqual(['Ping', 'Ping', 'ContextRefreshedEvent', 'ContextStartedEvent']);
});

it('records after init(), replies too, even if the first listener throws', async () => {
  const { app, publish, multicaster } = await boot();
  multicaster.on(Ping, () => new Pong());
  multicaster.on(Pong, () => fail('broken'), { order: -Infinity });
  const [events, other] = [recordEvents(app), recordEvents(app)];
  await expect(publish(new Ping())).rejects.toThrow('broken');
  expect(events.all().map(nameOf)).toEqual(['Ping', 'Pong']);
  events.clear();
  expect([events.all().length, other.all().length]).toEqual([0, 2]);
});

it('gives payloads as listeners get them', async () => {
  const { app, publish } = await boot();
  const { ofType, waitFor } = recordEvents(app);
  await publish(0);
  expect([ofType(Number), ofType(PayloadApplicationEvent)[0].payload, await waitFor(Number)]).toEqual([
    [0],
    0,
    0,
  ]);
});

it('waits for the event that passes where, past or future', async () => {
  const { app, publish } = await boot();
  const events = recordEvents(app);
  await publish(new Ping(1));
  const second = events.waitFor(Ping, { where: ({ value }) => value === 2 });
  const broken = events.waitFor(Pong, { where: () => fail('typo') });
  await Promise.all([publish(new Ping(2)), publish(new Pong()), expect(broken).rejects.toThrow('typo')]);
  expect([(await events.waitFor(Ping)).value, (await second).value]).toEqual([1, 2]);
});

it('says on a timeout which events did arrive, also under fake timers', async () => {
  const { app, publish } = await compile();
  const events = recordEvents(app);
  await Promise.all([publish(new Ping()), publish(new Ping()), publish('text')]);
  jest.useFakeTimers();
  const error = await events.waitFor(Pong, { timeoutMs: 5 }).catch((thrown) => thrown);
  jest.useRealTimers();
  expect(error.message).toMatch(
    /No Pong was published within 5 ms. Recorded: Ping ×2, String. .*call init\(\)/,
  );
});

it('says what is missing in an app with no EventsModule', async () => {
  const app = await Test.createTestingModule({}).compile();
  expect(() => recordEvents(app)).toThrow(/Import EventsModule.forRoot/);
});
