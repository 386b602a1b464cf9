import type { Socket } from 'node:net';
import type * as KafkaJs from 'kafkajs';
import { once } from '../../../support/promises.js';
import type { Session } from '../../session.js';
import { adviseInstalling } from '../clients.js';
import { addCodecs } from './codecs.js';

export interface Target {
  readonly brokers: readonly string[];
  readonly topic: string;
  readonly clientOptions: Partial<KafkaJs.KafkaConfig> | undefined;
}

type Library = Pick<
  typeof KafkaJs,
  | 'AssignerProtocol'
  | 'CompressionCodecs'
  | 'CompressionTypes'
  | 'Kafka'
  | 'KafkaJSNonRetriableError'
  | 'logLevel'
  | 'Partitioners'
>;

export interface LoadedKafkaJs extends Library {
  readonly defaultSocketFactory: KafkaJs.ISocketFactory;
}

/** What is used of the queue that kafkajs 2.2 keeps for each connection. */
interface RequestQueue {
  readonly pending: readonly unknown[];
  scheduleCheckPendingRequests: (this: RequestQueue) => void;
}

interface Module<Exported> {
  readonly default: Exported;
}

const advise = adviseInstalling('kafka()', 'kafkajs');

export const loadKafkaJs = once(async (): Promise<LoadedKafkaJs> => {
  const { default: library }: Module<Library> = await import('kafkajs').catch(advise);
  const [sockets, queue] = (await Promise.all([
    // @ts-expect-error: It has no types.
    import('kafkajs/src/network/socketFactory.js').catch(advise),
    // @ts-expect-error: It has no types.
    import('kafkajs/src/network/requestQueue/index.js').catch(advise),
  ])) as [Module<() => KafkaJs.ISocketFactory>, Module<{ prototype: RequestQueue }>];
  restWhileEmpty(queue.default.prototype);
  addCodecs(library);
  return { ...library, defaultSocketFactory: sockets.default() };
});

/**
 * kafkajs 2.2.4 checks each empty queue every millisecond, and has no option for it. A request that has to wait
 * schedules its own check, so none is missed.
 */
function restWhileEmpty(prototype: RequestQueue): void {
  const schedule = prototype.scheduleCheckPendingRequests;
  prototype.scheduleCheckPendingRequests = function () {
    if (this.pending.length > 0) schedule.call(this);
  };
}

/** Gives a client whose connections end with the session, and makes the topic unless it is there. */
export async function connect(
  session: Session,
  { brokers, topic, clientOptions }: Target,
  requestTimeout: number,
): Promise<KafkaJs.Kafka> {
  const { Kafka, logLevel, defaultSocketFactory } = await loadKafkaJs();
  const client = new Kafka({
    // No log and few retries: a new session tries again, and the log is told once. A retry takes the next address.
    logLevel: logLevel.NOTHING,
    retry: { retries: brokers.length + 1, initialRetryTime: 100, maxRetryTime: 500 },
    connectionTimeout: 10_000,
    requestTimeout,
    ...clientOptions,
    brokers: [...brokers],
    socketFactory: endingWith(session, clientOptions?.socketFactory ?? defaultSocketFactory),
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

/** The protocol's name for an error. The client wraps one that it has retried. */
export function typeOf(error: unknown): string {
  const { type, cause } = error as { type?: string; cause?: unknown };
  return type ?? (cause ? typeOf(cause) : '');
}
