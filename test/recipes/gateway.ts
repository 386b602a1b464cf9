import { WebSocketGateway, WebSocketServer } from '@nestjs/websockets';
import { OnApplicationEvent } from 'nestjs-context-events';
import { DurableEvent } from 'nestjs-context-events/durable';
import type { WebSocketServer as Server } from 'ws';

@DurableEvent('price.changed')
export class PriceChanged {
  constructor(
    readonly productId: string,
    readonly price: number,
  ) {}
}

@WebSocketGateway()
export class PriceGateway {
  @WebSocketServer() server: Server | null = null;

  @OnApplicationEvent(PriceChanged, { id: 'prices.push', durable: { everyInstance: true } })
  push(event: PriceChanged) {
    if (!this.server) return; // a worker process has none
    const message = JSON.stringify({ event: 'price', data: event });
    for (const client of this.server.clients) client.send(message);
  }
}
