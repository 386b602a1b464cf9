// What is particular to PostgreSQL. The rest of this subject is in test/behaviour.
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { calls, gate } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel, quickly, range, until } from '../support/durable.js';
import { CLAIM, POLL, tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
afterEach(() => void jest.restoreAllMocks());
const key = ({ content }) => content[0];
const HOUR = 3600;

describe.each([
  ['is up', true],
  ['starts later', false],
])(
  'of overlapping transactions with one debounce key, the later write wins if the worker %s:',
  (_, workers) => {
    const providers = [listener('a', { debounce: { key, seconds: HOUR } })];

    async function winner(overlap: (parts: any) => Promise<unknown>, options = {}) {
      const parts = await server.start(providers, { workers }, { options });
      const publishOther = async () => {
        await parts.transactions.run(open, () => parts.publish(new Parcel('x commits first')));
        if (workers) await tables.admitted();
      };
      const { open } = await server.connect();
      await overlap({ ...parts, open, publishOther });
      const { publications, drained } = await server.start(providers);
      await until(async () => (await publications.counts()).pending === 1);
      await publications.runNow({ listenerId: 'a' }).then(drained);
      return calls;
    }

    it('a transaction that is followed writes at its commit', async () => {
      const overlap = ({ transactions, open, publish, publishOther }) =>
        transactions.run(open, () => publish(new Parcel('x commits last')).then(publishOther));
      expect(await winner(overlap)).toEqual(['x commits last']);
    });

    it('one that is named and not followed writes at its publish', async () => {
      const overlap = ({ open, publisher, publishOther }) =>
        open((transaction) =>
          publisher.publishEvent(new Parcel('x commits last'), { transaction }).then(publishOther),
        );
      expect(await winner(overlap, { follow: [] })).toEqual(['x commits first']);
    });
  },
);

it('3,000 events of one debounce key in one transaction, while the worker is down, are one delivery', async () => {
  const providers = [listener('a', { debounce: { key, seconds: 0 } })];
  const { publish, transactions } = await server.start(providers, { workers: false });
  const { open } = await server.connect();
  await transactions.run(open, async () => {
    for (const number of range(3000)) await publish(new Parcel(`x${number}`));
  });
  await (await server.start(providers)).drained();
  expect(calls).toEqual(['x2999']);
});

it('a listener that is paused or at a limit sends no more statements than an idle one', async () => {
  const finish = gate();
  const { publish, publications } = await server.start(
    [
      listener('paused'),
      listener('rate', { rateLimit: { limit: 1, perSeconds: HOUR } }),
      listener('global', { globalConcurrency: 1 }, () => finish.passed),
    ],
    quickly,
  );
  await publications.pause('paused');
  await Promise.all(range(10).map((number) => publish(new Parcel(number))));
  await until(async () => (await publications.counts()).pending === 28);
  const spy = jest.spyOn(pg.Client.prototype, 'query');
  const sent = (name: string) => spy.mock.calls.filter((call) => JSON.stringify(call).includes(name)).length;
  await until(() => sent(POLL) >= 2);
  spy.mockClear();
  await until(() => sent(POLL) >= 3);
  expect(sent(CLAIM)).toBe(0);
  finish.open();
});
