import { afterAll, beforeAll, expect, it, jest } from '@jest/globals';
import { NestFactory } from '@nestjs/core';
import { EventsModule, OnApplicationEvent } from 'nestjs-context-events';
import { DurableEventsModule, EventPublications } from 'nestjs-context-events/durable';
import { brokerServer, OrderReceived, OrderReceiver } from '../recipes/broker-receiver.js';
import { brokerClient, OrderPlaced, OrderSender } from '../recipes/broker-sender.js';
import { calls, closeLater, expectErrors, fail, logger } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { range, until } from '../support/durable.js';
import { RabbitMq } from './rabbitmq.js';

const server = useServer();
const rabbit = new RabbitMq();
beforeAll(() => rabbit.create(), 120_000);
afterAll(() => rabbit.destroy());

class Warehouse {
  @OnApplicationEvent(OrderReceived, { id: 'warehouse', durable: true }) pack({ orderId }: OrderReceived) {
    calls.push(orderId);
  }
}

it('loses and doubles nothing on the way through a RabbitMQ that is killed half-way', async () => {
  // Nest logs the lost connection too, partly as a bare object.
  expectErrors(
    /^broker\.orders failed on OrderPlaced|RMQ|to transport failed|ECONNREFUSED|^\[object Object\]/,
  );
  const store = DurableEventsModule.forRoot({ connectionString: await server.postgres.database() });
  const root = {
    module: class App {},
    imports: [EventsModule.forRoot(), store],
    controllers: [OrderReceiver],
    providers: [Warehouse],
  };
  const receiver = closeLater(
    await NestFactory.createMicroservice(root, { ...brokerServer(rabbit.url), logger }),
  );
  await receiver.listen();
  const shop = await server.start([OrderSender], {}, { imports: [brokerClient(rabbit.url)] });

  // Some attempts fail after the broker has their message, so that repeats are certain.
  const sender = shop.app.get(OrderSender);
  const send = sender.send.bind(sender);
  jest.spyOn(sender, 'send').mockImplementation(async (event, delivery) => {
    await send(event, delivery);
    if (event.orderId.endsWith('00') && delivery.attempt === 1) fail('after sending');
  });

  const orderIds = range(3000).map((number) => `o-${number}`);
  const publishAll = (ids: string[]) => Promise.all(ids.map((id) => shop.publish(new OrderPlaced(id))));
  await publishAll(orderIds.slice(0, 2000));
  await until(() => calls.length > 100);
  await rabbit.kill();
  const heardBefore = calls.length;
  await publishAll(orderIds.slice(2000));
  await rabbit.start();

  await shop.drained();
  await shop.publish(new OrderPlaced('last'));
  await until(() => calls.includes('last'));
  await until(() =>
    receiver
      .get(EventPublications)
      .counts()
      .then(({ pending, active }) => pending + active === 0),
  );
  expect(heardBefore).toBeLessThan(2000);
  expect([...calls].sort()).toEqual([...orderIds, 'last'].sort());
}, 300_000);
