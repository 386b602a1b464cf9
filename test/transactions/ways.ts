import { promisify } from 'node:util';
import pg from 'pg';
import { drizzleOnPostgresJs, inSavepoint, libraries, type Library } from '../support/libraries.js';

export const ITEMS = 'CREATE TABLE items (id text, clash text UNIQUE DEFERRABLE INITIALLY DEFERRED)';

type Work = (handle: any) => Promise<unknown>;
type Code = () => unknown;

/** One way to open a transaction or a savepoint. It commits if the work succeeds, and rolls back if not. */
export interface Way {
  run: (work: Work, outer?: any) => Promise<any>;
  /** The library has no callback here. */
  byHand?: boolean;
  /** The library does not know of it, so only a driver can see it. */
  bySql?: boolean;
}

/** A real client, and all the ways in which an app uses it. */
export interface Client extends Pick<Library, 'source' | 'sql' | 'close'> {
  transactions: Record<string, Way>;
  /** By the kind of transaction, if not every one takes every savepoint. */
  savepointsIn(transaction: string): Way[];
  /** The rows that have committed, if they are not in the store's database. */
  items?(): Promise<{ id: string }[]>;
  /** Inserts a row so that the library calls `code` on the way. */
  insertWithHook?(handle: any, id: string, code: Code): Promise<unknown>;
  /** Has the library call `code` once, after the transaction has committed. */
  afterCommit?(handle: any, code: Code): void;
  /** Has the library call `code` once, just before it commits. */
  beforeCommit?(handle: any, code: Code): void;
  /** Has the library call `code` for each row, while the rows come in. */
  stream?: Record<string, (handle: any, text: string, code: (row: any) => Promise<void>) => Promise<unknown>>;
}

export function byHand<Handle>(
  begin: (outer: any) => PromiseLike<Handle>,
  commit: (handle: Handle) => unknown,
  rollback: (handle: Handle) => unknown,
  release?: (handle: Handle) => unknown,
): Way {
  async function run(work: Work, outer: unknown) {
    const handle = await begin(outer);
    try {
      const result = await work(handle);
      await commit(handle);
      return result;
    } catch (error) {
      try {
        await rollback(handle);
      } catch {
        // Some libraries refuse a rollback after a commit has been tried.
      }
      throw error;
    } finally {
      await release?.(handle);
    }
  }
  return { run, byHand: true };
}

export const savepointOf = (library: Library): Way => ({
  run: (work, outer) => library.savepoint(outer)(work),
  bySql: library.makesSavepointsByHand,
});

export const withCallback = (library: Library): Client => ({
  ...library,
  transactions: { 'a callback': { run: library.open } },
  savepointsIn: () => [savepointOf(library)],
});

/** Code that waits for a hook, by what the hook is given. */
class Hooks {
  private readonly waiting = new Map<unknown, Code>();
  readonly add = (key: unknown, code: Code) => void this.waiting.set(key, code);
  readonly call = async (key: unknown) => {
    const code = this.waiting.get(key);
    this.waiting.delete(key);
    await code?.();
  };
}

async function eachRow(stream: AsyncIterable<unknown>, code: (row: any) => Promise<void>) {
  for await (const row of stream) await code(row);
}

async function onData(stream, code: (row: any) => Promise<void>) {
  const publishes: Promise<void>[] = [];
  stream.on('data', (row) => publishes.push(code(row)));
  await new Promise((resolve, reject) => stream.on('end', resolve).on('error', reject));
  await Promise.all(publishes);
}

