import { randomBytes } from 'node:crypto';
import { inspect } from 'node:util';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { calls, errors, fail, Ping } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, range, Parcel, until } from '../support/durable.js';
import { libraries } from '../support/libraries.js';
import { spyOnPgStatements } from '../support/pg-statements.js';
import { DELIVERIES, tablesOf } from '../support/tables.js';

// A server of its own, since the log that it writes is measured. Autovacuum would add to that log.
const server = useServer(['fsync=off', 'autovacuum=off']);
const tables = tablesOf(server);
const { start, sql, connect } = server;
afterEach(() => void jest.restoreAllMocks());

/** The statements that the transactions of `library` send, apart from BEGIN and COMMIT. */
function watchStatements() {
  const { sent } = spyOnPgStatements();
  return {
    all: () => sent().map(({ text }) => text),
    ofTransactions() {
      const begun = sent().filter(({ text }) => /^(BEGIN|START)/i.test(text));
      const own = sent().filter(({ connection }) => begun.some((each) => each.connection === connection));
      return own.map(({ text }) => text).filter((text) => !/^(BEGIN|START|COMMIT)/i.test(text));
    },
  };
}

describe('a publish in a transaction', () => {
  it.each(['pg', 'TypeORM', 'Drizzle'])(
    'shares one statement with the others, after one that asks for the database, with %s',
    async (name) => {
      const { open } = await connect(name);
      const key = ({ content }) => String(content % 7);
      const { transactions, publish, multicaster, drained } = await start([
        listener('a'),
        listener('b', { key }),
      ]);
      multicaster.on(Parcel, () => {});
      multicaster.on(Parcel, ({ content }) => calls.push(content), { id: 'c', durable: { key } });
      await publish(new Parcel(-1));
      const statements = watchStatements();
      await transactions.run(open, async () => {
        for (const number of range(100)) await publish(new Parcel(number));
      });
      expect(statements.ofTransactions().filter((text) => text.includes('durable_insert'))).toHaveLength(1);
      expect(statements.ofTransactions()).toHaveLength(2);
      await drained();
      expect(calls).toHaveLength(303);
    },
  );

  it('notifies nobody, and locks nothing but the table that it writes to against being dropped', async () => {
    const { open } = await connect();
    const { publisher } = await start([listener('a', { key: () => 'k' })], {}, { options: { follow: [] } });
    const statements = watchStatements();
    const locks = await open(async (client: any) => {
      // Nobody follows this transaction, so the event is written at once.
      await publisher.publishEvent(new Parcel(1), { transaction: client });
      expect(statements.ofTransactions().join()).not.toMatch(/notify/i);
      const held =
        await client.query(`SELECT DISTINCT locktype, relation::regclass::text AS name, mode FROM pg_locks
        WHERE pid = pg_backend_pid() AND locktype NOT IN ('virtualxid', 'transactionid') AND relation IS DISTINCT FROM 'pg_locks'::regclass`);
      return held.rows;
    });
    expect(locks).toContainEqual({ locktype: 'relation', name: DELIVERIES, mode: 'RowExclusiveLock' });
    expect(new Set(locks.map(({ locktype, mode }) => `${locktype} ${mode}`))).toEqual(
      new Set(['relation RowExclusiveLock']),
    );
  });

  it('aborts no SERIALIZABLE writer', async () => {
    const { open } = await connect();
    const { transactions, publisher, drained } = await start([
      listener('a', { key: ({ content }) => `${content}` }),
    ]);
    const writer = async (first: number) => {
      for (const number of range(25)) {
        await transactions.run(open, async (client: any) => {
          await client.query('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');
          await publisher.publishEvent(new Parcel(first + number), { idempotencyKey: `${first + number}` });
        });
      }
    };
    await Promise.all([0, 100, 200, 300].map(writer));
    await drained();
    expect(calls).toHaveLength(100);
  });

  it('wakes the workers of other instances after the commit, and one that is not woken polls', async () => {
    const { open } = await connect();
    const web = await start([listener('woken'), listener('polling')], { workers: false });
    await start([listener('polling', true, () => calls.push('polling'))], { notify: false });
    await start([listener('woken', true, () => calls.push('woken'))]);
    const statements = watchStatements();
    const notifications = () => statements.all().filter((text) => text.includes('pg_notify')).length;
    await until(
      async () =>
        (
          await sql(
            `SELECT FROM pg_stat_activity WHERE datname = current_database() AND query ~ '^(LISTEN|SELECT 1$)'`,
          )
        ).length === 2,
    );
    const before = await web.transactions.run(open, () => web.publish(new Parcel(1)).then(notifications));
    await until(() => calls.length === 2);
    expect(notifications()).toBeGreaterThan(before);
  });
});

