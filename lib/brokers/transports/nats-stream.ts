import { setTimeout as sleep } from 'node:timers/promises';
import type { JetStreamManager, StreamAPI, StreamInfo } from '@nats-io/jetstream';
import { describeError, logWarning } from '../../support/log.js';

/** Marks a stream as ours to trim, so it must stay as it is. */
const DESCRIPTION =
  'Made by nestjs-context-events, which deletes what is a week old and acknowledged by every consumer.';
const KEEP_MS = 7 * 24 * 3_600_000;
const TRIM_MS = 600_000;
const DELETES_AT_ONCE = 32;

/** JetStream's code for "replicas > 1 not supported in non-clustered mode". */
const NO_CLUSTER = 10074;
/** For "no suitable peers for placement" and "insufficient resources". */
const TOO_FEW_SERVERS = [10005, 10023];
/** For "sequence not found" and "no message found": another instance trims too. */
const ALREADY_DELETED = [10043, 10057];

/** Leaves a stream that is there as it is. */
export function ensureStream(manager: JetStreamManager, name: string): Promise<StreamInfo> {
  const add = (replicas: number): Promise<StreamInfo> =>
    manager.streams.add({
      name,
      description: DESCRIPTION,
      subjects: [`${name}.>`],
      storage: 'file',
      num_replicas: replicas,
    });
  return manager.streams.info(name).catch((error: Error) => {
    if (error.name !== 'StreamNotFoundError') throw error;
    return add(3).catch((refusal: Error & { code?: number }) => {
      if (refusal.code === NO_CLUSTER) return add(1);
      if (TOO_FEW_SERVERS.includes(refusal.code!)) return add(2);
      throw refusal;
    });
  });
}

/** A limit of the stream's own would also delete what a group has not read. Never rejects. */
export async function keepTrimmed(
  manager: JetStreamManager,
  name: string,
  signal: AbortSignal,
): Promise<void> {
  while (!signal.aborted) {
    await trim(manager, name).catch((error: unknown) => {
      if (signal.aborted) return;
      logWarning(`Old messages stay in the NATS stream "${name}" for now: ${describeError(error).message}`);
    });
    await sleep(TRIM_MS, undefined, { signal, ref: false }).catch(() => {});
  }
}

export async function trim({ streams, consumers }: JetStreamManager, name: string): Promise<void> {
  const oldestKept = Date.now() - KEEP_MS;
  const { config, state } = await streams.info(name);
  if (config.description !== DESCRIPTION || state.messages === 0 || Date.parse(state.first_ts) >= oldestKept)
    return;

  const floors: number[] = [];
  for await (const { ack_floor: floor } of consumers.list(name)) floors.push(floor.stream_seq);
  // A cluster leaves a consumer that has no leader out of the list.
  if (floors.length === 0 || floors.length < state.consumer_count) return;

  // Bisects for the first message that is young or that some consumer still needs.
  let [low, high] = [state.first_seq, Math.min(...floors) + 1];
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    const message = await streams.getMessage(name, { seq: middle });
    if (message && message.time.getTime() < oldestKept) low = middle + 1;
    else high = middle;
  }
  await deleteRange(streams, name, state.first_seq, low);
}

// One by one, because at a purge NATS 2.9 forgets which later messages are still to be acknowledged.
async function deleteRange(streams: StreamAPI, name: string, from: number, before: number): Promise<void> {
  const deleteOne = (seq: number): Promise<unknown> =>
    streams.deleteMessage(name, seq, false).catch((error: Error & { code?: number }) => {
      if (!ALREADY_DELETED.includes(error.code!)) throw error;
    });
  for (let first = from; first < before; first += DELETES_AT_ONCE) {
    const length = Math.min(DELETES_AT_ONCE, before - first);
    await Promise.all(Array.from({ length }, (_, index) => deleteOne(first + index)));
  }
}