export async function typeOrm(options: object): Promise<Client> {
  const { DataSource, EntitySchema } = await import('typeorm');
  const Row = new EntitySchema<any>({ name: 'items', columns: { id: { type: 'text', primary: true } } });
  const source = await new DataSource({ entities: [Row], ...options } as any).initialize();
  const [inserted, before, after] = [new Hooks(), new Hooks(), new Hooks()];
  source.subscribers.push({
    afterInsert: ({ entity }) => inserted.call(entity.id),
    beforeTransactionCommit: ({ queryRunner }) => before.call(queryRunner),
    afterTransactionCommit: ({ queryRunner }) => after.call(queryRunner),
  });
  const runnerOf = (handle) => handle.queryRunner ?? handle;
  const started = (runner) => runner.startTransaction().then(() => runner);
  const commit = (runner) => runner.commitTransaction();
  const rollback = (runner) => runner.rollbackTransaction();
  return {
    source,
    sql: (handle, text) => handle.query(text),
    close: () => source.destroy(),
    transactions: {
      'a callback': { run: (work) => source.transaction(work) },
      'a QueryRunner': byHand(
        () => started(source.createQueryRunner()),
        commit,
        rollback,
        (runner) => runner.release(),
      ),
    },
    savepointsIn: () => [
      { run: (work, outer) => runnerOf(outer).manager.transaction(work) },
      { run: (work, outer) => inSavepoint(outer, work), bySql: true },
      byHand((outer) => started(runnerOf(outer)), commit, rollback),
    ],
    insertWithHook(handle, id, code) {
      inserted.add(id, code);
      return (handle.manager ?? handle).save(Row, { id });
    },
    beforeCommit: (handle, code) => before.add(runnerOf(handle), code),
    afterCommit: (handle, code) => after.add(runnerOf(handle), code),
    stream: {
      'a stream': async (handle, text, code) => eachRow(await runnerOf(handle).stream(text), code),
      "a stream's data events": async (handle, text, code) =>
        onData(await runnerOf(handle).stream(text), code),
    },
  };
}

// Knex's `commit` resolves even if the COMMIT fails.
const commitKnex = (trx) => trx.commit().then(() => trx.executionPromise);
const knexByHand = (begin) => byHand<any>(begin, commitKnex, (trx) => trx.rollback());

export function knexClient(library: Library): Client {
  const { source } = library;
  const ending = (work) => (trx) => void work(trx).then(trx.commit).catch(trx.rollback);
  return {
    ...library,
    transactions: {
      'a callback': { run: library.open },
      'a callback that commits': { run: async (work) => source.transaction(ending(work)) },
      'no callback': knexByHand(() => source.transaction()),
      'a provider': knexByHand(() => source.transactionProvider()()),
    },
    savepointsIn: () => [
      savepointOf(library),
      knexByHand((outer) => outer.transaction()),
      {
        run: (work, outer) => inSavepoint({ query: (text) => outer.raw(text) }, () => work(outer)),
        bySql: true,
      },
    ],
    stream: {
      'a stream': (trx, text, code) => eachRow(trx.raw(text).stream(), code),
      "a stream's data events": (trx, text, code) => onData(trx.raw(text).stream(), code),
    },
  };
}

export async function objectionClient(library: Library): Promise<Client> {
  const { Model } = await import('objection');
  class Row extends Model {
    static override tableName = 'items';
  }
  Row.knex(library.source);
  return {
    ...library,
    transactions: {
      'a callback': { run: (work) => Row.transaction(work) },
      startTransaction: knexByHand(() => Row.startTransaction()),
    },
    savepointsIn: () => [
      { run: (work, outer) => Row.transaction(outer, work) },
      knexByHand((outer) => Row.startTransaction(outer)),
    ],
  };
}

export function kyselyClient(library: Library): Client {
  const names = new WeakMap<object, string>();
  let count = 0;
  const named = byHand<any>(
    async (outer) => {
      const name = `s${++count}`;
      const savepoint = await outer.savepoint(name).execute();
      names.set(savepoint, name);
      return savepoint;
    },
    (savepoint) => savepoint.releaseSavepoint(names.get(savepoint)).execute(),
    (savepoint) => savepoint.rollbackToSavepoint(names.get(savepoint)).execute(),
  );
  return {
    ...library,
    transactions: {
      'a callback': { run: library.open },
      startTransaction: byHand<any>(
        () => library.source.startTransaction().setIsolationLevel('read committed').execute(),
        (trx) => trx.commit().execute(),
        (trx) => trx.rollback().execute(),
      ),
    },
    savepointsIn: (transaction) => [transaction === 'a callback' ? savepointOf(library) : named],
  };
}

