import { clearInterval, setInterval } from 'node:timers';
import type * as KafkaJs from 'kafkajs';
import { DONE } from '../../../support/promises.js';
import type { Session } from '../../session.js';
import type { IncomingMessage, Take } from '../../transport.js';
import { readHeaders } from '../clients.js';
import { assignerByTopic } from './assigner.js';
import { connect, type Target } from './client.js';
import { Hand } from './hand.js';
import { loadKafkaJs } from './library.js';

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
const PARTITIONS_AT_ONCE = 64;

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
    retry: { retries: 5, restartOnFailure: () => Promise.resolve(false) },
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
  const hand = new Hand(take, session.signal);
  await consumer.run({
    partitionsConsumedConcurrently: PARTITIONS_AT_ONCE,
    eachBatchAutoResolve: false,
    eachBatch: (payload) => takeBatch(payload, hand),
  });
}

/** The client commits the offsets that are resolved, also if this rejects. */
async function takeBatch(payload: KafkaJs.EachBatchPayload, hand: Hand): Promise<void> {
  // Such as a rebalance, or the end of the session. The rest of the batch then stays with the broker.
  const interruption = new AbortController();
  const interrupt = (reason: unknown): void => interruption.abort(reason);
  // The client sends none during a batch, and the store may be slow.
  const heartbeats = setInterval(() => void payload.heartbeat().catch(interrupt), HEARTBEAT_MS).unref();
  let takenSoFar = DONE;
  for (const message of payload.batch.messages) {
    while (hand.isFull) await hand.whenOneLeaves();
    if (interruption.signal.aborted) break;
    const taken = hand.add(readMessage(message));
    takenSoFar = Promise.all([takenSoFar, taken]).then(() => payload.resolveOffset(message.offset));
    takenSoFar.catch(interrupt);
  }
  await takenSoFar.finally(() => clearInterval(heartbeats));
  interruption.signal.throwIfAborted();
}

function readMessage({ value, key, headers = {} }: KafkaJs.KafkaMessage): IncomingMessage {
  return {
    body: value ?? Buffer.alloc(0),
    key: key?.toString(),
    headers: readHeaders(Object.entries(headers)),
  };
}
