import { AsyncLocalStorage } from 'node:async_hooks';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { calls, fail, gate, Ping, Pong, warnings } from '../support/app.js';
import { bootDurable, listener, Parcel } from '../support/durable.js';
import { libraries, type Library } from '../support/libraries.js';
import { disableAsyncHooksAfterAll } from '../support/async-hooks.js';
import { callsOf, committed, listening, rolledBack } from '../support/phases.js';
import { Postgres, query } from '../support/postgres.js';

disableAsyncHooksAfterAll();

const postgres = new Postgres();
let url: string;
beforeAll(async () => {
  url = await (await postgres.create()).database();
  await query(url, 'CREATE TABLE rows (id int PRIMARY KEY)');
}, 120_000);
beforeEach(() => query(url, 'TRUNCATE rows'));
afterEach(() => void jest.restoreAllMocks());

const saved = async () => (await query(url, 'SELECT id FROM rows ORDER BY id')).map(({ id }) => id);

type Open = (source, work) => any;

const serializable: Record<string, Open> = {
  'postgres.js': (sql, work) => sql.begin('isolation level serializable', work),
  TypeORM: (source, work) => source.transaction('SERIALIZABLE', work),
  Drizzle: (db, work) => db.transaction(work, { isolationLevel: 'serializable' }),
  Prisma: (prisma, work) =>
    prisma.$transaction(work, { isolationLevel: 'Serializable', maxWait: 60_000, timeout: 60_000 }),
  Knex: (knex, work) => knex.transaction(work, { isolationLevel: 'serializable' }),
  Kysely: (db, work) =>
    db.transaction().setIsolationLevel('serializable').setAccessMode('read write').execute(work),
  MikroORM: (em, work) => em.transactional(work, { isolationLevel: 'serializable' }),
  Sequelize: (sequelize, work) => sequelize.transaction({ isolationLevel: 'SERIALIZABLE' }, work),
};

const handedOut: Record<string, Record<string, Open>> = {
  TypeORM: {
    'its manager': (source, work) => source.manager.transaction(work),
    'a new manager': (source, work) => source.createEntityManager().transaction(work),
    "a query runner's manager": (source, work) => {
      const runner = source.createQueryRunner();
      return runner.manager.transaction(work).finally(() => runner.release());
    },
  },
  Prisma: {
    'an extension of an extension': (prisma, work) => prisma.$extends({}).$extends({}).$transaction(work),
  },
  Knex: { withUserParams: (knex, work) => knex.withUserParams({}).transaction(work) },
  Kysely: {
    withSchema: (db, work) => db.withSchema('public').withoutPlugins().transaction().execute(work),
    'a connection': (db, work) => db.connection().execute((one) => one.transaction().execute(work)),
  },
  MikroORM: { 'a fork of a fork': (em, work) => em.fork().fork().transactional(work) },
};

const opened: Record<string, Library> = {};
const connect = async (name: string) => (opened[name] ??= await libraries[name](url));
afterAll(async () => {
  for (const library of Object.values(opened)) await library.close();
  await postgres.destroy();
});

async function following(name: string) {
  const library = await connect(name);
  const parts = await listening({ providers: [{ provide: 'db', useFactory: () => library.source }] });
  const place = async (handle, id: number) => {
    await library.sql(handle, `INSERT INTO rows VALUES (${id})`);
    await parts.publish(new Ping(id));
  };
  return { ...parts, ...library, place };
}

/** Commits 1 and rolls back 2. */
async function expectFollowed(open, place) {
  await open((tx) => place(tx, 1));
  await expect(open((tx) => place(tx, 2).then(() => fail('work')))).rejects.toThrow('work');
  expect([calls, await saved()]).toEqual([[...committed(1), ...rolledBack(2)], [1]]);
}

