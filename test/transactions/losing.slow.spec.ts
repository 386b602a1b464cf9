import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { query } from '../support/postgres.js';
import { useJudge } from './judge.js';
import { clients } from './ways.js';

const judge = useJudge();
const REFUSAL = 'its transaction has been rolled back already';

beforeEach(() => {
  // Some libraries leave the errors of a borrowed client to the app.
  const connect = Reflect.get(pg.Client.prototype, 'connect');
  jest.spyOn(pg.Client.prototype, 'connect').mockImplementation(function (...args) {
    return connect.apply(
      this.on('error', () => {}),
      args,
    );
  });
  // Knex tells the console of each lost connection.
  jest.spyOn(console, 'log').mockImplementation(() => {});
});

/** Ends the connection that has written the row "doomed". */
const terminate = () =>
  query(
    judge.url,
    `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
      WHERE datname = current_database() AND state = 'idle in transaction' AND query LIKE '%doomed%'`,
  );

describe.each(Object.keys(clients))('when the server ends a connection of %s', (library) => {
  it.each(['ahead of the publish', 'just before the commit'])(
    '%s, each way delivers nothing, and goes on',
    async (moment) => {
      const { client, open, multicaster, insert, publish, event, drained, delivered, saved } =
        await judge.start(library);
      if (moment === 'just before the commit') {
        multicaster.on('row.saved', ({ id }: any) => id === 'doomed' && terminate(), {
          phase: 'BEFORE_COMMIT',
          id: 'terminator',
        });
      }
      if (library === 'MikroORM') {
        // Version 7 has Kysely 0.29, which keeps a connection whose ROLLBACK has failed, so its pool never ends.
        const close = client.close.bind(client);
        client.close = () => Promise.race([close(), sleep(500)]);
      }
      const work = async (handle) => {
        await insert(handle, 'doomed');
        if (moment === 'ahead of the publish') await terminate();
        await publish(event('doomed'));
      };
      const kept: string[] = [];
      for (const [name, way] of Object.entries(client.transactions)) {
        let working: Promise<void> | undefined;
        await expect(open(way, (handle) => (working = work(handle)))).rejects.toThrow();
        await working?.catch(() => {});
        await open(way, (_, place) => place(name));
        kept.push(name);
      }
      await drained();
      expect([await saved(), delivered.sort()]).toEqual([kept.sort(), kept]);
    },
  );
});

describe('a publish after the loss of its connection', () => {
  it('is refused until the code tries to end the transaction, unless it names none', async () => {
    const { client, insert, publish, publisher, event, drained, delivered } = await judge.start('pg');
    const connection = await client.source.connect();
    await connection.query('BEGIN');
    await insert(connection, 'doomed');
    await terminate();
    await expect(publish(event('refused'))).rejects.toThrow(REFUSAL);
    await connection.query('SELECT 1').catch(() => {});
    await expect(publish(event('refused'))).rejects.toThrow(REFUSAL);
    await publisher.publishEvent(event('in none'), { transaction: null });
    await connection.query('ROLLBACK').catch(() => connection.release(true));
    await publish(event('afterwards'));
    await drained();
    expect(delivered.sort()).toEqual(['afterwards', 'in none']);
  });

  it('is in no transaction once a QueryRunner is released', async () => {
    const { client, insert, publish, event, drained, delivered } = await judge.start('TypeORM');
    const runner = client.source.createQueryRunner();
    await runner.startTransaction();
    await insert(runner.manager, 'doomed');
    await terminate();
    await expect(publish(event('refused'))).rejects.toThrow(REFUSAL);
    await runner.release();
    await publish(event('afterwards'));
    await drained();
    expect(delivered).toEqual(['afterwards']);
  });

  it('is in no transaction if the app has ended the connection itself', async () => {
    const { publish, event, drained, delivered } = await judge.start('pg');
    const connection = new pg.Client(judge.url);
    await connection.connect();
    await connection.query('BEGIN');
    await connection.end();
    await publish(event('afterwards'));
    await drained();
    expect(delivered).toEqual(['afterwards']);
  });
});

it("delivers nothing of a callback that goes on after Prisma's timeout", async () => {
  const { client, insert, publish, event, drained, delivered, saved } = await judge.start('Prisma');
  const work = async (tx) => {
    await insert(tx, 'late');
    await sleep(1000);
    await publish(event('late'));
  };
  await expect(client.source.$transaction(work, { timeout: 500 })).rejects.toThrow();
  await drained();
  expect([await saved(), delivered]).toEqual([[], []]);
});
