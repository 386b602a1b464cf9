import { BadRequestException, Body, Controller, Post } from '@nestjs/common';
import { pgTable, serial, text } from 'drizzle-orm/pg-core';
import { PgliteDatabase } from 'drizzle-orm/pglite';
import { ApplicationEventPublisher } from 'nestjs-context-events';
import { OrderPlaced } from './order.events.js';

export const orders = pgTable('orders', { id: serial().primaryKey(), item: text() });

@Controller('orders')
export class OrdersController {
  constructor(
    private readonly database: PgliteDatabase,
    private readonly publisher: ApplicationEventPublisher,
  ) {}

  @Post()
  async place(@Body('item') item: unknown, @Body('quantity') quantity: unknown): Promise<{ id: string }> {
    if (
      typeof item !== 'string' ||
      typeof quantity !== 'number' ||
      !Number.isInteger(quantity) ||
      quantity < 1
    ) {
      throw new BadRequestException('Send JSON such as {"item":"tea","quantity":2}.');
    }
    // The event commits or rolls back with the order.
    return this.database.transaction(async (transaction) => {
      const [order] = await transaction.insert(orders).values({ item }).returning();
      const id = `o-${order!.id}`;
      await this.publisher.publishEvent(new OrderPlaced(this, id, item, quantity));
      return { id };
    });
  }
}
