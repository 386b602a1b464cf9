// What the store keeps for a time: delayed events, and the records of markHandled and idempotencyKey.
import { once } from 'node:events';
import { describe, expect, it } from '@jest/globals';
import { calls, expectErrors, fail } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, Parcel, range, until } from '../support/durable.js';

const server = useServer();
const { start, sql, connect } = server;
/** Each start sweeps once. */
const sweep = async () => (await start([])).app.close();

it('runs a delayed event after a restart, not before its time and within two seconds of it', async () => {
  expectErrors(/a failed on Parcel: listed/);
  const providers = [
    listener('a', { delaySeconds: ({ content }) => content, retries: 0 }, () => fail('listed')),
  ];
  const first = await start(providers, { workers: false });
  for (const content of [6, 3600, -5]) await first.publish(new Parcel(content));
  await first.app.close();
  const { publications } = await start(providers);
  const [delayed] = await until(async () => (await publications.counts()).failed === 2).then(() =>
    publications.failed(),
  );
  // From the database's own record: the wait is a timer, not speed.
  const [{ started_on }] = await sql('SELECT started_on FROM nestjs_events.job WHERE id = $1', [delayed.id]);
  expect(started_on - delayed.publishedAt.getTime()).toBeGreaterThanOrEqual(5999);
  expect(started_on - delayed.publishedAt.getTime()).toBeLessThan(8000);
  expect(await publications.counts()).toMatchObject({ pending: 1, oldestPendingSeconds: 0 });
});

describe('the record of markHandled', () => {
  const age = (time: string) =>
    sql(`UPDATE nestjs_events.durable_handled SET check_at = check_at - interval '${time}'`);
  const records = async () => (await sql('SELECT FROM nestjs_events.durable_handled')).length;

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

  it('is refused to an attempt that has timed out', async () => {
    const { open } = await connect();
    expectErrors(/a failed on Parcel: The attempt took over 1 s/);
    const handle = (_, delivery) =>
      once(delivery.signal, 'abort')
        .then(() => transactions.run(open, () => publications.markHandled(delivery)))
        .catch(({ message }) => calls.push(message));
    const { transactions, publications, publish } = await start([
      listener('a', { retries: 0, timeoutSeconds: 1 }, handle),
    ]);
    await publish(new Parcel(1));
    await until(() => calls.length > 0);
    expect([calls, await records()]).toEqual([[expect.stringContaining('timeoutSeconds')], 0]);
  });
});

describe('an idempotency key', () => {
  const age = (time: string) =>
    sql(`UPDATE nestjs_events.durable_idempotency SET expires_at = expires_at - interval '${time}'`);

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
    expect([calls, await sql('SELECT FROM nestjs_events.durable_idempotency')]).toEqual([
      ['first', 'the next day'],
      [],
    ]);
  });

  it('is remembered for a repeat that has waited days for its worker', async () => {
    const first = await start();
    await first.publisher.publishEvent(new Parcel('first'), { idempotencyKey: 'k' }).then(first.drained);
    await first.app.close();
    await (await start([])).publisher.publishEvent(new Parcel('repeat'), { idempotencyKey: 'k' });
    await sql(`UPDATE nestjs_events.durable_outbox SET published_at = published_at - interval '3 days'`);
    await age('3 days').then(sweep);
    expect(await sql('SELECT FROM nestjs_events.durable_outbox')).toHaveLength(1);
    await (await start()).drained();
    expect(calls).toEqual(['first']);
  });
});
