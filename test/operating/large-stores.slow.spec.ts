import { expect, it } from '@jest/globals';
import { EventAdmin } from '../../lib/durable/admin/event-admin.js';
import { storeOpenerFor } from '../../lib/durable/store/open-store.js';
import { useServer } from '../support/durable-server.js';
import { listener, Parcel, range } from '../support/durable.js';
import { tablesOf } from '../support/tables.js';

// Autovacuum would read blocks too.
const server = useServer(['fsync=off', 'autovacuum=off']);
const tables = tablesOf(server);

/** On a store that no app has open. */
async function blocksReadBy(ask: (admin: EventAdmin) => Promise<unknown>) {
  const options = { connectionString: server.url };
  const before = await tables.allBlocks();
  const store = await storeOpenerFor(options).open(options, { readOnly: true });
  await ask(new EventAdmin(() => Promise.resolve(store.admin))).finally(() => store.close());
  return (await tables.allBlocks()) - before;
}

it('list reads no more of ten times as many delayed deliveries', async () => {
  const { app, publish } = await server.start([listener('a', { delaySeconds: 3600 })]);
  await publish(new Parcel(1));
  await app.close();
  const states = [undefined, 'delayed', 'waiting', 'blocked', 'active', 'retrying', 'failed'] as const;
  const queries = states.flatMap((state) => [{ state }, { state, listenerId: 'a' }]);
  async function blocksAfterGrowing(times: number) {
    await tables.multiplyDeliveries(times);
    await server.sql('ANALYZE');
    const blocks: number[] = [];
    for (const query of queries) {
      const length = query.state === undefined || query.state === 'delayed' ? 100 : 0;
      blocks.push(await blocksReadBy(async (admin) => expect(await admin.list(query)).toHaveLength(length)));
    }
    return blocks;
  }
  const [small, large] = [await blocksAfterGrowing(10_000), await blocksAfterGrowing(10)];
  const measured = queries.map((query, at) => ({ ...query, small: small[at], large: large[at] }));
  expect(small[0]).toBeGreaterThan(0);
  expect(measured.filter((each) => each.large > 1.5 * each.small + 20)).toEqual([]);
});

it('counts reads as little for each of 5,000 listeners as for each of 500', async () => {
  async function blocksFor(count: number) {
    const providers = range(count).map((number) => listener(`listener-${number}`, { delaySeconds: 3600 }));
    const { app, publish } = await server.start(providers);
    await publish(new Parcel(1));
    await app.close();
    await tables.reviveInstances();
    return blocksReadBy(async (admin) => {
      const statuses = await admin.status();
      expect(statuses.filter(({ workers, pending }) => workers > 0 && pending > 0)).toHaveLength(count);
    });
  }
  const small = await blocksFor(500);
  await tables.truncate();
  expect(small).toBeGreaterThan(500);
  expect((await blocksFor(5000)) / 5000).toBeLessThan((1.2 * small) / 500);
});
