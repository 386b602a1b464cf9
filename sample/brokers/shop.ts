import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ApplicationEventPublisher, EventsModule } from 'nestjs-context-events';
import { BrokerModule, natsJetStream } from 'nestjs-context-events/brokers';
import { DurableEventsModule } from 'nestjs-context-events/durable';
import pg from 'pg';
import { OrderPlaced } from './order-placed.js';

const { DATABASE_URL: connectionString, NATS_URL: servers = '' } = process.env;

@Module({
  imports: [
    EventsModule.forRoot(),
    DurableEventsModule.forRoot({ connectionString }),
    BrokerModule.forRoot({
      transport: natsJetStream({ servers }),
      source: '/shop',
      send: { events: [OrderPlaced], key: (event) => event.customer },
    }),
  ],
})
class ShopModule {}

const app = await NestFactory.createApplicationContext(ShopModule, { logger: ['error', 'warn'] });
app.enableShutdownHooks();
const publisher = app.get(ApplicationEventPublisher);

const client = new pg.Client(connectionString);
await client.connect();
for (let orderId = 1; orderId <= 5; orderId++) {
  const isPaid = orderId !== 3;
  await client.query('BEGIN');
  await publisher.publishEvent(new OrderPlaced(orderId, 'customer-1'));
  await client.query(isPaid ? 'COMMIT' : 'ROLLBACK');
  console.log(`shop: order ${orderId} is ${isPaid ? 'placed' : 'rolled back'}`);
}
await client.end();
process.send?.('done');
