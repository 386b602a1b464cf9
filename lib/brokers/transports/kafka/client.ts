import type { Socket } from 'node:net';
import type * as KafkaJs from 'kafkajs';
import type { Session } from '../../session.js';
import { loadKafkaJs, ownSocketFactories, typeOf } from './library.js';

export interface Target {
  readonly brokers: readonly string[];
  readonly topic: string;
  readonly clientOptions: Partial<KafkaJs.KafkaConfig> | undefined;
}

/** Gives a client whose connections end with the session, and makes the topic unless it is there. */
export async function connect(
  session: Session,
  { brokers, topic, clientOptions }: Target,
  requestTimeout: number,
): Promise<KafkaJs.Kafka> {
  const { Kafka, logLevel, defaultSocketFactory } = await loadKafkaJs();
  const socketFactory = endingWith(session, clientOptions?.socketFactory ?? defaultSocketFactory);
  ownSocketFactories.add(socketFactory);
  const client = new Kafka({
    // No log and few retries: a new session tries again, and the log is told once. A retry takes the next address.
    logLevel: logLevel.NOTHING,
    retry: { retries: brokers.length + 1, initialRetryTime: 100, maxRetryTime: 500 },
    connectionTimeout: 10_000,
    requestTimeout,
    ...clientOptions,
    brokers: [...brokers],
    socketFactory,
  });
  await ensureTopic(client.admin(), topic);
  session.signal.throwIfAborted();
  return client;
}

/** A client that is told to disconnect waits for silent brokers, and reconnects for the retries that it has begun. */
function endingWith(session: Session, openSocket: KafkaJs.ISocketFactory): KafkaJs.ISocketFactory {
  const closed = (): Error => new Error('The connection was closed.');
  const sockets = new Set<Socket>();
  let isClosed = false;
  session.onClose(() => {
    isClosed = true;
    for (const socket of sockets) socket.destroy(closed());
  });
  return (address) => {
    if (isClosed) throw closed();
    const socket = openSocket(address);
    sockets.add(socket);
    return socket.once('close', () => sockets.delete(socket));
  };
}

async function ensureTopic(admin: KafkaJs.Admin, topic: string): Promise<void> {
  try {
    await admin.connect();
    await admin.fetchTopicMetadata({ topics: [topic] }).catch((error: unknown) => {
      if (typeOf(error) !== 'UNKNOWN_TOPIC_OR_PARTITION') throw error;
      return admin.createTopics({ topics: [{ topic }] });
    });
  } finally {
    await admin.disconnect();
  }
}
