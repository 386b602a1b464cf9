import { BadRequestException, Body, Controller, Post } from '@nestjs/common';
import { ApplicationEventPublisher } from 'nestjs-context-events';
import { OrderPlaced } from './order.events.js';

@Controller('orders')
export class OrdersController {
  private count = 0;

  constructor(private readonly publisher: ApplicationEventPublisher) {}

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
    const id = `o-${++this.count}`;
    await this.publisher.publishEvent(new OrderPlaced(this, id, item, quantity));
    return { id };
  }
}
