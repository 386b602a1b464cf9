import { describe, expect, it } from '@jest/globals';
import { NamedEvent } from 'nestjs-context-events';
import { expectErrors, fail } from '../support/app.js';
import { until } from '../support/durable.js';
import { drizzleLibrary, knexLibrary, kyselyLibrary, sequelizeLibrary } from '../support/libraries.js';
import { callbackFace, openSqlite, synchronousFace } from '../support/sqlite.js';
import { holdsInEveryWay } from './every-way.js';
import { useJudge } from './judge.js';
import {
  type Client,
  knexClient,
  kyselyClient,
  objectionClient,
  sequelizeClient,
  typeOrm,
  withCallback,
} from './ways.js';

const judge = useJudge();
const ITEMS = 'CREATE TABLE items (id text)';

type Sqlite = Awaited<ReturnType<typeof openSqlite>>;

async function knexOn({ all }: Sqlite) {
  const { default: BetterSqlite } = await import(String('knex/lib/dialects/better-sqlite3/index.js'));
  class client extends BetterSqlite {
    _driver() {}
    async acquireRawConnection() {
      return synchronousFace(all);
    }
  }
  return knexLibrary({ client, connection: { filename: ':memory:' }, useNullAsDefault: true });
}

const clients: Record<string, (sqlite: Sqlite) => Promise<Client>> = {
  async TypeORM() {
    const client = await typeOrm({ type: 'sqljs' });
    await client.source.query(ITEMS);
    return { ...client, items: () => client.source.query('SELECT id FROM items') };
  },
  Knex: (sqlite) => knexOn(sqlite).then(knexClient),
  Objection: (sqlite) => knexOn(sqlite).then(objectionClient),
  async Kysely({ all }) {
    const client = kyselyClient(
      await kyselyLibrary(({ SqliteDialect }) => new SqliteDialect({ database: synchronousFace(all) })),
    );
    return { ...client, savepointsIn: (kind) => client.savepointsIn(kind).filter(({ bySql }) => !bySql) };
  },
  Sequelize: ({ all }) => sequelizeLibrary('sqlite::memory:', callbackFace(all)).then(sequelizeClient),
  async Drizzle({ all }) {
    const { drizzle } = await import('drizzle-orm/sqlite-proxy');
    const library = drizzleLibrary(drizzle(async (text, values) => ({ rows: all(text, values) })));
    return withCallback({ ...library, sql: async (tx, text) => tx.run(text), close: async () => {} });
  },
};

async function start(make: (sqlite: Sqlite) => Promise<Client>) {
  const sqlite = await openSqlite();
  sqlite.all(ITEMS);
  const items = async () => sqlite.all('SELECT id FROM items');
  return judge.start(await judge.connect(make(sqlite).then((client) => ({ items, ...client }))));
}

describe.each(Object.keys(clients))('with %s on SQLite,', (library) => {
  holdsInEveryWay(() => start(clients[library]), { hasOneConnection: true });
});

it('keeps a sibling out of a transaction, though all runs in one turn of the event loop', async () => {
  const { client, publish, event, insert, drained, delivered } = await start(clients.TypeORM);
  const runner = client.source.createQueryRunner();
  const own = runner.startTransaction().then(() => insert(runner, 'own').then(() => publish(event('own'))));
  const sibling = async () => {
    while (!runner.isTransactionActive) await Promise.resolve();
    for (let count = 0; count < 100; count++) await Promise.resolve();
    await publish(event('sibling'));
  };
  await Promise.all([own, sibling()]);
  await runner.rollbackTransaction();
  await drained();
  expect(delivered).toEqual(['sibling']);
});

it("follows Drizzle's synchronous driver, and its savepoints", async () => {
  expectErrors(/Cannot store/);
  const { client, publisher, event, multicaster, drained, delivered, saved } = await start(
    async ({ database }) => {
      const { drizzle } = await import('drizzle-orm/sql-js');
      return withCallback({ ...drizzleLibrary(drizzle(database)), close: async () => {} });
    },
  );
  const place = (tx, id: string) => {
    tx.run(`INSERT INTO items VALUES ('${id}')`);
    publisher.publishAndForget(event(id));
  };
  expect(() => client.source.transaction((tx) => [place(tx, 'undone'), fail('work')])).toThrow('work');
  client.source.transaction((tx) => {
    place(tx, 'kept');
    publisher.publishAndForget(new NamedEvent('row.saved', { id: () => 'cannot be stored' }));
    expect(() => tx.transaction((inner) => [place(inner, 'inner'), fail('inner')])).toThrow('inner');
  });
  await multicaster.whenIdle();
  await expect(
    until(() => delivered.length)
      .then(drained)
      .then(saved),
  ).resolves.toEqual(['kept']);
  expect(delivered).toEqual(['kept']);
});
