// What only Kafka has: leaders, consumer groups and codecs.
import { createHook } from 'node:async_hooks';
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import kafkaJs from 'kafkajs';
import { kafka } from 'nestjs-context-events/brokers';
// @ts-expect-error: It has no types.
import Broker from 'kafkajs/src/broker/index.js';
import snappy from 'snappyjs';
import { addCodecs } from '../../lib/brokers/transports/kafka/codecs.js';
import { byKey, servicesOn } from '../brokers/behaviour.js';
import { cloudEvent, hearing, hearingDurably, OrderPlaced, RECEIVE, SEND } from '../brokers/services.js';
import { calls, errors, gate, warnings } from '../support/app.js';
import { range, until } from '../support/durable.js';
import { bareClient, BROKER_IDS, MockKafka, produce } from './kafka.js';

// Of Kafka's protocol: five requests, and two errors.
const PRODUCE = 0;
const FETCH = 1;
const METADATA = 3;
const JOIN_GROUP = 11;
const LEAVE_GROUP = 13;
const MESSAGE_TOO_LARGE = 10;
const NOT_ENOUGH_REPLICAS = 19;

let cluster: MockKafka;
const consumers: kafkaJs.Consumer[] = [];

beforeEach(async () => {
  cluster = new MockKafka();
  await cluster.create();
  await cluster.createTopic('events', [1, 2, 3]);
  await cluster.setCoordinator('billing', 1);
});
afterEach(async () => {
  jest.restoreAllMocks();
  await Promise.all(consumers.splice(0).map((consumer) => consumer.disconnect()));
  await cluster.destroy();
});

const on = (topic: string, clientOptions?: object) =>
  servicesOn({ transport: () => kafka({ brokers: cluster.brokers, topic, clientOptions }) });
const { startShop, startBilling } = on('events');
const heard = (count: number) => until(() => calls.length >= count);
const asMessage = (id: string, partition = 0) => ({ partition, value: JSON.stringify(cloudEvent(id)) });
const ordersOf = (round: number) => range(40).map((key) => `${key}/${round}`);

const sendToEach = (topic: string, partitions: number, name = topic) =>
  produce(cluster.brokers, {
    topic,
    messages: range(partitions).map((partition) => asMessage(`${name}/${partition}`, partition)),
  });

function withSockets(topic = 'events') {
  const sockets: Socket[] = [];
  const requests: number[] = [];
  const socketFactory: kafkaJs.ISocketFactory = ({ host, port, onConnect }) => {
    const socket = connect({ host, port }, onConnect);
    const write = socket.write.bind(socket);
    socket.write = (request: Buffer) => {
      requests.push(request.readInt16BE(4));
      return write(request);
    };
    sockets.push(socket);
    return socket;
  };
  return { sockets, requests, services: on(topic, { socketFactory }) };
}

async function place(shop: Awaited<ReturnType<typeof startShop>>, ids: string[]) {
  // Paused, so that they go out together.
  await shop.publications.pause(SEND);
  await Promise.all(ids.map((id) => shop.publish(new OrderPlaced(id))));
  await shop.publications.resume(SEND);
}

/** An order whose key belongs to one of three partitions. */
function orderIn(partition: number, round: number) {
  const partitionOf = kafkaJs.Partitioners.DefaultPartitioner();
  const partitionMetadata = range(3).map((partitionId) => ({ partitionId }) as kafkaJs.PartitionMetadata);
  const isIn = (key: number) =>
    partitionOf({ topic: 'events', partitionMetadata, message: { key: String(key), value: '' } }) ===
    partition;
  return `${range(40).find(isIn)}/${round}`;
}

