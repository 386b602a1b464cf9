import { EventEmitter, on } from 'node:events';
import { Args, Resolver, Subscription } from '@nestjs/graphql';
import { ApplicationEventMulticaster, TransactionPhase } from 'nestjs-context-events';

export class StockChanged {
  constructor(
    readonly productId: string,
    readonly stock: number,
  ) {}
}

@Resolver()
export class StockResolver {
  constructor(private readonly multicaster: ApplicationEventMulticaster) {}

  @Subscription(() => Number, { resolve: ([event]: [StockChanged]) => event.stock })
  stock(@Args('productId') productId: string) {
    const changes = this.multicaster.observe(StockChanged, {
      condition: (event) => event.productId === productId,
      phase: TransactionPhase.AFTER_COMMIT,
      fallbackExecution: true,
    });
    const client = new EventEmitter();
    const subscription = changes.subscribe((event) => client.emit('change', event));
    client.once('removeListener', () => subscription.unsubscribe()); // the client has left
    return on(client, 'change');
  }
}