describe.each(Object.keys(serializable))('a followed client of %s', (name) => {
  beforeAll(() => connect(name));

  it('passes on the options of the call', async () => {
    const { source, sql, publish } = await following(name);
    const level = await serializable[name](source, async (tx) => {
      await publish(new Ping(1));
      return sql(tx, `SELECT current_setting('transaction_isolation') AS level`);
    });
    expect([calls, level.rows?.[0] ?? level[0]]).toEqual([committed(1), { level: 'serializable' }]);
  });

  for (const [what, open] of Object.entries(handedOut[name] ?? {})) {
    it(`covers ${what}`, async () => {
      const { source, place } = await following(name);
      await expectFollowed((work) => open(source, work), place);
    });
  }

  it('sends no statement of ours for a phase, but one probe where no driver shows the outcome', async () => {
    const { open, sql } = await connect(name);
    const statementsOf = async (work) => {
      const sent: string[] = [];
      const spy = jest.spyOn(pg.Client.prototype, 'query');
      const { options } = opened[name].source;
      if (name === 'postgres.js') options.debug = (_connection, text) => sent.push(text);
      await open((tx) => sql(tx, 'SELECT 2').then(work));
      if (name === 'postgres.js') options.debug = false;
      sent.push(...spy.mock.calls.map(([first]: any[]) => first.text ?? first));
      spy.mockRestore();
      // A library's own check of its connection, which comes at any time.
      return sent.filter((text) => text !== 'SELECT 1');
    };
    await statementsOf(() => {});
    const unfollowed = await statementsOf(() => {});
    expect(unfollowed).toContain('SELECT 2');
    const { publish } = await following(name);
    expect(await statementsOf(() => {})).toEqual(unfollowed);
    expect(await statementsOf(() => publish(new Ping()))).toEqual(
      name === 'postgres.js' ? unfollowed.toSpliced(-1, 0, '/*NO LOAD BALANCE*/ SELECT 1') : unfollowed,
    );
  });

  it('stores a durable event only if the transaction commits', async () => {
    const { source, open } = await connect(name);
    const { publish, drained } = await bootDurable(
      { connectionString: url },
      { options: { follow: [source] }, providers: [listener('a')] },
    );
    await expect(open(() => publish(new Parcel('rolled back')).then(() => fail('work')))).rejects.toThrow(
      'work',
    );
    await open(() => publish(new Parcel('committed')));
    await drained();
    expect([calls, warnings]).toEqual([['committed'], []]);
  });

  it('serves two apps, and is as it was when both have closed', async () => {
    const { source, open } = await connect(name);
    const state = () =>
      [source, source.manager ?? source.session ?? source.client ?? {}, pg.Client.prototype].flatMap(
        (object) =>
          [
            'query',
            'transaction',
            '_transactionWithCallback',
            'transactional',
            'begin',
            'fork',
            'createEntityManager',
          ].flatMap((key) => [object[key], Object.hasOwn(object, key), Object.getPrototypeOf(object)[key]]),
      );
    const before = state();
    const [first, second] = [await following(name), await following(name)];
    first.transactions.follow(source);
    await open(() => first.publish(new Ping(1)).then(() => second.publish(new Ping(2))));
    await first.app.close();
    await open(() => second.publish(new Ping(3)));
    expect([1, 2, 3].map(callsOf)).toEqual([1, 2, 3].map(committed));
    expect(state()).not.toEqual(before);
    await second.app.close();
    expect(state()).toEqual(before);
  });
});

describe('TypeORM', () => {
  it('runs BEFORE_COMMIT in the async context that the opener of run() sets', async () => {
    const { source, transactions, publish, multicaster } = await following('TypeORM');
    const storage = new AsyncLocalStorage();
    multicaster.on(Pong, () => void calls.push(storage.getStore()), { phase: 'BEFORE_COMMIT' });
    await transactions.run(
      (work) => source.transaction((manager) => storage.run('set', work, manager)),
      () => publish(new Pong()),
    );
    expect(calls).toEqual(['set']);
  });
});

