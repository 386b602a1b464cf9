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

/** What is used of a client's connections to the brokers in kafkajs 2.2. */
interface BrokerPool {
  /** The broker through which it has found the others. */
  seedBroker: { readonly connectionPool: { readonly socketFactory: KafkaJs.ISocketFactory } } | undefined;
  removeBroker: (this: BrokerPool, address: object) => void;
}

/** Tells our clients from the app's own. */
export const ownSocketFactories = new WeakSet<KafkaJs.ISocketFactory>();

/** The brokers may need a moment to agree on the new leader. */
const ELECTION_MS = 100;

const advise = adviseInstalling('kafka()', 'kafkajs');

/** Loads kafkajs, and mends what it has no option for. */
export const loadKafkaJs = once(async (): Promise<Library> => {
  const { default: kafkaJs }: Module<Exports> = await import('kafkajs').catch(advise);
  const [sockets, queue, group, pool] = (await Promise.all([
    // @ts-expect-error: It has no types.
    import('kafkajs/src/network/socketFactory.js').catch(advise),
    // @ts-expect-error: It has no types.
    import('kafkajs/src/network/requestQueue/index.js').catch(advise),
    // @ts-expect-error: It has no types.
    import('kafkajs/src/consumer/consumerGroup.js').catch(advise),
    // @ts-expect-error: It has no types.
    import('kafkajs/src/cluster/brokerPool.js').catch(advise),
  ])) as [
    Module<() => KafkaJs.ISocketFactory>,
    Module<{ prototype: RequestQueue }>,
    Module<{ prototype: ConsumerGroup }>,
    Module<{ prototype: BrokerPool }>,
  ];
  restWhileEmpty(queue.default.prototype);
  followLeaders(group.default.prototype);
  keepSeed(pool.default.prototype);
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

/**
 * When the seed broker closes a connection, kafkajs makes another broker the seed. A look at the leaders that is under
 * way then gives that one the id of the old seed, for good, and the producer leaves its partitions out of each request
 * and reports success. A dead seed does no harm: the client goes on to the next address when it needs one.
 */
function keepSeed(prototype: BrokerPool): void {
  const remove = prototype.removeBroker;
  prototype.removeBroker = function (address) {
    const seed = this.seedBroker;
    remove.call(this, address);
    if (seed && ownSocketFactories.has(seed.connectionPool.socketFactory)) this.seedBroker = seed;
  };
}

/** The protocol's name for an error. The client wraps one that it has retried. */
export function typeOf(error: unknown): string {
  const { type, cause } = error as { type?: string; cause?: unknown };
  return type ?? (cause ? typeOf(cause) : '');
}