describe('a large event', () => {
  const incompressible = () => randomBytes(15_000).toString('base64');
  const listeners = (count: number) => range(count).map((number) => listener(`listener-${number}`));

  it.each(['outside', 'in'])(
    'writes at most 2.5 times as much log for ten listeners as for one, %s a transaction',
    async (where) => {
      const { open } = await connect();
      async function bytesOfLog(count: number) {
        const { app, publish, transactions, drained } = await start(listeners(count), {
          schema: `for_${count}`,
        });
        async function deliver() {
          const content = incompressible();
          const publishing = () => publish(new Parcel(content));
          await (where === 'in' ? transactions.run(open, publishing) : publishing());
          await drained();
          expect(calls.splice(0)).toEqual(range(count).map(() => content));
        }
        await deliver();
        const [{ before }] = await sql('SELECT pg_current_wal_insert_lsn() AS before');
        for (let events = 0; events < 10; events++) await deliver();
        const [{ bytes }] = await sql('SELECT (pg_current_wal_insert_lsn() - $1)::int AS bytes', [before]);
        await app.close();
        return bytes;
      }
      const [one, ten] = [await bytesOfLog(1), await bytesOfLog(10)];
      expect(ten / one).toBeLessThanOrEqual(2.5);
    },
  );

  it('leaves no body behind if its transaction rolls back or is none', async () => {
    const { open, source } = await connect();
    const { publish, transactions } = await start(listeners(3));
    const publishing = () => publish(new Parcel(incompressible()));
    const failingCommit = (work) => open((client) => work(client).then(() => fail('no')));
    await expect(transactions.run(failingCommit, publishing)).rejects.toThrow('no');
    await expect(transactions.run((work) => work(source), publishing)).rejects.toThrow('is in none');
    expect(await tables.bodies()).toEqual([]);
  });

  it('is stored through the transaction of each library', async () => {
    const { publish, transactions, drained } = await start(listeners(2));
    for (const name of Object.keys(libraries)) {
      const content = incompressible();
      await transactions.run((await connect(name)).open, () => publish(new Parcel(content))).then(drained);
      expect(calls.splice(0)).toEqual([content, content]);
    }
  });

  it('shares a commit with small ones, and each arrives whole', async () => {
    const { publish, drained } = await start([listener('a', { key: () => 'k' })]);
    const contents = ['small', `${incompressible()}'"\\\0é\ud800`, 'small too', incompressible()];
    await Promise.all(contents.map((content) => publish(new Parcel(content))));
    await drained();
    expect(calls).toEqual(contents);
  });
});

describe('a publish that waits behind a lock', () => {
  const count = async (where: string) =>
    (await sql(`SELECT FROM pg_stat_activity WHERE datname = current_database() AND ${where}`)).length;
  const waiting = () => count(`wait_event_type = 'Lock' AND query LIKE '%durable_insert%'`);

  async function whileLocked(work: () => Promise<void>) {
    const unlock = await server.hold(`LOCK ${DELIVERIES} IN SHARE MODE`);
    await work().finally(unlock);
  }

  it('is cancelled on the server when it times out, so its event never comes and connections stay within max', async () => {
    await (await start()).app.close();
    const store = { queryTimeoutSeconds: 1, notify: false, connection: { max: 2 } };
    const { publish, drained } = await start(undefined, store);
    await whileLocked(async () => {
      for (const number of range(3)) {
        await expect(publish(new Parcel(number))).rejects.toThrow('did not answer within 1 s');
        expect(await count(`application_name = 'nestjs-context-events'`)).toBeLessThanOrEqual(2);
      }
      await until(async () => (await waiting()) === 0);
    });
    await publish(new Parcel('next')).then(drained);
    expect(calls).toEqual(['next']);
    expect(errors.splice(0).filter((error) => !/did not answer|timeout/.test(error))).toEqual([]);
  });

  it('resolves if it commits as it is being cancelled', async () => {
    await (await start()).app.close();
    const proxy = await server.proxy();
    const store = { connectionString: proxy.url, queryTimeoutSeconds: 3, workers: false };
    const { publish } = await start(undefined, store);
    // The answer is held back until the store asks to cancel.
    proxy.stallAnswersAt('durable_insert');
    const cancel = jest
      .spyOn(pg.Connection.prototype as any, 'cancel')
      .mockImplementation(() => proxy.mend());
    await publish(new Parcel(1));
    expect(cancel).toHaveBeenCalled();
    expect(await server.stored()).toHaveLength(1);
  });

  it('is cancelled when the app closes', async () => {
    const { app, publisher } = await start(
      undefined,
      { workers: false },
      { options: { shutdownTimeoutMs: 100 } },
    );
    await whileLocked(async () => {
      const rejected = expect(publisher.publishEvent(new Parcel(1))).rejects.toThrow();
      await until(waiting);
      await app.close();
      await rejected;
      await until(async () => (await waiting()) === 0);
    });
    expect(await server.stored()).toEqual([]);
  });
});

