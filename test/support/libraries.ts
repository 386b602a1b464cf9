import { drizzle } from 'drizzle-orm/node-postgres';
import knex from 'knex';
import { CompiledQuery, Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import { DataSource } from 'typeorm';

/** One way to use each database library. */
export interface Library {
  source: any;
  open: (work) => Promise<any>;
  savepoint: (handle) => (work) => Promise<any>;
  sql: (handle, text: string) => Promise<unknown>;
  close: () => Promise<unknown>;
}

function poolFor(connectionString: string) {
  return new pg.Pool({ connectionString }).on('error', () => {});
}

async function bracket(client, work, begin: string, commit: string, rollback: string) {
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

export const libraries: Record<string, (url: string) => Promise<Library>> = {
  async pg(url) {
    const source = poolFor(url);
    return {
      source,
      async open(work) {
        const client = await source.connect();
        return bracket(client, work, 'BEGIN', 'COMMIT', 'ROLLBACK').finally(() => client.release());
      },
      savepoint: (client) => (work) => bracket(client, work, 'SAVEPOINT s', 'RELEASE s', 'ROLLBACK TO s'),
      sql: (client, text) => client.query(text),
      close: () => source.end(),
    };
  },
  async TypeORM(url) {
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
    const source = drizzle(poolFor(url));
    return {
      source,
      open: (work) => source.transaction(work),
      savepoint: (tx) => (work) => tx.transaction(work),
      sql: async (tx, text) => tx.execute(text),
      close: () => source.$client.end(),
    };
  },
  async Knex(connection) {
    const source = knex({ client: 'pg', connection });
    return {
      source,
      open: (work) => source.transaction(work),
      savepoint: (tx) => (work) => tx.transaction(work),
      sql: async (tx, text) => tx.raw(text),
      close: () => source.destroy(),
    };
  },
  async Kysely(url) {
    const source = new Kysely({ dialect: new PostgresDialect({ pool: poolFor(url) }) });
    const sql = (tx, text) => tx.executeQuery(CompiledQuery.raw(text));
    const client = (tx) => ({ query: (text) => sql(tx, text) });
    return {
      source,
      open: (work) => source.transaction().execute(work),
      savepoint: (tx) => (work) =>
        bracket(client(tx), () => work(tx), 'SAVEPOINT s', 'RELEASE s', 'ROLLBACK TO s'),
      sql,
      close: () => source.destroy(),
    };
  },
};
