import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { NamedEvent, OnApplicationEvent } from 'nestjs-context-events';
import { calls, expectErrors, fail, gate } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useDatabase, useServer } from '../support/durable-server.js';
import {
  block,
  bootDurable,
  listener,
  Parcel,
  quickly,
  range,
  TIME_SCALE,
  until,
} from '../support/durable.js';
import { query } from '../support/postgres.js';

const server = useDatabase();

class Numbers {
  @OnApplicationEvent('numbered', { id: 'numbers', durable: { key: ({ key }: any) => key } })
  hear({ number }: any) {
    calls.push(number);
  }
}

/** In the statements that store deliveries on hold, and that release or delete them. */
const CHANGE = '"durable_step_apply';

async function tenantDatabase() {
  const url = await server.postgres.database();
  await query(url, 'CREATE TABLE numbers (number int UNIQUE DEFERRABLE INITIALLY DEFERRED)');
  return url;
}

async function killed(store: object, settings: object) {
  const tenant = await tenantDatabase();
  const argument = JSON.stringify({
    store,
    tenant,
    timeScale: TIME_SCALE,
    count: 2,
    commits: true,
    ...settings,
  });
  expect((await startChild('killed-commit.js', [argument]).exited).signal).toBe('SIGKILL');
  return (await query(tenant, 'SELECT FROM numbers')).length;
}

describe('a process that is killed while it commits on another database', () => {
  it.each([
    ['after its publishes', { text: 'published', when: 'after' }, 0, 'gone'],
    ['before its deliveries are stored', { text: CHANGE, when: 'before' }, 0, 'gone'],
    ['after they are stored', { text: CHANGE, when: 'after' }, 0, 'in doubt'],
    ['after its commit', { text: '"COMMIT"', when: 'after' }, 2, 'in doubt'],
    ['before their release', { text: 'committed', when: 'before' }, 2, 'in doubt'],
    ['after it has told the store of the commit', { text: 'committed', when: 'after' }, 2, 'delivered'],
    ['after their release', { text: CHANGE, nth: 2, when: 'after' }, 2, 'delivered'],
    [
      'before a failed commit deletes them',
      { text: 'rolled back', when: 'before', commits: false },
      0,
      'in doubt',
    ],
    [
      'after it has told the store of the rollback',
      { text: 'rolled back', when: 'after', commits: false },
      0,
      'gone',
    ],
    ['after it has deleted them', { text: CHANGE, nth: 2, when: 'after', commits: false }, 0, 'gone'],
  ])('%s', async (_, settings, rows, fate) => {
    expectErrors(/outcome of the transaction/);
    const { publish, publications, drained } = await server.start([Numbers], quickly);
    expect(await killed({ connectionString: server.url }, settings)).toBe(rows);
    await publish(new NamedEvent('numbered', { key: 'k', number: 'later' }));
    if (fate !== 'in doubt') {
      await drained();
      return expect(calls).toEqual(fate === 'gone' ? ['later'] : [1, 2, 'later']);
    }
    await publish(new NamedEvent('numbered', { key: 'another', number: 'another key' }));
    await until(() => calls.length);
    // An operator looks at the rows, and decides on each in turn.
    for (const attempt of [1, 2]) {
      const failed = await until(async () => (await publications.list({ state: 'failed' }))[0]);
      expect([failed.error, calls.length]).toEqual([
        expect.stringMatching(/outcome.*is unknown/),
        rows ? attempt : 1,
      ]);
      await (rows ? publications.runNow(failed.id) : publications.cancel(failed.id));
    }
    await drained();
    expect(calls).toEqual(rows ? ['another key', 1, 2, 'later'] : ['another key', 'later']);
    expect(await server.sql('SELECT FROM nestjs_events.durable_hold')).toEqual([]);
  });

  it('halfway through the release has the rest released by another', async () => {
    await (await server.start([Numbers])).app.close();
    // Three statements store them, and the fourth releases all but one.
    const settings = { text: CHANGE, nth: 4, when: 'after', count: 2001 };
    expect(await killed({ connectionString: server.url }, settings)).toBe(2001);
    const held = () => server.sql('SELECT FROM nestjs_events.durable_delivery WHERE hold IS NOT NULL');
    expect(await held()).toHaveLength(1);
    await server.start([Numbers], { ...quickly, workers: false });
    await until(async () => (await held()).length === 0);
    const stored = await server.sql(
      `SELECT count(*)::int, bool_or(data::text LIKE '%inDoubt%') AS doubt FROM nestjs_events.durable_delivery`,
    );
    expect(stored).toEqual([{ count: 2001, doubt: false }]);
  });

  it('with the embedded store has its deliveries in the failed list after the restart', async () => {
    expectErrors(/outcome of the transaction/);
    const dataDir = mkdtempSync(join(tmpdir(), 'events-held-'));
    expect(await killed({ dataDir }, { text: '"COMMIT"', when: 'after' })).toBe(2);
    const { app, publications } = await bootDurable({ dataDir, ...quickly }, { providers: [Numbers] });
    await until(async () => (await publications.counts()).failed);
    expect([await publications.counts(), calls]).toEqual([
      expect.objectContaining({ failed: 1, pending: 1 }),
      [],
    ]);
    await app.close();
    rmSync(dataDir, { recursive: true });
  });
});