describe('publishes outside a transaction', () => {
  it('share commits', async () => {
    const { publish } = await start([listener('a'), listener('b')], { workers: false });
    const statements = watchStatements();
    await Promise.all(range(64).map((number) => publish(new Parcel(number))));
    expect(statements.all().filter((text) => text.includes('durable_insert'))).toHaveLength(1);
    expect(await server.stored()).toHaveLength(128);
  });

  it('do not fail for one that the database refuses, which is stored for none of its listeners', async () => {
    const { publish, drained } = await start([listener('a'), listener('b')]);
    await sql(`ALTER TABLE ${DELIVERIES} ADD CHECK (listener = 'a' OR data::text NOT LIKE '%secret%')`);
    const outcomes = await Promise.allSettled(['x', 'y', 'secret', 'z'].map((it) => publish(new Parcel(it))));
    expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'fulfilled', 'rejected', 'fulfilled']);
    expect(inspect(outcomes[2], { depth: 5 })).not.toContain('secret');
    await drained();
    expect([...calls].sort()).toEqual(['x', 'x', 'y', 'y', 'z', 'z']);
  });

  it('reach neither listener if the connection breaks between the two', async () => {
    const { publish, drained } = await start([listener('a'), listener('b')]);
    await sql(`CREATE FUNCTION cut() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN PERFORM pg_terminate_backend(pg_backend_pid()), pg_sleep(5); RETURN NEW; END $$;
      CREATE TRIGGER cut BEFORE INSERT ON ${DELIVERIES} FOR EACH ROW
      WHEN (NEW.listener = 'b' AND NEW.data::text LIKE '%cut%') EXECUTE FUNCTION cut()`);
    await expect(publish(new Parcel('cut'))).rejects.toThrow(/terminat/);
    await publish(new Parcel('next'));
    await drained();
    expect(calls).toEqual(['next', 'next']);
  });

  it('are stored for no durable listener if an in-line one before any of them refuses', async () => {
    const { publish, multicaster } = await start([], { workers: false });
    multicaster.on(Parcel, () => {}, { order: 1, id: 'a', durable: true });
    multicaster.on(Parcel, ({ content }) => content === 'bad' && fail('refused'), { order: 2 });
    multicaster.on(Parcel, () => {}, { order: 3, id: 'b', durable: true });
    multicaster.on(Parcel, () => server.stored().then((rows) => calls.push(rows.length)), { order: 4 });
    await expect(publish(new Parcel('bad'))).rejects.toThrow('refused');
    await publish(new Parcel('good'));
    expect(calls).toEqual([2]);
  });

  it('cost no statement and are not serialised if no durable listener anywhere hears them', async () => {
    const { publish } = await start();
    const unstorable = Object.defineProperty(new Ping(), 'field', {
      enumerable: true,
      get: () => fail('read'),
    });
    const statements = watchStatements();
    const publishing = publish(unstorable);
    expect(statements.all()).toEqual([]);
    expect(publish(new Ping())).toBe(publishing);
    await publishing;
    expect(await server.stored()).toEqual([]);
  });
});
