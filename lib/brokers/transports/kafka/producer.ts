import { setImmediate } from 'node:timers';
import { setTimeout as sleep } from 'node:timers/promises';
import type * as KafkaJs from 'kafkajs';
import type { Session } from '../../session.js';
import { CONTENT_TYPE, type OutgoingMessage, Refusal, type Send } from '../../transport.js';
import { connect, type Target } from './client.js';
import { loadKafkaJs, typeOf } from './library.js';

type Produce = (batch: readonly OutgoingMessage[]) => Promise<void>;
type Partitioner = ReturnType<KafkaJs.ICustomPartitioner>;

interface Unsent {
  readonly message: OutgoingMessage;
  readonly settle: (sending: Promise<void>) => void;
}

const ALL_REPLICAS = -1;
/** Half of what a broker takes in one batch by default. */
const BATCH_BYTES = 500_000;
/** As long as a broker may wait for its replicas. */
const REQUEST_MS = 30_000;
/** Between the tries of a batch. A leader that moves, as in a rolling restart, is no outage. */
const PAUSES_MS = [50, 250, 1000];
const REFUSALS = ['MESSAGE_TOO_LARGE', 'RECORD_LIST_TOO_LARGE', 'INVALID_RECORD', 'CORRUPT_MESSAGE'];

export async function openSender(session: Session, target: Target): Promise<Send> {
  const { Partitioners } = await loadKafkaJs();
  const client = await connect(session, target, REQUEST_MS);
  const receipts = new Receipts(Partitioners.DefaultPartitioner());
  // The client's own retry leaves out each broker that has answered, and so loses the messages of a partition that
  // has moved to one. It refreshes the leaders before it gives up, which is all that the next try here needs.
  const producer = client.producer({
    createPartitioner: () => receipts.choosePartition,
    retry: { retries: 0 },
  });
  await producer.connect();
  session.onClose(() => producer.disconnect());

  async function produce(batch: readonly OutgoingMessage[]): Promise<void> {
    const headers = { 'content-type': CONTENT_TYPE };
    const messages = batch.map(({ key, body }) => ({ key, value: body, headers }));
    for (let failures = 0; ; failures++) {
      try {
        const answers = await producer.send({ topic: target.topic, messages, acks: ALL_REPLICAS });
        receipts.check(messages, answers);
        return;
      } catch (error) {
        if (REFUSALS.includes(typeOf(error)))
          throw new Refusal(`Kafka refuses the message: ${(error as Error).message}.`);
        if (failures === PAUSES_MS.length) throw error;
        await sleep(PAUSES_MS[failures], undefined, { signal: session.signal });
      }
    }
  }

  return inBatches(produce);
}

/**
 * The client reports success when each of its requests has an answer, also if it has put a message into none of them.
 * So a message counts as sent only if a broker has answered for its partition.
 */
class Receipts {
  private readonly partitions = new WeakMap<KafkaJs.Message, number>();

  constructor(private readonly partitioner: Partitioner) {}

  readonly choosePartition: Partitioner = (choice) => {
    const partition = this.partitioner(choice);
    this.partitions.set(choice.message, partition);
    return partition;
  };

  check(messages: readonly KafkaJs.Message[], answers: readonly KafkaJs.RecordMetadata[]): void {
    const confirmed = new Set<number | undefined>(answers.map(({ partition }) => partition));
    for (const message of messages) {
      const partition = this.partitions.get(message);
      if (!confirmed.has(partition)) throw new Error(`No broker has confirmed partition ${partition}`);
    }
  }
}

/** A broker answers the requests of a connection one by one, so the messages of one moment share a request. */
function inBatches(produce: Produce): Send {
  let unsent: Unsent[] = [];
  let bytes = 0;

  function flush(): void {
    const batch = unsent;
    unsent = [];
    bytes = 0;
    if (batch.length === 0) return;
    const sending = produce(batch.map(({ message }) => message));
    for (const { message, settle } of batch) {
      const tryAlone = (error: unknown): Promise<void> => {
        if (error instanceof Refusal && batch.length > 1) return produce([message]);
        throw error;
      };
      settle(sending.catch(tryAlone));
    }
  }

  return (message) =>
    new Promise((settle) => {
      if (bytes + message.body.length > BATCH_BYTES) flush();
      if (unsent.length === 0) setImmediate(flush);
      unsent.push({ message, settle });
      bytes += message.body.length;
    });
}