describe('a transaction on another database', () => {
  it('shares the fate of no other that ends at the same time', async () => {
    const { open } = await server.connect('pg', await tenantDatabase());
    const { publish, drained } = await server.start([Numbers]);
    const work = (number: number) => async (client) => {
      await publish(new NamedEvent('numbered', { key: `k${number}`, number }));
      // The commit of each odd one fails.
      await client.query(`INSERT INTO numbers SELECT ${number} FROM generate_series(0, ${number % 2})`);
    };
    await Promise.allSettled(range(40).map((number) => open(work(number))));
    await drained();
    expect([...calls].sort((a, b) => a - b)).toEqual(range(20).map((half) => 2 * half));
  });

  /** Its `COMMIT` waits, with its deliveries stored, until the result is called. */
  async function slowCommit(publish: () => Promise<unknown>, commits = true) {
    const url = await tenantDatabase();
    const { open } = await server.connect('pg', url);
    const [hasInserted, finish] = [gate(), gate()];
    const rival = open(async (client) => {
      await client.query('INSERT INTO numbers VALUES (1)');
      hasInserted.open();
      await finish.passed;
      if (commits) fail('gives way');
    }).catch(() => {});
    await hasInserted.passed;
    const committing = open((client) => client.query('INSERT INTO numbers VALUES (1)').then(publish)).catch(
      () => {},
    );
    await until(async () => (await server.sql('SELECT FROM nestjs_events.durable_hold')).length);
    return () => {
      finish.open();
      return Promise.all([rival, committing]);
    };
  }

  it('keeps its place in its key for as long as its commit takes', async () => {
    const { publish, drained } = await server.start([Numbers], quickly);
    const say = (key: string, number: unknown) => publish(new NamedEvent('numbered', { key, number }));
    const finish = await slowCommit(() => say('k', 'held'));
    await say('k', 'later');
    await say('another', 'another key');
    const [{ lease }] = await server.sql('SELECT expires_at::text AS lease FROM nestjs_events.durable_hold');
    await until(
      async () =>
        (
          await server.sql(`SELECT FROM nestjs_events.durable_hold WHERE now() > $1::timestamptz + '2 s'`, [
            lease,
          ])
        ).length,
    );
    await finish();
    await drained();
    expect(calls).toEqual(['another key', 'held', 'later']);
  });

  it('replaces no debounced delivery and uses up no idempotency key if it rolls back', async () => {
    const debounce = { key: () => 'k', seconds: 3600 };
    const { publisher, publications, drained } = await server.start([
      listener('a', { debounce }),
      listener('b'),
    ]);
    await publisher.publishEvent(new Parcel('first'));
    await (
      await slowCommit(() => publisher.publishEvent(new Parcel('undone'), { idempotencyKey: 'once' }), false)
    )();
    await until(async () => (await publications.runNow({ listenerId: 'a' })) > 0).then(drained);
    expect(calls.splice(0)).toEqual(['first', 'first']);
    await publisher.publishEvent(new Parcel('again'), { idempotencyKey: 'once' });
    await until(() => calls.length);
    expect(calls).toEqual(['again']);
  });

  it('fails if its deliveries cannot be stored', async () => {
    const url = await tenantDatabase();
    const { open } = await server.connect('pg', url);
    const { publish } = await server.start();
    await server.sql(`ALTER TABLE nestjs_events.durable_delivery ADD CONSTRAINT closed CHECK (false)`);
    const work = (client) =>
      client.query('INSERT INTO numbers VALUES (1)').then(() => publish(new Parcel(1)));
    await expect(open(work)).rejects.toThrow('closed');
    expect(await query(url, 'SELECT FROM numbers')).toEqual([]);
  });

  it('stores 100,000 events for five listeners, though that takes longer than any one statement may', async () => {
    const { open } = await server.connect('pg', await tenantDatabase());
    const listeners = range(5).map((number) => listener(`listener-${number}`));
    const { transactions, publish } = await server.start(listeners, {
      workers: false,
      queryTimeoutSeconds: 10,
    });
    await transactions.run(open, async () => {
      for (const number of range(100_000)) await publish(new Parcel(number));
    });
    const stored = await server.sql(
      `SELECT count(*)::int FROM nestjs_events.durable_delivery WHERE state = 'waiting' AND hold IS NULL`,
    );
    expect(stored).toEqual([{ count: 500_000 }]);
  }, 600_000);
});