export async function mikroOrmClient({ EntitySchema, MikroORM }: any, clientUrl: string): Promise<Client> {
  const properties = { id: { type: 'string', primary: true } };
  const Row: any = new EntitySchema({ name: 'Row', tableName: 'items', properties });
  const [inserted, before, after] = [new Hooks(), new Hooks(), new Hooks()];
  const subscriber = {
    afterCreate: ({ entity }) => inserted.call(entity.id),
    beforeTransactionCommit: ({ em }) => before.call(em),
    afterTransactionCommit: ({ em }) => after.call(em),
  };
  const orm = await MikroORM.init({ clientUrl, entities: [Row], subscribers: [subscriber] });
  const begin = byHand<any>(
    async (outer) => {
      const em = orm.em.fork({ disableContextResolution: true });
      await em.begin({ ctx: outer?.getTransactionContext() });
      return em;
    },
    (em) => em.commit(),
    (em) => em.rollback(),
  );
  return {
    source: orm.em,
    sql: (em, text) => em.execute(text),
    close: () => orm.close(),
    transactions: {
      'a callback': { run: (work) => orm.em.fork().transactional(work) },
      'begin()': begin,
    },
    savepointsIn: () => [{ run: (work, outer) => outer.transactional(work) }, begin],
    insertWithHook(em, id, code) {
      inserted.add(id, code);
      em.create(Row, { id });
      return em.flush();
    },
    beforeCommit: before.add,
    afterCommit: after.add,
  };
}

export function sequelizeClient(library: Library): Client {
  const { source } = library;
  const Row = source.define(
    'row',
    { id: { type: 'text', primaryKey: true } },
    { tableName: 'items', timestamps: false },
  );
  const inserted = new Hooks();
  Row.afterCreate(({ id }) => inserted.call(id));
  const unmanaged = byHand<any>(
    (transaction) => source.transaction({ transaction }),
    (transaction) => transaction.commit(),
    (transaction) => transaction.rollback(),
  );
  return {
    ...library,
    transactions: { 'a callback': { run: library.open }, 'no callback': unmanaged },
    savepointsIn: () => [savepointOf(library), unmanaged],
    insertWithHook(transaction, id, code) {
      inserted.add(id, code);
      return Row.create({ id }, { transaction });
    },
    afterCommit: (transaction, code) => transaction.afterCommit(code),
  };
}

/** On PostgreSQL. */
export const clients: Record<string, (url: string) => Promise<Client>> = {
  async pg(url) {
    const library = await libraries.pg(url);
    const begin = async () => {
      const client = await library.source.connect();
      await client.query('BEGIN');
      return client;
    };
    const send = (text: string) => (client) => promisify(client.query).call(client, text);
    const helper = byHand<any>(begin, send('COMMIT'), send('ROLLBACK'), (client) => client.release());
    return {
      ...library,
      transactions: { 'a callback': { run: library.open }, 'a helper': helper },
      savepointsIn: () => [savepointOf(library)],
    };
  },
  TypeORM: (url) => typeOrm({ type: 'postgres', url, driver: pg }),
  Prisma: (url) => libraries.Prisma(url).then(withCallback),
  Drizzle: (url) => libraries.Drizzle(url).then(withCallback),
  'Drizzle on postgres.js': (url) => drizzleOnPostgresJs(url).then(withCallback),
  async 'postgres.js'(url) {
    return {
      ...withCallback(await libraries['postgres.js'](url)),
      insertWithHook: (sql, id, code) =>
        sql`INSERT INTO items VALUES (${id}) RETURNING id`.cursor(async () => void (await code())),
      stream: {
        'a cursor': (sql, text, code) => eachRow(sql.unsafe(text).cursor(), ([row]) => code(row)),
        "a cursor's callback": (sql, text, code) => sql.unsafe(text).cursor(([row]) => code(row)),
      },
    };
  },
  Knex: (url) => libraries.Knex(url).then(knexClient),
  Objection: (url) => libraries.Knex(url).then(objectionClient),
  Kysely: (url) => libraries.Kysely(url).then(kyselyClient),
  MikroORM: async (url) => mikroOrmClient(await import('@mikro-orm/postgresql'), url),
  Sequelize: (url) => libraries.Sequelize(url).then(sequelizeClient),
};
