import pg from 'pg';

/** One way to use each database library. */
export interface Library {
  /** The pool or root client, which is in no transaction. */
  source: any;
  open: (work) => Promise<any>;
  savepoint: (handle) => (work) => Promise<any>;
  /** The library has no call for it. */
  makesSavepointsByHand?: boolean;
  sql: (handle, text: string) => Promise<unknown>;
  close: () => Promise<unknown>;
}

function poolFor(connectionString: string) {
  return new pg.Pool({ connectionString }).on('error', () => {});
}

export async function bracket(client, work, begin: string, commit: string, rollback: string) {
  await client.query(begin);
  try {
    const result = await work(client);
    await client.query(commit);
    return result;
  } catch (error) {
    await client.query(rollback);
    throw error;
  }
}

let savepoints = 0;

// One that has been rolled back to is still there, and would hide an outer one of its name.
export function inSavepoint(client, work) {
  const name = `s${++savepoints}`;
  return bracket(client, work, `SAVEPOINT ${name}`, `RELEASE SAVEPOINT ${name}`, `ROLLBACK TO ${name}`);
}

/** For a library that makes no savepoints in a callback of its own. */
function savepointsBy(sql: Library['sql']): Library['savepoint'] {
  return (tx) => (work) => {
    const client = { query: (text: string) => sql(tx, text) };
    return inSavepoint(client, () => work(tx));
  };
}

export function drizzleLibrary(source): Library {
  return {
    source,
    open: (work) => source.transaction(work),
    savepoint: (tx) => (work) => tx.transaction(work),
    sql: async (tx, text) => tx.execute(text),
    close: () => source.$client.end(),
  };
}

export async function drizzleOnPostgresJs(url: string): Promise<Library> {
  const { drizzle } = await import('drizzle-orm/postgres-js');
  const { source } = await libraries['postgres.js'](url);
  return drizzleLibrary(drizzle(source));
}

export async function prismaLibrary(provider: 'postgresql' | 'mysql', adapter: object): Promise<Library> {
  const { createPrismaClient } = await import('./prisma.js');
  const source = createPrismaClient(provider, adapter);
  const nests = !source._clientVersion.startsWith('6.');
  const sql = async (tx, text) => tx.$queryRawUnsafe(text);
  return {
    source,
    // The defaults of 2 and 5 seconds are too short for hundreds of transactions on a busy machine.
    open: (work) => source.$transaction(work, { maxWait: 60_000, timeout: 60_000 }),
    savepoint: nests ? (tx) => (work) => tx.$transaction(work) : savepointsBy(sql),
    makesSavepointsByHand: !nests,
    sql,
    close: () => source.$disconnect(),
  };
}

export async function knexLibrary(config: object): Promise<Library> {
  const { default: knex } = await import('knex');
  const source = knex(config);
  return {
    source,
    open: (work) => source.transaction(work),
    savepoint: (tx) => (work) => tx.transaction(work),
    sql: async (tx, text) => tx.raw(text),
    close: () => source.destroy(),
  };
}

export async function kyselyLibrary(dialectOf: (kysely) => any): Promise<Library> {
  const kysely = await import('kysely');
  const source = new kysely.Kysely({ dialect: dialectOf(kysely) });
  const sql = (tx, text) => tx.executeQuery(kysely.CompiledQuery.raw(text));
  return {
    source,
    open: (work) => source.transaction().execute(work),
    savepoint: savepointsBy(sql),
    makesSavepointsByHand: true,
    sql,
    close: () => source.destroy(),
  };
}

export async function sequelizeLibrary(url: string, dialectModule: object): Promise<Library> {
  const { QueryTypes, Sequelize } = await import('sequelize');
  const source = new Sequelize(url, { dialectModule, logging: false });
  const typeOf = (text: string) => (/^(SELECT|SHOW)/.test(text) ? QueryTypes.SELECT : QueryTypes.RAW);
  return {
    source,
    open: (work) => source.transaction(work),
    savepoint: (transaction) => (work) => source.transaction({ transaction }, work),
    sql: (transaction, text) => source.query(text, { transaction, type: typeOf(text) }),
    close: () => source.close(),
  };
}

/** Each library is loaded when it is first asked for, since loading all takes seconds. */
export const libraries: Record<string, (url: string) => Promise<Library>> = {
  async pg(url) {
    const source = poolFor(url);
    return {
      source,
      async open(work) {
        const client = await source.connect();
        return bracket(client, work, 'BEGIN', 'COMMIT', 'ROLLBACK').finally(() => client.release());
      },
      savepoint: (client) => (work) => inSavepoint(client, work),
      sql: (client, text) => client.query(text),
      close: () => source.end(),
    };
  },
  async 'postgres.js'(url) {
    const { default: postgres } = await import('postgres');
    const source = postgres(url, { onnotice: () => {} });
    return {
      source,
      open: (work) => source.begin(work),
      savepoint: (sql) => (work) => sql.savepoint(work),
      sql: async (sql, text) => sql.unsafe(text),
      close: () => source.end(),
    };
  },
  async TypeORM(url) {
    const { DataSource } = await import('typeorm');
    const source = await new DataSource({ type: 'postgres', url, driver: pg }).initialize();
    return {
      source,
      open: (work) => source.transaction(work),
      savepoint: (manager) => (work) => manager.transaction(work),
      sql: (manager, text) => manager.query(text),
      close: () => source.destroy(),
    };
  },
  async Drizzle(url) {
    const { drizzle } = await import('drizzle-orm/node-postgres');
    return drizzleLibrary(drizzle(poolFor(url)));
  },
  async Prisma(url) {
    const { PrismaPg } = await import('@prisma/adapter-pg');
    const pool = poolFor(url);
    const borrowed = new Set<pg.PoolClient>();
    pool.on('acquire', (client) => borrowed.add(client));
    pool.on('release', (_error, client) => borrowed.delete(client));
    const library = await prismaLibrary('postgresql', new PrismaPg(pool));
    return {
      ...library,
      async close() {
        await library.close();
        // Prisma 6.19 never gives back a client whose COMMIT failed, and the pool would wait for it.
        for (const client of borrowed) client.release();
        await pool.end();
      },
    };
  },
  Knex: (connection) => knexLibrary({ client: 'pg', connection }),
  Kysely: (url) => kyselyLibrary(({ PostgresDialect }) => new PostgresDialect({ pool: poolFor(url) })),
  async MikroORM(clientUrl) {
    const { MikroORM } = await import('@mikro-orm/postgresql');
    const orm = await MikroORM.init({ clientUrl, entities: [], discovery: { warnWhenNoEntities: false } });
    return {
      source: orm.em,
      // Without the fork, a call inside another transaction would make a savepoint.
      open: (work) => orm.em.fork().transactional(work),
      savepoint: (em) => (work) => em.transactional(work),
      sql: (em, text) => em.execute(text),
      close: () => orm.close(),
    };
  },
  Sequelize: (url) => sequelizeLibrary(url, pg),
};
