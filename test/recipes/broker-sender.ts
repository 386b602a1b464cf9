import { Inject, Injectable } from '@nestjs/common';
import { ClientProxy, ClientsModule, Transport } from '@nestjs/microservices';
import { type Delivery, OnApplicationEvent } from 'nestjs-context-events';
import { DurableEvent } from 'nestjs-context-events/durable';
import { lastValueFrom } from 'rxjs';

@DurableEvent('order.placed')
export class OrderPlaced {
  readonly time = new Date();
  constructor(readonly orderId: string) {}
}

export function brokerClient(url: string) {
  const options = { urls: [url], queue: 'orders', queueOptions: { durable: true }, persistent: true };
  return ClientsModule.register([{ name: 'broker', transport: Transport.RMQ, options }]);
}

@Injectable()
export class OrderSender {
  constructor(@Inject('broker') private readonly broker: ClientProxy) {}

  @OnApplicationEvent(OrderPlaced, { id: 'broker.orders', durable: { timeoutSeconds: 30 } })
  async send(event: OrderPlaced, delivery: Delivery) {
    const cloudEvent = {
      specversion: '1.0',
      id: delivery.id, // the same for each attempt
      source: '/shop',
      type: 'order.placed',
      time: event.time.toISOString(),
      datacontenttype: 'application/json',
      data: { orderId: event.orderId },
    };
    await lastValueFrom(this.broker.emit(cloudEvent.type, cloudEvent), { defaultValue: undefined });
  }
}
