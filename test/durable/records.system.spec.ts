// What the store keeps for a time: delayed events, and the records of markHandled and idempotencyKey.
import { once } from 'node:events';
import { describe, expect, it } from '@jest/globals';
import { calls, expectErrors, fail, gate } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel, quickly, range, until } from '../support/durable.js';
import { tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const { start, connect } = server;
/** Each start sweeps once. */
const sweep = async () => (await start([])).app.close();

it('runs a delayed event after a restart, and not before its time', async () => {
  const began = new Map<number, number>();
  const hear = ({ content }) => void began.set(content, Date.now());
  const providers = [listener('a', { delaySeconds: ({ content }) => content }, hear)];
  const first = await start(providers, { workers: false });
  const publishedAt = Date.now();
  for (const content of [1.5, 3600, -5]) await first.publish(new Parcel(content));
  await first.app.close();
  const { publications } = await start(providers);
  await until(() => began.size === 2);
  expect(began.get(1.5)).toBeGreaterThanOrEqual(publishedAt + 1500);
  expect(await publications.counts()).toMatchObject({ pending: 1, oldestPendingSeconds: 0 });
});

describe('the record of markHandled', () => {
  const age = (time: string) => tables.ageRecords('handled', time);
  const records = () => tables.countRecords('handled');

  it('stays for as long as its event can be resubmitted, and a day longer', async () => {
    const { open } = await connect();
    expectErrors(/a failed on Parcel: after the commit/);
    async function handle(_, delivery) {
      calls.push(await transactions.run(open, () => publications.markHandled(delivery)));
      if (delivery.attempt === 1) fail('after the commit');
    }
    const { transactions, publications, publish, drained } = await start([
      listener('a', { retries: 0 }, handle),
    ]);
    await publish(new Parcel(1));
    await drained();
    for (let round = 0; round < 3; round++) await age('1 year').then(sweep);
    await publications.resubmit({ listenerId: 'a' });
    await drained();
    expect(calls).toEqual([true, false]);

    await age('1 year').then(sweep);
    await age('24 hours').then(sweep);
    expect(await records()).toBe(1);
    await age('2 hours').then(sweep);
    expect(await records()).toBe(0);
  });

  it('is open to an attempt that runs on past its timeout', async () => {
    const { open } = await connect();
    const reported = gate();
    const handle = (_, delivery) =>
      reported.passed.then(() =>
        transactions.run(open, () => publications.markHandled(delivery).then((it) => void calls.push(it))),
      );
    const { transactions, publications, publish, drained } = await start(
      [listener('a', { retries: 0, timeoutSeconds: 1 }, handle)],
      {},
      { options: { errorHandler: () => reported.open() } },
    );
    await publish(new Parcel(1)).then(drained);
    expect([calls, await records(), await publications.list()]).toEqual([[true], 1, []]);
  });

  it('is refused to an attempt that has been taken over', async () => {
    const { open } = await connect();
    expectErrors(/taken over/);
    const handle = (_, delivery) =>
      once(delivery.signal, 'abort')
        .then(() => transactions.run(open, () => publications.markHandled({ ...delivery })))
        .catch(({ message }) => calls.push(message));
    const { transactions, publications, publish } = await start([listener('a', true, handle)], quickly);
    await publish(new Parcel(1));
    await until(async () => (await publications.counts()).active === 1);
    await tables.loseClaims();
    await until(() => calls.length > 0);
    expect([calls, await records()]).toEqual([[expect.stringContaining('was taken over')], 0]);
  });
});

describe('an idempotency key', () => {
  const age = (time: string) => tables.ageRecords('idempotency', time);

  it('holds across instances and open transactions, none of which waits or aborts', async () => {
    const { open, sql: run } = await connect();
    const apps = [await start(), await start(), await start([])];
    const publishIn = ({ transactions, publisher }: any, number: number, then = () => Promise.resolve()) =>
      transactions.run(open, async (tx) => {
        await publisher.publishEvent(new Parcel(number), { idempotencyKey: `webhook ${number}` });
        await then();
        await run(tx, 'SELECT 1');
      });
    await publishIn(apps[0], 0, () => publishIn(apps[1], 0));
    await Promise.all(range(10).flatMap((number) => apps.map((app) => publishIn(app, number))));
    await apps[0].drained();
    expect([...calls].sort()).toEqual(range(10));
  });

  it('counts for 24 hours from the first publish, after which its record is deleted', async () => {
    const { publisher, drained } = await start();
    const publish = (content: string) =>
      publisher.publishEvent(new Parcel(content), { idempotencyKey: 'k' }).then(drained);
    await publish('first');
    await age('1 minute').then(() => publish('a minute later'));
    await age('23 hours')
      .then(sweep)
      .then(() => publish('within the day'));
    await age('1 hour').then(() => publish('the next day'));
    await age('25 hours').then(sweep);
    expect([calls, await tables.countRecords('idempotency')]).toEqual([['first', 'the next day'], 0]);
  });

  it('is remembered for a repeat that has waited days for its worker', async () => {
    const first = await start();
    await first.publisher.publishEvent(new Parcel('first'), { idempotencyKey: 'k' }).then(first.drained);
    await first.app.close();
    await (await start([])).publisher.publishEvent(new Parcel('repeat'), { idempotencyKey: 'k' });
    await tables.ageDeliveries('3 days');
    await age('3 days').then(sweep);
    expect(await server.stored()).toHaveLength(1);
    await (await start()).drained();
    expect(calls).toEqual(['first']);
  });
});
