import { setTimeout as sleep } from 'node:timers/promises';
import { Controller, Logger } from '@nestjs/common';
import { Ctx, EventPattern, Payload, RmqContext, type RmqOptions, Transport } from '@nestjs/microservices';
import { ApplicationEventPublisher } from 'nestjs-context-events';
import { DurableEvent } from 'nestjs-context-events/durable';

@DurableEvent('order.received')
export class OrderReceived {
  constructor(readonly orderId: string) {}
}

/** For `app.connectMicroservice` or `NestFactory.createMicroservice`. */
export function brokerServer(url: string): RmqOptions {
  const options = { urls: [url], queue: 'orders', queueOptions: { durable: true } };
  return { transport: Transport.RMQ, options: { ...options, noAck: false, prefetchCount: 64 } };
}

interface CloudEvent {
  id: string;
  source: string;
  data: { orderId: string };
}

@Controller()
export class OrderReceiver {
  constructor(private readonly publisher: ApplicationEventPublisher) {}

  @EventPattern<string>('order.placed')
  async receive(@Payload() { id, source, data }: CloudEvent, @Ctx() context: RmqContext) {
    const event = new OrderReceived(data.orderId);
    try {
      await this.publisher.publishEvent(event, { idempotencyKey: `${source} ${id}` });
    } catch (error) {
      Logger.error(error);
      await sleep(1000);
      context.getChannelRef().nack(context.getMessage()); // the broker sends it again
      return;
    }
    context.getChannelRef().ack(context.getMessage());
  }
}
