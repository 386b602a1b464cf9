import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll } from '@jest/globals';
import { range } from '../support/durable.js';
import { describeFaults } from './faults.js';
import { BROKER_IDS, MockKafka } from './kafka.js';

const PARTITIONS = 6;
/** Only spreads a fault over the events that are on their way. */
const STEP_MS = 200;

const cluster = new MockKafka();
const spreadOver = (brokers: number[]) =>
  range(PARTITIONS).map((partition) => brokers[partition % brokers.length]);

/** What a controller does for a broker that leaves. */
async function electWithout(broker: number) {
  const others = BROKER_IDS.filter((other) => other !== broker);
  await cluster.setLeaders('events', spreadOver(others));
  await cluster.setCoordinator('billing', others[0]);
}

beforeAll(async () => {
  await cluster.create();
  await cluster.createTopic('events', spreadOver(BROKER_IDS));
  await cluster.setCoordinator('billing', 1);
});
afterAll(() => cluster.destroy());

describeFaults({
  transport: () => ({ name: 'kafka', options: { brokers: cluster.brokers } }),
  faults: {
    async 'the leaders move to brokers that lead others'() {
      for (const broker of [...BROKER_IDS, ...BROKER_IDS]) {
        const leaders = spreadOver(BROKER_IDS).map((leader) =>
          leader === broker ? (broker % 3) + 1 : leader,
        );
        await cluster.setLeaders('events', leaders);
        await sleep(STEP_MS);
      }
    },
    async 'the brokers restart one by one'() {
      for (const broker of BROKER_IDS) {
        await electWithout(broker);
        await cluster.stop(broker);
        await sleep(STEP_MS);
        await cluster.start(broker);
      }
    },
    async "the group's coordinator, which is also the first address, dies and stays dead"() {
      await cluster.stop(1);
      await sleep(STEP_MS);
      await electWithout(1);
    },
  },
});
