import { expect, it } from '@jest/globals';
import { AggregateRoot, CqrsModule, EventBus, EventPublisher, EventsHandler } from '@nestjs/cqrs';
import { EventEmitter2, EventEmitterModule, OnEvent } from '@nestjs/event-emitter';
import { OnApplicationEvent } from 'nestjs-context-events';
import { boot, calls, Ping } from '../support/app.js';

it('runs beside the official emitter, also on one method, and can feed it', async () => {
  class Mailer {
    @OnEvent('ping') @OnApplicationEvent(Ping) both({ value }: Ping) {
      calls.push(`both ${value}`);
    }
    @OnEvent('bridged') old({ value }: Ping) {
      calls.push(`old ${value}`);
    }
  }
  const { app, publish, multicaster } = await boot({
    imports: [EventEmitterModule.forRoot()],
    providers: [Mailer],
  });
  const emitter = app.get(EventEmitter2);
  multicaster.on(Ping, (event) => emitter.emitAsync('bridged', event), { publishResult: false });
  await emitter.emitAsync('ping', new Ping(1));
  await publish(new Ping(2));
  expect(calls).toEqual(['both 1', 'both 2', 'old 2']);
});

it('runs beside cqrs, and takes the events of an aggregate', async () => {
  @EventsHandler(Ping)
  class Handler {
    handle({ value }: Ping) {
      calls.push(`cqrs ${value}`);
    }
  }
  const { app, publish, publisher, multicaster } = await boot({
    imports: [CqrsModule.forRoot()],
    providers: [Handler],
  });
  multicaster.on(Ping, ({ value }) => calls.push(`ours ${value}`));
  const order = app.get(EventPublisher).mergeObjectContext(new (class Order extends AggregateRoot {})());
  order.apply(new Ping(1));
  for (const event of order.getUncommittedEvents()) await publish(event);
  order.uncommit();

  app.get(EventBus).subscribe((event) => publisher.publishAndForget(event));
  order.apply(new Ping(2));
  order.commit();
  await new Promise(setImmediate);
  expect(calls.sort()).toEqual(['cqrs 2', 'ours 1', 'ours 2']);
});
