import { Injectable } from '@nestjs/common';
import { ApplicationEventPublisher, OnApplicationEvent } from 'nestjs-context-events';
import { DurableEvent } from 'nestjs-context-events/durable';

@DurableEvent('sync.requested')
export class SyncRequested {
  constructor(
    readonly accountId: string,
    readonly isNightly: boolean,
  ) {}
}

export abstract class Bank {
  abstract sync(accountId: string): Promise<void>;
}

@Injectable()
export class Syncs {
  constructor(
    private readonly bank: Bank,
    private readonly publisher: ApplicationEventPublisher,
  ) {}

  // Was queue.add('sync', data, { jobId, delay, priority, attempts }).
  @OnApplicationEvent(SyncRequested, {
    id: 'bank.sync',
    durable: {
      unique: ({ accountId }) => accountId,
      delaySeconds: ({ isNightly }) => (isNightly ? 600 : 0),
      priority: ({ isNightly }) => (isNightly ? 10 : 1),
      retries: ({ isNightly }) => (isNightly ? 5 : 0),
    },
  })
  sync({ accountId }: SyncRequested) {
    return this.bank.sync(accountId);
  }

  // Was queue.addBulk.
  async syncAll(accountIds: string[]) {
    await Promise.all(accountIds.map((id) => this.publisher.publishEvent(new SyncRequested(id, true))));
  }
}
