import { readdirSync, readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { recogniseHandle } from '../../lib/orms/recognise-handle.js';
import type { SqlExecutor } from '../../lib/orms/sql-executor.js';
import { isAborted } from '../../lib/orms/aborted-transaction.js';
import { fail } from '../support/app.js';
import { drizzleOnPostgresJs, libraries, type Library } from '../support/libraries.js';
import { Postgres, query } from '../support/postgres.js';
import { countRoundTrips } from '../support/round-trips.js';

const INSERT = 'INSERT INTO notes VALUES ($1::text) RETURNING body';
const SECRET = 'the secret of the event';

const postgres = new Postgres();
let url: string;
let roundTrips: Awaited<ReturnType<typeof countRoundTrips>>;
beforeAll(async () => {
  url = await (await postgres.create()).database();
  await query(url, `CREATE TABLE notes (body text UNIQUE CHECK (body NOT LIKE '%refused%'))`);
  await query(
    url,
    `CREATE FUNCTION shout(text) RETURNS text AS $$ BEGIN RAISE 'no to %', $1; END $$ LANGUAGE plpgsql`,
  );
  roundTrips = await countRoundTrips(url);
}, 120_000);
beforeEach(() => query(url, 'TRUNCATE notes'));
afterAll(async () => {
  await postgres.destroy();
  await roundTrips.close();
});

const opened: Pick<Library, 'close'>[] = [];
afterEach(() => Promise.all(opened.splice(0).map((library) => library.close())));

async function connect(name: string) {
  const library = await libraries[name](url);
  opened.push(library);
  return library;
}

const executorOf = (handle: unknown) => recogniseHandle(handle) as SqlExecutor;
const saved = async () => (await query(url, 'SELECT body FROM notes ORDER BY 1')).map(({ body }) => body);

async function rows(handle: unknown, text: string, values?: unknown[]) {
  return (await executorOf(handle).executeSql(text, values)).rows;
}

async function transactionId(executor: SqlExecutor): Promise<string> {
  const result = await executor.executeSql('SELECT txid_current()::text AS id');
  return (result.rows[0] as { id: string }).id;
}

/** Two statements share an id only in a transaction. */
async function stateOf(executor: SqlExecutor) {
  try {
    return (await transactionId(executor)) === (await transactionId(executor)) ? 'open' : 'autocommit';
  } catch (error) {
    return (error as Error).message;
  }
}

async function typeOrmQueryRunner(databaseUrl: string): Promise<Library> {
  const library = await libraries.TypeORM(databaseUrl);
  const withRunner = (work) => (manager) => work(manager.queryRunner);
  return {
    ...library,
    open: (work) => library.open(withRunner(work)),
    savepoint: (runner) => (work) => runner.manager.transaction(withRunner(work)),
  };
}

describe.each(
  Object.entries({
    ...libraries,
    'Drizzle on postgres.js': drizzleOnPostgresJs,
    "TypeORM's QueryRunner": typeOrmQueryRunner,
  }),
)('a transaction of %s', (name, load) => {
  let library: Library;
  beforeAll(async () => {
    library = await load(roundTrips.url);
  }, 120_000);
  afterAll(() => library.close());

  it('commits and rolls back what the executor writes, savepoints included', async () => {
    await library.open(async (tx) => {
      await rows(tx, INSERT, ['committed']);
      await library.savepoint(tx)((inner) => rows(inner, INSERT, ['released']));
      const undone = library.savepoint(tx)((inner) => rows(inner, INSERT, ['x']).then(() => fail('inner')));
      await expect(undone).rejects.toThrow('inner');
      expect(await saved()).toEqual([]);
    });
    const rolledBack = library.open((tx) => rows(tx, INSERT, ['rolled back']).then(() => fail('work')));
    await expect(rolledBack).rejects.toThrow('work');
    expect(await saved()).toEqual(['committed', 'released']);
  });

  it('passes any text, and null, unchanged', async () => {
    const values = [
      ...['', ' ', 'null', 'NULL', 'true', '007', '1e3', '2026-01-02T03:04:05.678Z', '\\x00', '{a,b}'],
      ...[`'"; --`, '? ?? \\? :name $1 $$ $&', 'a\r\n\tb\\', 'żółć 😀 \u2028', '[1]', '"quoted"'],
      '{"prisma__type":"date","prisma__value":"2026-01-02"}',
      'long '.repeat(200_000),
      null,
    ];
    const columns = values.map((_, index) => `$${index + 1}::text AS c${index}`);
    const [row] = await library.open((tx) => rows(tx, `SELECT ${columns.join()}`, values));
    expect(Object.values(row)).toEqual(values);
  });

  it('returns the rows of each kind of statement', async () => {
    await library.open(async (tx) => {
      const fromJson = `WITH added AS (INSERT INTO notes SELECT jsonb_array_elements_text($1::text::jsonb)
        RETURNING body) SELECT body FROM added ORDER BY 1`;
      expect(await rows(tx, fromJson, ['["a","b"]'])).toEqual([{ body: 'a' }, { body: 'b' }]);
      expect(await rows(tx, INSERT, ['c'])).toEqual([{ body: 'c' }]);
      const update = 'UPDATE notes SET body = $1::text WHERE body = $2::text RETURNING body';
      expect(await rows(tx, update, ['d', 'c'])).toEqual([{ body: 'd' }]);
      expect(await rows(tx, `DELETE FROM notes WHERE body = 'd' RETURNING body`)).toEqual([{ body: 'd' }]);
      expect(await rows(tx, 'SELECT body FROM notes WHERE false')).toEqual([]);
    });
  });

  it('takes one round trip for a statement, the first time too', async () => {
    await library.open(async (tx) => {
      const text = 'SELECT $1::text AS first, $2::text AS second';
      expect(await roundTrips.during(() => rows(tx, text, ['a', null]))).toBe(1);
      expect(await roundTrips.during(() => rows(tx, `SELECT 'a' AS first`))).toBe(1);
    });
  });

  it.each([
    ['23514', INSERT, `refused ${SECRET}`, /violates check constraint "notes_body_check"/],
    ['23505', 'INSERT INTO notes SELECT $1::text FROM generate_series(1, 2)', SECRET, /duplicate key/],
    ['22P02', 'SELECT $1::text::jsonb::text AS a', `{"a": ${SECRET}`, /invalid input syntax for type json/],
    ['22P02', `SELECT ($1::text::jsonb ->> 'a')::int::text AS a`, `{"a":"${SECRET}"}`, /type integer/],
    ['42P01', 'INSERT INTO missing VALUES ($1::text)', SECRET, /^relation "missing" does not exist$/],
    ['P0001', 'SELECT shout($1::text) AS a', SECRET, /^no to …$/],
  ])('rejects with the code %s and without the parameter: %s', async (code, text, value, message) => {
    const error = await library.open((tx) => rows(tx, text, [value])).catch((thrown) => thrown);
    expect(error).toMatchObject({ code, message: expect.stringMatching(message) });
    expect(inspect(error, { showHidden: true, depth: 10 })).not.toContain('secret');
  });

  it('rejects a write that follows a failing one at once', async () => {
    const work = async (tx) => {
      const writes = ['refused', 'next'].map((body) => rows(tx, INSERT, [body]).catch(({ code }) => code));
      fail(`codes: ${(await Promise.all(writes)).join()}`);
    };
    await expect(library.open(work)).rejects.toThrow('codes: 23514,25P02');
  });

  it('keeps to its transaction when it is used from inside another', async () => {
    await library.open(async (outer) => {
      const executor = executorOf(outer);
      const id = await transactionId(executor);
      await library.open(async (inner) => {
        expect(await transactionId(executor)).toBe(id);
        expect(await transactionId(executorOf(outer))).toBe(id);
        expect(await transactionId(executorOf(inner))).not.toBe(id);
      });
    });
  });

  it('does not look open after its end, even when its connection serves the next one', async () => {
    const ended = /^autocommit$|has ended|already (closed|committed)/;
    const { handle, executor } = await library.open(async (tx) => {
      expect(await stateOf(executorOf(tx))).toBe('open');
      return { handle: tx, executor: executorOf(tx) };
    });
    expect(await stateOf(executor)).toMatch(ended);
    expect(await stateOf(executorOf(handle))).toMatch(ended);
    await library.open(async () => expect(await stateOf(executor)).toMatch(ended));
  });

  it('is not mistaken for the pool or the root client', async () => {
    for (const root of [library.source, library.source.manager ?? library.source]) {
      expect(await stateOf(executorOf(root))).toMatch(/^autocommit$|is in none/);
    }
  });

  it.each(['awaited', 'not awaited'])('shows a swallowed SQL error that was %s', async (how) => {
    const work = async (tx) => {
      expect(await isAborted(tx)).toBe(false);
      const swallowed = library.sql(tx, 'SELECT 1/0').catch(() => {});
      if (how === 'awaited') await swallowed;
      const aborted = await isAborted(tx);
      await swallowed;
      fail(`${name} aborted: ${aborted}`);
    };
    await expect(library.open(work)).rejects.toThrow('aborted: true');
  });
});

describe("pg's transaction status", () => {
  it('saves the statement while the client is idle', async () => {
    const { open } = await connect('pg');
    await open(async (client) => {
      const queries = jest.spyOn(client, 'query');
      expect(await isAborted(client)).toBe(false);
      const drained = new Promise((resolve) => client.once('drain', resolve));
      await client.query('SELECT 1/0').catch(() => {});
      await drained;
      expect(await isAborted(client)).toBe(true);
      expect(queries.mock.calls).toEqual([['SELECT 1/0']]);
    });
  });

  it.each([false, true])('is not trusted while queries wait (pipeline: %s)', async (pipeline) => {
    const client = new pg.Client({ connectionString: url, pipeline });
    await client.connect();
    opened.push({ close: () => client.end() });
    await client.query('BEGIN; SAVEPOINT s');
    const failing = client.query('SELECT 1/0').catch(() => {});
    expect(await isAborted(client)).toBe(true);
    await failing;
    const recovering = client.query('ROLLBACK TO s');
    expect(await isAborted(client)).toBe(false);
    await recovering;
  });
});

describe("a library's own settings", () => {
  const write = (tx) => rows(tx, INSERT, [SECRET]);

  it('do not log the event', async () => {
    const logged: unknown[] = [];
    const log = (...parts) => void logged.push(inspect(parts, { depth: 2 }));
    const typeOrm = await connect('TypeORM');
    typeOrm.source.logger.logQuery = log;
    const knex = await connect('Knex');
    knex.source.on('query', log);
    const sequelize = await connect('Sequelize');
    Object.assign(sequelize.source.options, { logging: log, logQueryParameters: true });
    const { drizzle } = await import('drizzle-orm/node-postgres');
    const db = drizzle((await connect('pg')).source, { logger: { logQuery: log } });
    for (const open of [typeOrm.open, knex.open, sequelize.open, (work) => db.transaction(work)]) {
      logged.length = 0;
      await expect(open((tx) => write(tx).then(() => fail('undo')))).rejects.toThrow('undo');
      expect(logged.join()).toMatch(/rollback/i);
      expect(logged.join()).not.toContain(SECRET);
    }
  });

  it('do not change the rows', async () => {
    const { ParseJSONResultsPlugin } = await import('kysely');
    const kysely = (await connect('Kysely')).source.withPlugin(new ParseJSONResultsPlugin());
    const { default: postgresJs } = await import('postgres');
    const sql = postgresJs(url, { transform: postgresJs.pascal });
    opened.push({ close: () => sql.end() });
    const read = (tx) => rows(tx, 'SELECT $1::text AS body', ['{"a":1}']);
    expect(await kysely.transaction().execute(read)).toEqual([{ body: '{"a":1}' }]);
    expect(await sql.begin(read)).toEqual([{ body: '{"a":1}' }]);
  });

  it('may extend the Prisma client', async () => {
    const prisma = (await connect('Prisma')).source.$extends({ client: { extra: () => 1 } });
    await expect(prisma.$transaction((tx) => write(tx).then(() => fail('undo')))).rejects.toThrow('undo');
    expect(await saved()).toEqual([]);
  });
});

describe('other handles', () => {
  it("MikroORM's global entity manager stands for the transaction in which it was recognised", async () => {
    const { source: em, open } = await connect('MikroORM');
    const outside = executorOf(em);
    await em.transactional(async (fork) => {
      const executor = executorOf(em);
      const id = await transactionId(executorOf(fork));
      await open(async () => expect(await transactionId(executor)).toBe(id));
      expect(await stateOf(outside)).toMatch(/is in none/);
    });
  });

  it('an entity manager whose context is a Kysely transaction, as in MikroORM 7, writes through it', async () => {
    const tx = await (await connect('Kysely')).source.startTransaction().execute();
    const written = await rows({ getTransactionContext: () => tx }, INSERT, ['a']).finally(() =>
      tx.rollback().execute(),
    );
    expect([written, await saved()]).toEqual([[{ body: 'a' }], []]);
  });

  it('a Sequelize savepoint ends with its transaction', async () => {
    const { source, open } = await connect('Sequelize');
    const savepoint = await open((transaction) => source.transaction({ transaction }));
    expect(await stateOf(executorOf(savepoint))).toMatch(/has ended/);
  });

  it("Drizzle's other PostgreSQL drivers are used through execute", async () => {
    const { drizzle } = await import('drizzle-orm/pg-proxy');
    const db = drizzle(async (text, values) => ({ rows: await query(url, text, values) }));
    expect(await rows(db, INSERT, ['a'])).toEqual([{ body: 'a' }]);
    const error: any = await rows(db, INSERT, ['refused secret']).catch((thrown) => thrown);
    expect(error.code).toBe('23514');
    expect(inspect(error, { showHidden: true })).not.toContain('secret');
  });

  it.each([undefined, null, 'handle', 1, {}, Object.create(null), () => {}, { query() {} }, { raw() {} }])(
    '%p is not recognised',
    (handle) => {
      expect(recogniseHandle(handle)).toBeUndefined();
    },
  );
});

// None of these connects: the dialect shows without a server.
describe('another database', () => {
  const handles: Record<string, () => Promise<unknown[]>> = {
    async TypeORM() {
      const { DataSource } = await import('typeorm');
      const source = new DataSource({ type: 'mysql', database: 'shop', driver: { createPool() {} } });
      return [source.manager, source.createQueryRunner()];
    },
    async Drizzle() {
      const { drizzle } = await import('drizzle-orm/sqlite-proxy');
      return [await drizzle(async () => ({ rows: [] })).transaction(async (tx) => tx)];
    },
    async Prisma() {
      const { createPrismaClient } = await import('../support/prisma.js');
      return [createPrismaClient('sqlite', { provider: 'sqlite', adapterName: 'none' })];
    },
    async Knex() {
      const { default: knex } = await import('knex');
      return ['mysql2', 'mssql', 'cockroachdb', 'redshift'].map((client) => knex({ client }));
    },
    async Kysely() {
      const { Kysely, MysqlDialect, SqliteDialect } = await import('kysely');
      return [MysqlDialect, SqliteDialect].map((Dialect) => new Kysely({ dialect: new Dialect({} as any) }));
    },
    async MikroORM() {
      const contexts = [...(await handles.Knex()), ...(await handles.Kysely()), { endSession() {} }];
      return contexts.map((context) => ({ getTransactionContext: () => context }));
    },
    async Sequelize() {
      const { Sequelize, Transaction } = await import('sequelize');
      const transaction = new Transaction(new Sequelize({ dialect: 'mysql', dialectModule: {} }), {});
      return [Object.assign(transaction, { connection: {} })];
    },
  };

  it.each(Object.keys(handles))('shows in the handle of %s', async (name) => {
    const recognised = (await handles[name]()).map((handle) => recogniseHandle(handle));
    expect(new Set(recognised)).toEqual(new Set(['other-database']));
  });
});

it('recognises handles without importing a package', () => {
  const folder = 'lib/orms';
  const sources = readdirSync(folder).map((file) => readFileSync(`${folder}/${file}`, 'utf8'));
  const imported = [...sources.join().matchAll(/(?:from |import ?\(?|require\()'(.*?)'/g)];
  expect(imported.length).toBeGreaterThan(0);
  expect(imported.map(([, path]) => path).filter((path) => !/^(\.|node:)/.test(path))).toEqual([]);
});
