import { ApplicationEvent } from 'nestjs-context-events';
import { DurableEvent } from 'nestjs-context-events/durable';

@DurableEvent('order.placed')
export class OrderPlaced extends ApplicationEvent {
  constructor(
    source: object,
    readonly orderId: string,
    readonly item: string,
    readonly quantity: number,
  ) {
    super(source);
  }
}

export class StockLow extends ApplicationEvent {
  constructor(
    source: object,
    readonly item: string,
  ) {
    super(source);
  }
}
