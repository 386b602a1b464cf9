import { setTimeout as sleep } from 'node:timers/promises';
import type * as KafkaJs from 'kafkajs';
import { once } from '../../../support/promises.js';
import { adviseInstalling } from '../clients.js';
import { isAssignerByTopic } from './assigner.js';
import { addCodecs } from './codecs.js';

type Exports = Pick<
  typeof KafkaJs,
  | 'AssignerProtocol'
  | 'CompressionCodecs'
  | 'CompressionTypes'
  | 'Kafka'
  | 'KafkaJSNonRetriableError'
  | 'logLevel'
  | 'Partitioners'
>;

export interface Library extends Exports {
  readonly defaultSocketFactory: KafkaJs.ISocketFactory;
}

interface Module<Exported> {
  readonly default: Exported;
}

/** What is used of the queue that kafkajs 2.2 keeps for each connection. */
interface RequestQueue {
  readonly pending: readonly unknown[];
  scheduleCheckPendingRequests: (this: RequestQueue) => void;
}

/** What is used of a consumer's side of its group in kafkajs 2.2. */
interface ConsumerGroup {
  readonly assigners: readonly KafkaJs.Assigner[];
  readonly cluster: KafkaJs.Cluster;
  recoverFromFetch: (this: ConsumerGroup, error: unknown) => Promise<void>;
}

/** The brokers may need a moment to agree on the new leader. */
const ELECTION_MS = 100;

const advise = adviseInstalling('kafka()', 'kafkajs');

/** Loads kafkajs, and mends what it has no option for. */
export const loadKafkaJs = once(async (): Promise<Library> => {
  const { default: kafkaJs }: Module<Exports> = await import('kafkajs').catch(advise);
  const [sockets, queue, group] = (await Promise.all([
    // @ts-expect-error: It has no types.
    import('kafkajs/src/network/socketFactory.js').catch(advise),
    // @ts-expect-error: It has no types.
    import('kafkajs/src/network/requestQueue/index.js').catch(advise),
    // @ts-expect-error: It has no types.
    import('kafkajs/src/consumer/consumerGroup.js').catch(advise),
  ])) as [
    Module<() => KafkaJs.ISocketFactory>,
    Module<{ prototype: RequestQueue }>,
    Module<{ prototype: ConsumerGroup }>,
  ];
  restWhileEmpty(queue.default.prototype);
  followLeaders(group.default.prototype);
  addCodecs(kafkaJs);
  return { ...kafkaJs, defaultSocketFactory: sockets.default() };
});

/** kafkajs 2.2.4 checks each empty queue every millisecond. A request that has to wait schedules its own check. */
function restWhileEmpty(prototype: RequestQueue): void {
  const schedule = prototype.scheduleCheckPendingRequests;
  prototype.scheduleCheckPendingRequests = function () {
    if (this.pending.length > 0) schedule.call(this);
  };
}

/**
 * When a leader moves, kafkajs joins its group again, once for each broker that says so. Those rebalances overtake each
 * other and stop the whole group, where a look at the new leaders is enough. The app's own consumers stay as they are.
 */
function followLeaders(prototype: ConsumerGroup): void {
  const recover = prototype.recoverFromFetch;
  prototype.recoverFromFetch = async function (error) {
    const hasMoved = typeOf(error) === 'NOT_LEADER_FOR_PARTITION';
    if (!hasMoved || !this.assigners.some(isAssignerByTopic)) return recover.call(this, error);
    await sleep(ELECTION_MS);
    await this.cluster.refreshMetadata();
  };
}

/** The protocol's name for an error. The client wraps one that it has retried. */
export function typeOf(error: unknown): string {
  const { type, cause } = error as { type?: string; cause?: unknown };
  return type ?? (cause ? typeOf(cause) : '');
}