describe('Prisma', () => {
  it('covers the first client and all its extensions, whichever is named and whenever they were made', async () => {
    const { source, sql } = await connect('Prisma');
    const extended = source.$extends({});
    const others = [source, extended.$extends({}), source.$extends({ client: { extra: () => 1 } })];
    for (const followed of [source, extended]) {
      const { app, publish } = await listening({ options: { follow: [followed] } });
      for (const client of [extended, extended.$extends({}), ...others]) {
        await client.$transaction((tx) => sql(tx, 'SELECT 1').then(() => publish(new Ping(1))));
        expect(calls.splice(0)).toEqual(committed(1));
      }
      await app.close();
    }
  });

  it('keeps the results of the array form', async () => {
    const { source } = await following('Prisma');
    expect(await source.$transaction([source.$queryRawUnsafe('SELECT 1 AS one')])).toEqual([[{ one: 1 }]]);
  });
});

describe('Drizzle', () => {
  it('follows the primary of withReplicas', async () => {
    const { withReplicas } = await import('drizzle-orm/pg-core');
    const { source } = await connect('Drizzle');
    const db: any = withReplicas(source, [source]);
    const { publish } = await listening({ options: { follow: [db] } });
    await db.transaction(() => publish(new Ping(1)));
    expect(calls).toEqual(committed(1));
  });

  it('counts once if its postgres.js client is followed too', async () => {
    const { drizzle } = await import('drizzle-orm/postgres-js');
    const { source, close } = await libraries['postgres.js'](url);
    const db = drizzle(source);
    const { publish } = await listening({ options: { follow: [db, source] } });
    await db.transaction(async (tx) => {
      await tx.transaction(() => publish(new Ping(1)));
      await tx.transaction(() => publish(new Ping(2)).then(() => fail('inner'))).catch(() => {});
    });
    await close();
    expect(calls).toEqual([...rolledBack(2), ...committed(1)]);
  });
});

describe('Knex', () => {
  it('waits for commit() or rollback() from a callback that returns no promise', async () => {
    const { source, place } = await following('Knex');
    const open = (work) => source.transaction((trx) => void work(trx).then(trx.commit).catch(trx.rollback));
    await expectFollowed(async (work) => open(work), place);
  });

  it('sees a commit and a rollback by hand in a callback that then succeeds', async () => {
    const { source, place } = await following('Knex');
    expect(await source.transaction((trx) => place(trx, 1).then(() => trx.commit('result')))).toBe('result');
    await source.transaction((trx) => place(trx, 2).then(() => trx.rollback()));
    expect([calls, await saved()]).toEqual([[...committed(1), ...rolledBack(2)], [1]]);
  });

  it('keeps the methods of what the call returns, and the call without a callback', async () => {
    const { source, publish } = await following('Knex');
    const work = (trx) => publish(new Ping(1)).then(() => trx.raw('SHOW transaction_isolation'));
    const { rows } = await source.transaction(work).setIsolationLevel('serializable');
    expect([calls, rows]).toEqual([committed(1), [{ transaction_isolation: 'serializable' }]]);
    const trx = await source.transaction();
    await trx.raw('INSERT INTO rows VALUES (1)');
    await trx.commit();
    expect(await saved()).toEqual([1]);
  });
});

describe('postgres.js', () => {
  it('awaits an array of statements, and keeps signal()', async () => {
    const { source } = await following('postgres.js');
    const beginning = source.begin((sql) => [sql`SELECT 1 AS one`]).signal(new AbortController().signal);
    expect((await beginning)[0][0]).toEqual({ one: 1 });
  });

  it('sees a rollback by hand, and a nested begin as a savepoint', async () => {
    const { source, place } = await following('postgres.js');
    await source.begin((sql) => sql.begin((inner) => place(inner, 1)).then(() => sql.rollback()));
    expect([calls, await saved()]).toEqual([rolledBack(1), []]);
  });
});