describe('brokers', () => {
  it('loses nothing, and logs no outage, when a leader moves to a broker that has answered the same batch', async () => {
    const shop = await startShop();
    const rounds = [
      [1, 2, 3],
      [1, 1, 3],
      [3, 1, 1],
    ];
    for (const [round, leaders] of rounds.entries()) {
      await cluster.setLeaders('events', leaders);
      await place(shop, ordersOf(round));
      await shop.drained();
    }
    await startBilling();
    await heard(120);
    expect(byKey(calls)).toEqual(byKey(range(3).flatMap(ordersOf)));
    expect(warnings.filter((text) => text.startsWith(SEND))).toEqual([]);
  });

  it('loses nothing, and logs no outage, when the first address dies during a look at the leaders', async () => {
    const { sockets, requests, services } = withSockets();
    const socketsTo = (broker: number) =>
      sockets.filter(({ remotePort }) => cluster.brokers[broker - 1].endsWith(`:${remotePort}`));
    const shop = await services.startShop();
    await place(shop, ordersOf(0));
    await shop.drained();

    // The client picks the broker that it asks for the leaders by chance. This makes it the second.
    const chance = jest.spyOn(Math, 'random').mockReturnValue(0);
    const [toFirst, toSecond] = [socketsTo(1), socketsTo(2)];
    for (const socket of toSecond) socket.pause();
    await cluster.delay(1, 600_000);
    await cluster.setLeaders('events', [3, 3, 2]);
    const [unanswered, misdirected] = [orderIn(0, 1), orderIn(2, 1)];
    requests.length = 0;
    await shop.publish(new OrderPlaced(unanswered));
    await until(() => requests.includes(PRODUCE));
    await shop.publish(new OrderPlaced(misdirected));
    await until(() => requests.includes(METADATA));
    await cluster.stop(1);
    await until(() => toFirst.every((socket) => socket.closed));
    for (const socket of toSecond) socket.resume();
    await shop.drained();
    chance.mockRestore();

    await place(shop, ordersOf(2));
    await shop.drained();
    await cluster.setCoordinator('billing', 2);
    await startBilling();
    await heard(82);
    expect(byKey(calls)).toEqual(byKey([...ordersOf(0), unanswered, misdirected, ...ordersOf(2)]));
    expect(warnings.filter((text) => text.startsWith(SEND))).toEqual([]);
  });

  it('sends again what the client reports as sent, and no broker has confirmed', async () => {
    const shop = await startShop();
    // The answer to a request from which the client has left out the broker's partitions.
    jest.spyOn(Broker.prototype, 'produce').mockResolvedValueOnce({ topics: [] });
    await place(shop, ordersOf(0));
    await Promise.all([startBilling(), heard(40)]);
    expect(byKey(calls)).toEqual(byKey(ordersOf(0)));
  });

  it('reads on from a leader that has moved, with no rebalance', async () => {
    const { requests, services } = withSockets();
    await services.startBilling();
    await sendToEach('events', 3, 'before');
    await heard(3);
    requests.length = 0;
    await cluster.setLeaders('events', [2, 3, 1]);
    await sendToEach('events', 3, 'after');
    await heard(6);
    expect(requests).toContain(FETCH);
    expect(requests).not.toContain(JOIN_GROUP);
  });

  it('stores the other partitions while a listener is busy with a message of one', async () => {
    const busy = gate();
    const listener = hearing(OrderPlaced, async ({ orderId }) => {
      if (calls.push(orderId) === 1) await busy.passed;
    });
    await sendToEach('events', 3);
    await startBilling({ providers: [listener] });
    await heard(3).finally(busy.open);
    expect(calls.toSorted()).toEqual(['events/0', 'events/1', 'events/2']);
  });

  it('sends again what too few replicas have kept, and fails only the message that Kafka refuses', async () => {
    await cluster.setLeaders('events', [1, 1, 1]);
    const shop = await startShop();
    // For the batch, for the batch again, and for one of its messages alone.
    for (const error of [NOT_ENOUGH_REPLICAS, MESSAGE_TOO_LARGE, MESSAGE_TOO_LARGE])
      await cluster.failNext(PRODUCE, error);
    await place(shop, ordersOf(0));
    await Promise.all([startBilling(), heard(40)]);
    expect(byKey(calls)).toEqual(byKey(ordersOf(0)));
    expect([...errors]).toEqual([
      expect.stringMatching(/^broker.default.send failed.*Kafka refuses the message/),
    ]);
    expect(warnings).toEqual([]);
  });

  it('reads on from the new leader when a broker goes silent', async () => {
    const [shop] = await Promise.all([startShop(), startBilling()]);
    await place(shop, ordersOf(0));
    await heard(40);
    await cluster.delay(3, 600_000);
    await cluster.setLeaders('events', [1, 2, 2]);
    await produce(cluster.brokers, { topic: 'events', messages: [asMessage('late/0', 2)] });
    await heard(41);
    expect(byKey(calls)).toEqual(byKey([...ordersOf(0), 'late/0']));
  });

  it('closes while one broker has just stopped and another is silent, and leaves no connection open', async () => {
    const { sockets, services } = withSockets();
    const billing = await services.startBilling();
    await produce(cluster.brokers, { topic: 'events', messages: [asMessage('a/0')] });
    await heard(1);
    await cluster.delay(2, 600_000);
    // It now owes the answer to a fetch, for which the client waits when it learns that the brokers have changed.
    await sleep(1000);
    const toThird = sockets.filter(({ remotePort }) => cluster.brokers[2].endsWith(`:${remotePort}`));
    await cluster.stop(3);
    await until(() => toThird.every((socket) => socket.destroyed));
    await sleep(200);
    await billing.app.close();
    await until(() => sockets.every((socket) => socket.closed), 10);
    expect(toThird).not.toEqual([]);
  });
});