it('does not count the time that publishes wait behind our own writes as a timeout', async () => {
  const { publish } = await server.start(undefined, { workers: false, queryTimeoutSeconds: 3 });
  await server.sql(`CREATE FUNCTION slowly() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(0.5); RETURN NULL; END $$;
    CREATE TRIGGER slowly AFTER INSERT ON nestjs_events.durable_delivery EXECUTE FUNCTION slowly()`);
  await Promise.all(range(8000).map((number) => publish(new Parcel(number))));
  expect(await server.stored()).toHaveLength(8000);
});

it('does not count the time for which publishers keep the event loop as a timeout', async () => {
  const { publish } = await server.start(undefined, { workers: false, queryTimeoutSeconds: 3 });
  const publishing = publish(new Parcel(1));
  await Promise.resolve().then(() => block(3100));
  await publishing;
  expect(await server.stored()).toHaveLength(1);
});

describe('a prepared transaction', () => {
  const own = useServer(['fsync=off', 'max_prepared_transactions=2']);

  it.each(['postgres.js', 'pg'])(
    'of %s runs no AFTER_COMMIT, and its events go with its rows',
    async (name) => {
      const { source, open } = await own.connect(name);
      const { publish, multicaster, drained } = await own.start(
        undefined,
        {},
        { providers: [listener('a'), { provide: 'db', useFactory: () => source }] },
      );
      for (const phase of ['AFTER_COMMIT', 'AFTER_ROLLBACK', 'AFTER_COMPLETION'] as const)
        multicaster.on(Parcel, () => void calls.push(phase), { phase });
      for (const end of ['ROLLBACK', 'COMMIT']) {
        await open((tx) =>
          publish(new Parcel(end)).then(() =>
            name === 'pg' ? tx.query(`PREPARE TRANSACTION 't'`) : tx.prepare('t'),
          ),
        );
        await own.sql(`${end} PREPARED 't'`);
      }
      await drained();
      expect(calls).toEqual(['AFTER_COMPLETION', 'AFTER_COMPLETION', 'COMMIT']);
    },
  );
});
