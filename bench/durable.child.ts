// Prints the figures of one contender. Arguments: ours or bare, the database's URL, the number of jobs.
import { setTimeout as sleep } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import {
  ApplicationEventMulticaster,
  ApplicationEventPublisher,
  EventsModule,
  EventTransactions,
} from 'nestjs-context-events';
import { DurableEvent, DurableEventsModule } from 'nestjs-context-events/durable';
import pg from 'pg';
import { type Job, PgBoss } from 'pg-boss';
import { check, heapMb, median } from './harness.js';

@DurableEvent('bench.order')
class Order {
  readonly customer = 'customer-1';
  readonly lines = [{ item: 'tea', quantity: 2 }];

  constructor(readonly number: number) {}
}

interface Queue {
  send(order: Order): Promise<unknown>;
  /** Sends each order by itself, in the transaction that `client` has open. */
  sendIn(client: pg.PoolClient, orders: Order[]): Promise<void>;
  close(): Promise<void>;
}

const [name, connectionString, size] = process.argv.slice(2) as ['ours' | 'bare', string, string];
const jobs = Number(size);
const PUBLISHERS = 4;
const PER_TRANSACTION = 100;

const open = {
  async ours(handle: (order: Order) => void): Promise<Queue> {
    const imports = [EventsModule.forRoot(), DurableEventsModule.forRoot({ connectionString })];
    const app = await NestFactory.createApplicationContext(
      { module: class Root {}, imports },
      { logger: ['error'] },
    );
    app.get(ApplicationEventMulticaster).on(Order, handle, { durable: true, id: 'bench' });
    const publisher = app.get(ApplicationEventPublisher);
    const transactions = app.get(EventTransactions);
    return {
      send: (order) => publisher.publishEvent(order),
      sendIn: (client, orders) =>
        transactions.run(
          (work) => work(client),
          async () => {
            for (const order of orders) await publisher.publishEvent(order);
          },
        ),
      close: () => app.close(),
    };
  },

  // The settings that `ours` has by default.
  async bare(handle: (order: Order) => void): Promise<Queue> {
    const supervision = { superviseIntervalSeconds: 10, monitorIntervalSeconds: 10 };
    const boss = new PgBoss({
      connectionString,
      schema: 'nestjs_events',
      schedule: false,
      useListenNotify: true,
      ...supervision,
    });
    await boss.start();
    await boss.createQueue('bench', { notify: true, heartbeatSeconds: 20 });
    const polling = { pollingIntervalSeconds: 1, notifyPollingIntervalSeconds: 1, burstWhenBatchFull: true };
    await boss.work(
      'bench',
      { ...polling, localConcurrency: 4, batchSize: 8, perJobResults: true },
      (batch: Job<Order>[]) =>
        Promise.resolve(batch.map(({ id, data }) => (handle(data), { id, status: 'completed' as const }))),
    );
    return {
      send: (order) => boss.send('bench', order),
      async sendIn(client, orders) {
        const db = { executeSql: (text: string, values?: unknown[]) => client.query(text, values) };
        for (const order of orders) await boss.send('bench', order, { db });
      },
      close: () => boss.stop(),
    };
  },
};

const arrivals = new Uint8Array(jobs);
let delivered = 0;
let onDelivery = (): void => {};
const queue = await open[name](({ number }) => {
  if (number >= 0) arrivals[number]!++;
  delivered++;
  onDelivery();
});
const deliveredUpTo = (count: number): Promise<void> =>
  new Promise((resolve) => (onDelivery = () => void (delivered >= count && resolve()))());

const latencies: number[] = [];
for (let count = 1; count <= 50; count++) {
  await sleep(30);
  const began = performance.now();
  await Promise.all([queue.send(new Order(-1)), deliveredUpTo(count)]);
  latencies.push(performance.now() - began);
}
delivered = 0;

// The queue is paused while it is filled, so that the whole backlog is there when the workers begin.
const admin = new pg.Pool({ connectionString });
await admin.query('UPDATE nestjs_events.queue SET paused_on = now()');
let next = 0;
const fillBegan = performance.now();
const fill = async (): Promise<void> => {
  const client = await admin.connect();
  while (next < jobs) {
    const orders = Array.from({ length: PER_TRANSACTION }, () => new Order(next++));
    await client.query('BEGIN');
    await queue.sendIn(client, orders);
    await client.query('COMMIT');
  }
  client.release();
};
await Promise.all(Array.from({ length: PUBLISHERS }, fill));
const stored = jobs / ((performance.now() - fillBegan) / 1000);

await admin.query('ANALYZE');
await admin.query('UPDATE nestjs_events.queue SET paused_on = NULL');
await deliveredUpTo(1);
const drainBegan = performance.now();
await deliveredUpTo(jobs / 2);
const heap = await heapMb();
await deliveredUpTo(jobs);
const drained = jobs / ((performance.now() - drainBegan) / 1000);

await Promise.all([queue.close(), admin.end()]);
check(
  arrivals.every((count) => count === 1),
  'a job was lost or repeated',
);
console.log(JSON.stringify({ stored, drained, heap, latency: median(latencies) }));