describe('groups', () => {
  /** A member of the group with the client's own assigner, as earlier releases are. */
  async function joinBare(topic: string) {
    const consumer = bareClient(cluster.brokers).consumer({
      groupId: 'billing',
      sessionTimeout: 6000,
      heartbeatInterval: 1000,
      maxWaitTimeInMs: 100,
    });
    consumers.push(consumer);
    const seen = { ids: [] as string[], commits: 0, partitions: [] as number[] };
    consumer.on(consumer.events.COMMIT_OFFSETS, () => void seen.commits++);
    consumer.on(consumer.events.GROUP_JOIN, ({ payload }) => {
      seen.partitions = payload.memberAssignment[topic] ?? [];
    });
    await consumer.subscribe({ topic, fromBeginning: true });
    await consumer.run({
      eachMessage: async ({ message }) => void seen.ids.push(JSON.parse(String(message.value)).id),
    });
    return { consumer, seen };
  }

  it('reads every partition of two topics that share the name of a group', async () => {
    await cluster.createTopic('returns', [1, 2, 3, 1, 2]);
    await Promise.all([sendToEach('events', 3), sendToEach('returns', 5)]);
    await Promise.all([startBilling(), on('returns').startBilling()]);
    await heard(8);
    expect(calls.toSorted()).toEqual([
      ...range(3).map((partition) => `events/${partition}`),
      ...range(5).map((partition) => `returns/${partition}`),
    ]);
  });

  it('leaves its group when it gives back a message that is stuck, and commits only those before it', async () => {
    const { requests, services } = withSockets();
    const stuck = gate();
    const listener = hearing(OrderPlaced, async ({ orderId }) => {
      calls.push(orderId);
      if (orderId === 'stuck') await stuck.passed;
    });
    const messages = ['before', 'stuck', 'after'].map((id) => asMessage(id));
    await produce(cluster.brokers, { topic: 'events', messages });
    const billing = await services.startBilling({ providers: [listener] });
    await heard(3);
    const closing = billing.app.close();
    await until(() => requests.includes(LEAVE_GROUP)).finally(stuck.open);
    await closing;

    const admin = bareClient(cluster.brokers).admin();
    const [{ partitions }] = await admin
      .connect()
      .then(() => admin.fetchOffsets({ groupId: 'billing', topics: ['events'] }))
      .finally(() => admin.disconnect());
    expect(partitions.find(({ partition }) => partition === 0)!.offset).toBe('1');
  });

  it('goes on at the offsets of a deployed group, and shares the partitions with its members', async () => {
    await produce(cluster.brokers, { topic: 'events', messages: range(3).map((n) => asMessage(`old/${n}`)) });
    const earlier = await joinBare('events');
    await until(() => earlier.seen.commits > 0);
    await earlier.consumer.disconnect();

    await startBilling();
    await produce(cluster.brokers, { topic: 'events', messages: [asMessage('new/0')] });
    await heard(1);
    expect(calls).toEqual(['new/0']);

    const { seen } = await joinBare('events');
    await until(() => seen.partitions.length > 0);
    await sendToEach('events', 3, 'shared');
    await until(() => new Set([...calls, ...seen.ids]).size === 4);
    expect([1, 2]).toContain(seen.partitions.length);
  });
});

