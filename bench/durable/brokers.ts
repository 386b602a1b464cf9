// The broker's address comes in BROKER_URL. Each run has an exchange or a stream of its own.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Type } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ApplicationEventPublisher, EventsModule, OnApplicationEvent } from 'nestjs-context-events';
import {
  BrokerModule,
  type BrokerModuleOptions,
  natsJetStream,
  rabbitMq,
} from 'nestjs-context-events/brokers';
import { DurableEventsModule, EventPublications } from 'nestjs-context-events/durable';
import { check } from '../harness.js';
import { type App, type Figures, Order, publishAll, sql, Tally } from './set-up.js';

/** As many as the package has, in each direction. */
const SENDING = 512;
const IN_FLIGHT = 256;
const KEYS = 1000;
const LARGE_BYTES = 900_000;
const PUBLISHERS = 64;
const SEND = 'broker.default.send';

const brokerUrl = process.env.BROKER_URL!;
const isRabbitMq = brokerUrl.startsWith('amqp');
const name = `bench-${randomUUID()}`;
const transport = isRabbitMq
  ? rabbitMq({ url: brokerUrl, exchange: name })
  : natsJetStream({ servers: brokerUrl, stream: name });

type Service = Pick<App, 'app' | 'publisher' | 'publications'>;

async function startService(
  connectionString: string,
  broker: BrokerModuleOptions,
  providers: Type[] = [],
): Promise<Service> {
  const store = DurableEventsModule.forRoot({ connectionString });
  const imports = [EventsModule.forRoot(), store, BrokerModule.forRoot(broker)];
  const root = { module: class Root {}, imports, providers };
  const app = await NestFactory.createApplicationContext(root, { logger: ['error', 'warn'] });
  return { app, publisher: app.get(ApplicationEventPublisher), publications: app.get(EventPublications) };
}

function startShop(url: string, confirmed = new Tally()): Promise<Service> {
  const counting: typeof transport = {
    ...transport,
    async openSender(session) {
      const send = await transport.openSender(session);
      return (message) => send(message).then(confirmed.add);
    },
  };
  return startService(url, { transport: counting, source: '/shop', send: { events: [Order] } });
}

/** On a database of its own. */
async function startBilling(url: string, hear: (order: Order) => void = () => {}): Promise<Service> {
  class Billing {
    @OnApplicationEvent(Order, { id: 'bench', durable: { concurrency: IN_FLIGHT } })
    hear(order: Order): void {
      hear(order);
    }
  }
  const database = `billing_${randomUUID().slice(0, 8)}`;
  await sql(url, `CREATE DATABASE ${database}`);
  const receive = { group: 'billing', events: [Order] };
  return startService(url.replace(/\w+$/, database), { transport, receive }, [Billing]);
}

/** Leaves what a receiver makes on the broker, so that messages are kept. */
async function prepareBroker(url: string): Promise<void> {
  await (await startBilling(url)).app.close();
}

/** From the first tenth to the last, with the memory in use at both. Messages lie outside the heap, in buffers. */
async function measure(done: Tally, size: number): Promise<Figures> {
  const lookAt = async (share: number): Promise<{ from: number; to: number; count: number; mb: number }> => {
    await done.reached(Math.ceil(size * share));
    const from = performance.now();
    gc!();
    const { heapUsed, external } = process.memoryUsage();
    return { from, to: performance.now(), count: done.count, mb: (heapUsed + external) / 2 ** 20 };
  };
  const [early, late] = [await lookAt(0.1), await lookAt(0.9)];
  await done.reached(size);
  const rate = (late.count - early.count) / ((late.from - early.to) / 1000);
  return { rate, 'Heap and buffers at 10%, MB': early.mb, 'At 90%, MB': late.mb };
}

