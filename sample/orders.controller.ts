import { PGlite, type Transaction } from '@electric-sql/pglite';
import { BadRequestException, Body, Controller, Post } from '@nestjs/common';
import { ApplicationEventPublisher, EventTransactions } from 'nestjs-context-events';
import { OrderPlaced } from './order.events.js';

@Controller('orders')
export class OrdersController {
  constructor(
    private readonly database: PGlite,
    private readonly transactions: EventTransactions,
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
    return this.transactions.run(
      (work) => this.database.transaction(work),
      async (transaction: Transaction) => {
        const insert = 'INSERT INTO orders (item) VALUES ($1) RETURNING id';
        const id = `o-${(await transaction.query<{ id: number }>(insert, [item])).rows[0]!.id}`;
        await this.publisher.publishEvent(new OrderPlaced(this, id, item, quantity));
        return { id };
      },
    );
  }
}
