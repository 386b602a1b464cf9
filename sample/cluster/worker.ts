// Writes an invoice for each order, exactly once. Its argument is its name.
import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { type Delivery, EventsModule, EventTransactions, OnApplicationEvent } from 'nestjs-context-events';
import { DurableEventsModule, EventPublications } from 'nestjs-context-events/durable';
import type { PoolClient } from 'pg';
import { OrderPlaced } from '../order.events.js';
import { connectionString, inTransaction } from './database.js';

@Injectable()
class Billing {
  constructor(
    private readonly transactions: EventTransactions,
    private readonly publications: EventPublications,
  ) {}

  @OnApplicationEvent(OrderPlaced, { id: 'billing.invoice', durable: { concurrency: 8 } })
  async invoice({ orderId }: OrderPlaced, delivery: Delivery): Promise<void> {
    await this.transactions.run(inTransaction, async (client: PoolClient) => {
      if (!(await this.publications.markHandled(delivery))) {
        console.log(`Order ${orderId} came again, and has its invoice already.`);
        return;
      }
      await client.query('INSERT INTO invoices VALUES ($1, $2)', [orderId, process.argv[2]]);
    });
    // Stands for work after the commit. A kill in this time brings the event again.
    await sleep(200);
  }
}

@Module({
  imports: [EventsModule.forRoot(), DurableEventsModule.forRoot({ connectionString })],
  providers: [Billing],
})
class WorkerModule {}

const app = await NestFactory.createApplicationContext(WorkerModule, { logger: ['error', 'warn'] });
app.enableShutdownHooks();
process.send?.('up');
