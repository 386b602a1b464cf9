// Takes orders. It has no listener: all that it shares with the workers is the event's class and the database.
import { Controller, Module, Post } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ApplicationEventPublisher, EventsModule } from 'nestjs-context-events';
import { DurableEventsModule } from 'nestjs-context-events/durable';
import { OrderPlaced } from '../order.events.js';
import { connectionString, inTransaction } from './database.js';

@Controller('orders')
class OrdersController {
  constructor(private readonly publisher: ApplicationEventPublisher) {}

  @Post()
  place(): Promise<void> {
    return inTransaction(async (client) => {
      const { rows } = await client.query<{ id: string }>('INSERT INTO orders DEFAULT VALUES RETURNING id');
      await this.publisher.publishEvent(new OrderPlaced(this, rows[0]!.id, 'tea', 1));
    });
  }
}

@Module({
  imports: [EventsModule.forRoot(), DurableEventsModule.forRoot({ connectionString })],
  controllers: [OrdersController],
})
class WebModule {}

const app = await NestFactory.create(WebModule, { logger: ['error', 'warn'] });
app.enableShutdownHooks();
await app.listen(0, '127.0.0.1');
process.send?.(await app.getUrl());
