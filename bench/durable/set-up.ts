import { setTimeout as sleep } from 'node:timers/promises';
import type { INestApplicationContext } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ApplicationEventMulticaster,
  ApplicationEventPublisher,
  type DurableOptions,
  EventsModule,
  EventTransactions,
} from 'nestjs-context-events';
import {
  DurableEvent,
  DurableEventsModule,
  type DurableEventsModuleOptions,
  EventPublications,
} from 'nestjs-context-events/durable';
import pg from 'pg';
import { median } from '../harness.js';

export type Figures = Record<string, number>;

@DurableEvent('bench.order')
export class Order {
  readonly customer = 'customer-1';
  readonly lines = [{ item: 'tea', quantity: 2 }];

  constructor(readonly number: number) {}
}

export interface App {
  readonly app: INestApplicationContext;
  readonly publisher: ApplicationEventPublisher;
  readonly transactions: EventTransactions;
  readonly publications: EventPublications;
  readonly listen: (handle: (order: Order) => unknown, durable?: DurableOptions<Order>, id?: string) => void;
}

export async function startApp(store: DurableEventsModuleOptions): Promise<App> {
  const imports = [EventsModule.forRoot({ errorHandler: () => {} }), DurableEventsModule.forRoot(store)];
  const app = await NestFactory.createApplicationContext(
    { module: class Root {}, imports },
    { logger: ['error'] },
  );
  return {
    app,
    publisher: app.get(ApplicationEventPublisher),
    transactions: app.get(EventTransactions),
    publications: app.get(EventPublications),
    listen: (handle, durable = {}, id = 'bench') =>
      void app.get(ApplicationEventMulticaster).on(Order, handle, { durable, id }),
  };
}

export const isMysql = (url: string): boolean => url.startsWith('mysql:');

export async function sql<Row>(connectionString: string, text: string): Promise<Row[]> {
  // Imported here, so that only the scenarios on MySQL have mysql2 on their heap.
  if (isMysql(connectionString)) {
    const { queryMysql } = await import('../../test/support/mysql.js');
    return (await queryMysql(connectionString, text)) as Row[];
  }
  const client = new pg.Client({ connectionString });
  await client.connect();
  try {
    return (await client.query(text)).rows as Row[];
  } finally {
    await client.end();
  }
}

export async function publishAll(
  ours: Pick<App, 'publisher'>,
  from: number,
  to: number,
  atOnce = 1000,
): Promise<void> {
  for (let start = from; start < to; start += atOnce) {
    const numbers = Array.from({ length: Math.min(atOnce, to - start) }, (_, index) => start + index);
    await Promise.all(numbers.map((number) => ours.publisher.publishEvent(new Order(number))));
  }
}

export async function admitted(url: string): Promise<void> {
  const table = isMysql(url) ? 'nestjs_events_delivery' : 'nestjs_events.durable_delivery';
  const incoming = `SELECT 1 FROM ${table} WHERE state = 'incoming' LIMIT 1`;
  while ((await sql(url, incoming)).length > 0) await sleep(100);
}

/** Copies the one row of `table` for which `condition` holds, which is quicker than to publish so many events. */
export async function multiply(url: string, table: string, condition: string, count: number): Promise<void> {
  await sql(
    url,
    `INSERT INTO nestjs_events.${table}
     SELECT copy.* FROM (SELECT t AS original FROM nestjs_events.${table} t WHERE ${condition} LIMIT 1) o, generate_series(1, ${count - 1}) n,
       jsonb_populate_record(original,
         jsonb_build_object('id', lpad(to_hex(n), 32, '0'), 'position', -n)) copy`,
  );
  // As autovacuum would have by then.
  await sql(url, 'VACUUM (ANALYZE)');
}

/** The median, in milliseconds. */
export async function timeOf(call: () => Promise<unknown>, runs = 7): Promise<number> {
  const times: number[] = [];
  while (times.length < runs) {
    const began = performance.now();
    await call();
    times.push(performance.now() - began);
  }
  return median(times);
}

/** Runs `step` again and again in each of `lanes` loops. The rate is that of `seconds` after as long a warm-up. */
export async function rateOf(
  lanes: number,
  step: (number: number) => Promise<unknown>,
  seconds = 3,
): Promise<{ rate: number; total: number }> {
  const from = performance.now() + seconds * 1000;
  const until = from + seconds * 1000;
  let total = 0;
  let counted = 0;
  const loop = async (): Promise<void> => {
    while (performance.now() < until) {
      await step(total++);
      const now = performance.now();
      if (now > from && now <= until) counted++;
    }
  };
  await Promise.all(Array.from({ length: lanes }, loop));
  return { rate: counted / seconds, total };
}

/** Counts deliveries, and can be waited on. */
export class Tally {
  count = 0;
  private waiter: { readonly count: number; readonly resolve: () => void } | undefined;

  readonly add = (): void => {
    this.count++;
    if (this.count === this.waiter?.count) this.waiter.resolve();
  };

  reached(count: number): Promise<void> {
    if (this.count >= count) return Promise.resolve();
    return new Promise((resolve) => {
      this.waiter = { count, resolve };
    });
  }
}