describe('MikroORM', () => {
  it('takes the injected entity manager of an async listener out of the transaction', async () => {
    const { source: em, multicaster, publish } = await following('MikroORM');
    const insert = async ({ value }: Pong) => {
      calls.push(em.isInTransaction());
      await em.execute(`INSERT INTO rows VALUES (${value})`);
      await em.transactional(() => em.execute(`INSERT INTO rows VALUES (${value + 1})`));
    };
    multicaster.on(Pong, insert, { async: true });
    const work = async () => {
      await em.transactional(() => publish(new Pong(1)));
      await multicaster.whenIdle();
      await em.execute('INSERT INTO rows VALUES (9)');
      fail('work');
    };
    await expect(em.transactional(work)).rejects.toThrow('work');
    expect([calls, await saved()]).toEqual([[false], [1, 2]]);
  });

  it('follows each propagation', async () => {
    const { source: em, publish } = await following('MikroORM');
    const modes = ['nested', 'required', 'mandatory', 'supports', 'requires_new', 'not_supported'];
    const work = async () => {
      for (const [id, propagation] of modes.entries())
        await em.transactional(() => publish(new Ping(id)), { propagation });
      fail('outer');
    };
    await expect(em.transactional(work)).rejects.toThrow('outer');
    await em.transactional(() => publish(new Ping(6)), { propagation: 'never' });
    expect([0, 1, 2, 3, 4, 5, 6].map(callsOf)).toEqual([
      ...[0, 1, 2, 3].map(rolledBack),
      committed(4),
      [],
      [],
    ]);
  });

  it('counts what is published during the last flush, and flushes what BEFORE_COMMIT persists', async () => {
    const { EntitySchema, MikroORM } = await import('@mikro-orm/postgresql');
    const Row: any = new EntitySchema<any>({
      name: 'Row',
      tableName: 'rows',
      properties: { id: { type: 'number', primary: true, autoincrement: false } },
    });
    const afterCreate = ({ entity }) => (entity.id === 1 ? publish(new Ping(1)) : undefined);
    const orm = await MikroORM.init({ clientUrl: url, entities: [Row], subscribers: [{ afterCreate }] });
    const { publish, multicaster } = await listening({ options: { follow: [orm] } });
    multicaster.on(Ping, () => void orm.em.create(Row, { id: 2 }), { phase: 'BEFORE_COMMIT' });
    await orm.em.transactional((em) => void em.create(Row, { id: 1 }));
    await orm.close();
    expect([calls, await saved()]).toEqual([committed(1), [1, 2]]);
  });
});

it("takes an async listener out of Sequelize's CLS transaction", async () => {
  const { createNamespace, destroyNamespace } = await import('cls-hooked');
  const { source, multicaster, publish } = await following('Sequelize');
  source.constructor.useCLS(createNamespace('sequelize'));
  try {
    const written = gate<unknown>();
    multicaster.on(Pong, () => written.open(source.query('INSERT INTO rows VALUES (1)')), { async: true });
    const work = async () => {
      await publish(new Pong());
      await written.passed;
      await source.query('INSERT INTO rows VALUES (2)');
      fail('work');
    };
    await expect(source.transaction(work)).rejects.toThrow('work');
    expect(await saved()).toEqual([1]);
  } finally {
    delete source.constructor._cls;
    destroyNamespace('sequelize');
  }
});

it("has the event of TypeORM's after-start hook in a callback's transaction", async () => {
  const { source, publish } = await following('TypeORM');
  source.subscribers.push({ afterTransactionStart: () => publish(new Ping(1)) });
  await expect(source.transaction(() => fail('work'))).rejects.toThrow('work');
  source.subscribers.pop();
  expect(calls).toEqual(rolledBack(1));
});

it('counts the transaction of an opener once, though the opener has had another since', async () => {
  const { source, transactions, place } = await following('TypeORM');
  const open = (work) =>
    source.transaction((manager) => source.transaction(async () => {}).then(() => work(manager)));
  await expectFollowed((work) => transactions.run(open, work), place);
});
