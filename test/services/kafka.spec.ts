// Against librdkafka's mock cluster, unless KAFKA_BROKERS names real brokers: host:port,host:port.
import { randomUUID } from 'node:crypto';
import { connect, Socket } from 'node:net';
import { afterAll, afterEach, beforeAll, beforeEach } from '@jest/globals';
import type kafkaJs from 'kafkajs';
import { kafka } from 'nestjs-context-events/brokers';
import { describeBehaviour, type RawMessage } from '../brokers/behaviour.js';
import { bareClient, MockKafka, produce } from './kafka.js';

let brokers = process.env.KAFKA_BROKERS?.split(',') ?? [];
const mock = new MockKafka();
let topic = '';
let isReachable = true;
const sockets = new Set<Socket>();
const consumers: kafkaJs.Consumer[] = [];

beforeAll(async () => {
  if (brokers.length > 0) return;
  await mock.create();
  brokers = mock.brokers;
});
afterAll(() => mock.destroy());
beforeEach(() => {
  topic = `test-${randomUUID()}`;
  isReachable = true;
});
afterEach(() => Promise.all(consumers.splice(0).map((consumer) => consumer.disconnect())));

// Brokers tell the client their addresses, so no relay can stand between them.
const socketFactory: kafkaJs.ISocketFactory = ({ host, port, onConnect }) => {
  if (!isReachable) return new Socket().destroy(new Error('No connection'));
  const socket = connect({ host, port, noDelay: true }, onConnect);
  sockets.add(socket);
  return socket.on('close', () => sockets.delete(socket));
};

describeBehaviour({
  headerPrefix: 'ce_',
  transport() {
    const transport = kafka({ brokers, topic, clientOptions: { socketFactory } });
    return {
      ...transport,
      // A group belongs to the whole cluster, and one that an earlier test has used is slow to join.
      openReceiver: (session, { group, patterns }, take) =>
        transport.openReceiver(session, { group: `${topic}-${group}`, patterns }, take),
    };
  },
  sendRaw: (messages) =>
    produce(brokers, {
      topic,
      messages: messages.map(({ body, headers }) => ({ partition: 0, value: body, headers })),
    }),
  async readRaw() {
    const raw: RawMessage[] = [];
    const consumer = bareClient(brokers).consumer({ groupId: topic, maxWaitTimeInMs: 100 });
    consumers.push(consumer);
    await consumer.subscribe({ topic, fromBeginning: true });
    void consumer.run({
      eachMessage: async ({ message: { value, headers } }) =>
        void raw.push({
          body: String(value),
          headers: { 'content-type': (headers!['content-type'] as Buffer).toString() },
        }),
    });
    return raw;
  },
  setReachable(value) {
    isReachable = value;
    if (!value) for (const socket of sockets) socket.destroy(new Error('No connection'));
  },
});