async function inLanes(
  lanes: number,
  size: number,
  step: (number: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  const lane = async (): Promise<void> => {
    while (next < size) await step(next++);
  };
  await Promise.all(Array.from({ length: lanes }, lane));
}

interface BareClient {
  send(id: string, body: Buffer): Promise<unknown>;
  /** Acknowledges each message at once. */
  receive(hear: (body: Uint8Array) => void): Promise<void>;
  close(): Promise<void>;
}

async function connectBare(): Promise<BareClient> {
  const contentType = 'application/cloudevents+json';
  if (isRabbitMq) {
    const connection = await (await import('amqplib')).connect(brokerUrl, { noDelay: true });
    const channel = await connection.createConfirmChannel();
    return {
      send: (messageId, body) =>
        new Promise<void>((resolve, reject) => {
          const properties = { messageId, contentType, persistent: true, mandatory: true };
          channel.publish(name, 'bench.order', body, properties, (error?: Error) =>
            error ? reject(error) : resolve(),
          );
        }),
      async receive(hear) {
        await channel.prefetch(IN_FLIGHT);
        await channel.consume(`${name}.billing`, (message) => {
          hear(message!.content);
          channel.ack(message!);
        });
      },
      close: () => connection.close(),
    };
  }
  const nats = await import('@nats-io/transport-node');
  const connection = await nats.connect({ servers: brokerUrl, noAsyncTraces: true });
  const client = (await import('@nats-io/jetstream')).jetstream(connection);
  return {
    send(msgID, body) {
      const headers = nats.headers();
      headers.set('Content-Type', contentType);
      return client.publish(`${name}.bench.order`, body, { msgID, headers });
    },
    async receive(hear) {
      const consumer = await client.consumers.get(name, 'billing');
      // The consumer allows one pull at a time.
      void (async () => {
        for (;;) {
          for await (const message of await consumer.fetch({ max_messages: IN_FLIGHT })) {
            hear(message.data);
            message.ack();
          }
        }
      })().catch(() => {});
    },
    close: () => connection.close(),
  };
}

/** The same messages as ours, each confirmed. */
async function sendBare(
  size: number,
  confirmed = new Tally(),
  more: (number: number) => object = () => ({}),
  lanes = SENDING,
): Promise<void> {
  const client = await connectBare();
  const attributes = {
    specversion: '1.0',
    source: '/shop',
    type: 'bench.order',
    datacontenttype: 'application/json',
  };
  await inLanes(lanes, size, async (number) => {
    const id = randomUUID();
    await client.send(
      id,
      Buffer.from(JSON.stringify({ ...attributes, id, data: new Order(number), ...more(number) })),
    );
    confirmed.add();
  });
  await client.close();
}

/** Measures what reaches billing's durable listener while `feed` runs. */
async function arrivals(
  url: string,
  size: number,
  feed = (): Promise<void> => Promise.resolve(),
): Promise<Figures> {
  const counts = new Uint8Array(size);
  const heard = new Tally();
  const measuring = measure(heard, size);
  const billing = await startBilling(url, ({ number }) => {
    counts[number]!++;
    heard.add();
  });
  const [figures] = await Promise.all([measuring, feed()]);
  await billing.app.close();
  check(
    counts.every((count) => count === 1),
    'an event was lost or repeated',
  );
  return figures;
}

const cases: Record<string, (url: string, size: number) => Promise<Figures>> = {
  async 'the bare client sends'(url, size) {
    await prepareBroker(url);
    const confirmed = new Tally();
    return (await Promise.all([measure(confirmed, size), sendBare(size, confirmed)]))[0];
  },

  async 'ours sends a backlog'(url, size) {
    await prepareBroker(url);
    const confirmed = new Tally();
    const shop = await startShop(url, confirmed);
    await shop.publications.pause(SEND);
    await publishAll(shop, 0, size);
    await sql(url, 'ANALYZE');
    const [figures] = await Promise.all([measure(confirmed, size), shop.publications.resume(SEND)]);
    await shop.app.close();
    return figures;
  },

  async 'ours receives a backlog'(url, size) {
    await prepareBroker(url);
    await sendBare(size);
    return arrivals(url, size);
  },

  async 'ours receives a backlog with keys'(url, size) {
    await prepareBroker(url);
    await sendBare(size, new Tally(), (number) => ({ partitionkey: `${number % KEYS}` }));
    return arrivals(url, size);
  },

  async 'the bare client receives'(url, size) {
    await prepareBroker(url);
    await sendBare(size);
    const heard = new Tally();
    const client = await connectBare();
    const decoder = new TextDecoder();
    const hear = (body: Uint8Array): void => {
      JSON.parse(decoder.decode(body));
      heard.add();
    };
    const [figures] = await Promise.all([measure(heard, size), client.receive(hear)]);
    await client.close();
    return figures;
  },

  async 'ours receives messages of 900 KB'(url, size) {
    await prepareBroker(url);
    const note = 'x'.repeat(LARGE_BYTES);
    await sendBare(size, new Tally(), (number) => ({ data: { number, note } }), 1);
    gc!();
    const before = process.memoryUsage.rss();
    let most = before;
    let isDone = false;
    const watching = (async () => {
      for (; !isDone; await sleep(10)) most = Math.max(most, process.memoryUsage.rss());
    })();
    const figures = await arrivals(url, size).finally(() => (isDone = true));
    await watching;
    return { ...figures, 'Resident before, MB': before / 2 ** 20, 'Most resident, MB': most / 2 ** 20 };
  },

  /** Both services share this process. */
  async 'from commit to listener'(url, size) {
    const shop = await startShop(url);
    const publish = (number: number): Promise<void> => shop.publisher.publishEvent(new Order(number));
    return arrivals(url, size, () => inLanes(PUBLISHERS, size, publish)).finally(() => shop.app.close());
  },
};

export function brokers(url: string, which: string, size: string): Promise<Figures> {
  return cases[which]!(url, Number(size));
}
