import { afterAll, beforeAll, expect } from '@jest/globals';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { until } from '../support/durable.js';
import { describeFaults } from './faults.js';
import { createNatsCluster, type NatsServer } from './nats.js';

let nodes: NatsServer[] = [];

beforeAll(async () => {
  nodes = await createNatsCluster(3);
  // JetStream answers once it has a leader.
  await until(() => ask((manager) => manager.streams.names().next()).catch(() => false));
});
afterAll(() => Promise.all(nodes.map((node) => node.destroy())));

async function ask<T>(question: (manager: Awaited<ReturnType<typeof jetstreamManager>>) => Promise<T>) {
  const connection = await connect({ servers: nodes.map(({ url }) => url) });
  return jetstreamManager(connection)
    .then(question)
    .finally(() => connection.close());
}

describeFaults({
  transport: () => ({ name: 'natsJetStream', options: { servers: nodes.map(({ url }) => url) } }),
  faults: {
    async 'all nodes are killed, and come back'() {
      await Promise.all(nodes.map((node) => node.kill()));
      await Promise.all(nodes.map((node) => node.start()));
    },
    async "one node of three is killed: the stream's leader, which stays dead"() {
      const { config, cluster } = await ask((manager) => manager.streams.info('events'));
      expect(config.num_replicas).toBe(3);
      await nodes.find(({ name }) => name === cluster!.leader)!.kill();
    },
  },
});
