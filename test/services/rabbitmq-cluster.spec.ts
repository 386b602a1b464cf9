import { afterAll, beforeAll, expect } from '@jest/globals';
import { describeFaults } from './faults.js';
import { RabbitMq } from './rabbitmq.js';

const nodes = [new RabbitMq(), new RabbitMq(), new RabbitMq()];
const [first, ...others] = nodes;
const urls: string[] = [];
let survivors: RabbitMq[] = [];

beforeAll(async () => {
  await first.create();
  for (const node of others) await node.create(first);
  urls.push(...nodes.map(({ url }) => url));
}, 300_000);
afterAll(() => Promise.all(nodes.map((node) => node.destroy())));

describeFaults({
  // The instances begin on different nodes, so some stay connected while the queue gets a new leader.
  transport() {
    urls.unshift(urls.pop()!);
    return { name: 'rabbitMq', options: { url: [...urls] } };
  },
  faults: {
    async "one node of three is killed: the queue's leader, which stays dead"() {
      const leader = await first.control('list_queues', 'leader');
      const place = nodes.findIndex(({ port }) => leader.includes(`test-${port}@`));
      survivors = nodes.toSpliced(place, 1);
      await nodes[place].kill();
    },
    async 'a second node is killed, and comes back'() {
      await survivors[0].kill();
      await survivors[0].start();
      expect(await survivors[0].control('list_queues', 'members')).toContain(`test-${survivors[1].port}@`);
    },
  },
});
