import { clearInterval, setInterval } from 'node:timers';
import type * as KafkaJs from 'kafkajs';
import type { Session } from '../../session.js';
import { IN_FLIGHT, IN_FLIGHT_BYTES, type IncomingMessage, type Take } from '../../transport.js';
import { readHeaders } from '../clients.js';
import { assignerByTopic } from './assigner.js';
import { connect, loadKafkaJs, type Target } from './client.js';

const HEARTBEAT_MS = 1000;
/** The least that brokers allow by default. A dead instance's partitions wait this long, and a needless rebalance loses nothing. */
const SESSION_MS = 6000;
/** A member that is alive, and stuck in a batch, holds up the rebalance of its group this long. */
const REBALANCE_MS = 15_000;
const REQUEST_MS = 15_000;
/** A stopping consumer waits for its last fetch. */
const FETCH_MS = 500;
/** From each broker, and as compressed. The first batch of a fetch comes whole, however large it is. */
const FETCH_BYTES = 2 ** 20;

export async function openReceiver(
  session: Session,
  target: Target,
  group: string,
  take: Take,
): Promise<void> {
  const { AssignerProtocol, KafkaJSNonRetriableError } = await loadKafkaJs();
  const client = await connect(session, target, REQUEST_MS);
  const consumer = client.consumer({
    groupId: group,
    partitionAssigners: [assignerByTopic(AssignerProtocol, target.topic)],
    sessionTimeout: SESSION_MS,
    rebalanceTimeout: REBALANCE_MS,
    heartbeatInterval: HEARTBEAT_MS,
    maxWaitTimeInMs: FETCH_MS,
    maxBytes: FETCH_BYTES,
    retry: { retries: 2, restartOnFailure: () => Promise.resolve(false) },
  });
  const { CRASH, FETCH_START, REQUEST_TIMEOUT } = consumer.events;
  // It is stopped by a crash, after which it has left its group. `disconnect()` would block the process for ever if it
  // came while the brokers change: the client then starts its fetchers anew, and they spin.
  consumer.on(FETCH_START, () => {
    if (session.signal.aborted) throw new KafkaJSNonRetriableError('The session has ended.');
  });
  const crashed = new Promise<Error>((resolve) =>
    consumer.on(CRASH, ({ payload }) => resolve(payload.error)),
  );
  void crashed.then(session.end);
  // The client would ask the silent broker again, and not look for the new leader.
  consumer.on(REQUEST_TIMEOUT, ({ payload }) =>
    session.end(new Error(`${payload.broker} has not answered in time`)),
  );
  await consumer.connect();
  await consumer.subscribe({ topics: [target.topic], fromBeginning: true });
  session.onClose(() => crashed);
  await consumer.run({ eachBatchAutoResolve: false, eachBatch: (payload) => takeBatch(payload, take) });
}

/** The client commits the offsets that are resolved, also if this rejects. */
async function takeBatch(payload: KafkaJs.EachBatchPayload, take: Take): Promise<void> {
  // The client sends none by itself, and the store may be slow. It learns of a rebalance again after the batch.
  const heartbeats = setInterval(() => void payload.heartbeat().catch(() => {}), HEARTBEAT_MS).unref();
  try {
    for (const some of inHandfuls(payload.batch.messages)) {
      await Promise.all(some.map((message) => take(readMessage(message))));
      payload.resolveOffset(some.at(-1)!.offset);
      await payload.heartbeat();
    }
  } finally {
    clearInterval(heartbeats);
  }
}

/** A batch that came compressed may be many times the size of a fetch. */
function* inHandfuls(messages: readonly KafkaJs.KafkaMessage[]): Generator<KafkaJs.KafkaMessage[]> {
  let handful: KafkaJs.KafkaMessage[] = [];
  let bytes = 0;
  for (const message of messages) {
    handful.push(message);
    bytes += message.value?.length ?? 0;
    if (handful.length < IN_FLIGHT && bytes < IN_FLIGHT_BYTES) continue;
    yield handful;
    handful = [];
    bytes = 0;
  }
  if (handful.length > 0) yield handful;
}

function readMessage({ value, key, headers = {} }: KafkaJs.KafkaMessage): IncomingMessage {
  return {
    body: value ?? Buffer.alloc(0),
    key: key?.toString(),
    headers: readHeaders(Object.entries(headers)),
  };
}
