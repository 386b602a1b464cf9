import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { type JetStreamManager, jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { natsJetStream } from 'nestjs-context-events/brokers';
import { servicesOn } from '../brokers/behaviour.js';
import { until } from '../support/durable.js';
import { describeFaults } from './faults.js';
import { createNatsCluster, type NatsServer } from './nats.js';

let nodes: NatsServer[] = [];

beforeAll(async () => {
  nodes = await createNatsCluster(3);
  await ask((manager) => manager.streams.names().next());
});
afterAll(() => Promise.all(nodes.map((node) => node.destroy())));

/** JetStream answers once it has a leader. */
function ask<T>(question: (manager: JetStreamManager) => Promise<T>, cluster = nodes) {
  return until(async () => {
    const connection = await connect({ servers: cluster.map(({ url }) => url) });
    return jetstreamManager(connection)
      .then(question)
      .catch(() => undefined)
      .finally(() => connection.close());
  });
}

describeFaults({
  transport: () => ({ name: 'natsJetStream', options: { servers: nodes.map(({ url }) => url) } }),
  faults: {
    async 'all nodes are killed, and come back'() {
      await Promise.all(nodes.map((node) => node.kill()));
      await Promise.all(nodes.map((node) => node.start()));
    },
    async "one node of three is killed: the stream's leader, which stays dead"() {
      const info = () => ask((manager) => manager.streams.info('events'));
      const leader = await until(async () => (await info())!.cluster?.leader);
      expect((await info())!.config.num_replicas).toBe(3);
      await nodes.find(({ name }) => name === leader)!.kill();
    },
  },
});

it('makes a stream with two replicas on a cluster of two', async () => {
  const pair = await createNatsCluster(2);
  try {
    await servicesOn({ transport: () => natsJetStream({ servers: pair[0].url }) }).startShop();
    expect((await ask((manager) => manager.streams.info('events'), pair))!.config.num_replicas).toBe(2);
  } finally {
    await Promise.all(pair.map((node) => node.destroy()));
  }
});
