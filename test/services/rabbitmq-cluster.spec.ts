import { afterAll, beforeAll, expect } from '@jest/globals';
import { describeFaults } from './faults.js';
import { RabbitMq } from './rabbitmq.js';

const nodes = [new RabbitMq(), new RabbitMq(), new RabbitMq()];
const [first, ...others] = nodes;

beforeAll(async () => {
  await first.create();
  for (const node of others) await node.create(first);
}, 300_000);
afterAll(() => Promise.all(nodes.map((node) => node.destroy())));

describeFaults({
  transport: () => ({ name: 'rabbitMq', options: { url: nodes.map(({ url }) => url) } }),
  faults: {
    // It has all connections, and the queue's leader. It stays dead.
    'one node of three is killed': () => first.kill(),
    async 'a second node is killed, and comes back'() {
      await others[0].kill();
      await others[0].start();
      expect(await others[0].control('list_queues', 'members')).toContain(`test-${others[1].port}@`);
    },
  },
});