describe('codecs', () => {
  const unwanted = JSON.stringify(cloudEvent('unwanted', { type: 'stock.counted' }));
  /** Some blocks long in every codec, with a part that does not compress. */
  const note = randomBytes(100_000).toString('latin1') + 'compressible '.repeat(20_000);
  const noted = (id: string) => JSON.stringify(cloudEvent(id, { data: { orderId: id, note } }));
  const recordNotes = () =>
    hearingDurably(OrderPlaced, (event) => calls.push([event.orderId, event.note === note]));

  /** Sends one batch, which `compress` packs. */
  async function sendAs(
    compression: kafkaJs.CompressionTypes,
    compress: (batch: Buffer) => Buffer,
    value: string,
  ) {
    const { CompressionCodecs: codecs } = kafkaJs;
    const before = codecs[compression as 1];
    codecs[compression as 1] = () => ({ compress: ({ buffer }: { buffer: Buffer }) => compress(buffer) });
    await produce(cluster.brokers, { topic: 'events', compression, messages: [{ partition: 0, value }] });
    codecs[compression as 1] = before;
  }

  /** As Java's SnappyOutputStream writes it. */
  function xerial(batch: Buffer) {
    const parts: Buffer[] = [Buffer.from('82534e41505059000000000100000001', 'hex')];
    for (let start = 0; start < batch.length; start += 32_768) {
      const block = snappy.compress(batch.subarray(start, start + 32_768));
      const length = Buffer.alloc(4);
      length.writeUInt32BE(block.length);
      parts.push(length, block);
    }
    return Buffer.concat(parts);
  }

  it('reads gzip, snappy, LZ4 and zstd as librdkafka writes them, and snappy as Java does', async () => {
    const codecs = ['gzip', 'snappy', 'lz4', 'zstd'];
    for (const codec of codecs) {
      const flags = [
        '-P',
        '-b',
        cluster.brokers.join(),
        '-t',
        'events',
        '-p',
        '0',
        '-X',
        `compression.codec=${codec}`,
      ];
      const { stderr } = spawnSync('kcat', [...flags, '-d', 'msg'], {
        input: `${unwanted}\n${noted(codec)}\n`,
      });
      // It sends plain batches to a broker that seems too old for the codec.
      expect(String(stderr)).toMatch(new RegExp(`Produce MessageSet .*, ${codec}\\)`));
    }
    await sendAs(kafkaJs.CompressionTypes.Snappy, xerial, noted('xerial'));
    await startBilling({ providers: [recordNotes()] });
    await heard(5);
    expect(calls).toEqual(expect.arrayContaining([...codecs, 'xerial'].map((codec) => [codec, true])));
  });

  it('names the codec of a batch that it cannot read, and does not pass over it', async () => {
    await sendAs(kafkaJs.CompressionTypes.ZSTD, () => Buffer.from('no zstd at all'), unwanted);
    await produce(cluster.brokers, { topic: 'events', messages: [asMessage('behind/0')] });
    const billing = await startBilling();
    await until(async () => (await billing.statusOf(RECEIVE))?.obstacle?.includes('cannot be read as ZSTD'));
    expect(calls).toEqual([]);
  });

  it('leaves the app a codec that it has registered itself', () => {
    const own = () => ({});
    const codecs = { ...kafkaJs.CompressionCodecs, [kafkaJs.CompressionTypes.LZ4]: own };
    addCodecs({ ...kafkaJs, CompressionCodecs: codecs });
    expect(codecs[kafkaJs.CompressionTypes.LZ4]).toBe(own);
  });
});

describe('memory', () => {
  const large = (orderId: string, partition: number) => ({
    partition,
    value: JSON.stringify(cloudEvent(orderId, { data: { orderId, note: 'x'.repeat(500_000) } })),
  });

  it('fetches only some megabytes ahead of what it has stored', async () => {
    await cluster.createTopic(
      'wide',
      range(60).map((partition) => BROKER_IDS[partition % 3]),
    );
    const messages = range(60).map((partition) => large(String(partition), partition));
    await produce(cluster.brokers, { topic: 'wide', messages });
    const { sockets, services } = withSockets('wide');
    const ahead: number[] = [];
    const measure = hearing(OrderPlaced, ({ orderId }) => {
      const fetched = sockets.reduce((sum, { bytesRead }) => sum + bytesRead, 0);
      ahead.push(fetched - 500_000 * calls.push(orderId));
    });
    await services.startBilling({ providers: [measure] });
    await heard(60);
    expect(Math.max(...ahead)).toBeLessThan(8 * 2 ** 20);
  });

  it('takes in a large compressed batch some megabytes at a time', async () => {
    const messages = range(60).map((number) => large(String(number), 0));
    await produce(cluster.brokers, { topic: 'events', messages, compression: kafkaJs.CompressionTypes.GZIP });
    const bytes = { now: 0, most: 0 };
    const transport = kafka({ brokers: cluster.brokers });
    const openReceiver: typeof transport.openReceiver = (session, subscription, take) =>
      transport.openReceiver(session, subscription, async (message) => {
        bytes.most = Math.max(bytes.most, (bytes.now += message.body.length));
        await take(message);
        bytes.now -= message.body.length;
      });
    const providers = [hearing(OrderPlaced, ({ orderId }) => void calls.push(orderId))];
    await servicesOn({ transport: () => ({ ...transport, openReceiver }) }).startBilling({ providers });
    await heard(60);
    expect(bytes.most).toBeLessThan(9 * 2 ** 20);
  });
});

it('sets few timers while it is idle', async () => {
  const { requests, services } = withSockets();
  const [shop] = await Promise.all([services.startShop(), services.startBilling()]);
  await place(shop, ordersOf(0));
  await heard(40);

  let timers = 0;
  const hook = createHook({
    init(_id, type) {
      if (type === 'Timeout' && new Error().stack!.includes('kafkajs')) timers++;
    },
  });
  requests.length = 0;
  hook.enable();
  await until(() => requests.length >= 15).finally(() => hook.disable());
  expect(timers).toBeLessThan(5 * requests.length);
});
