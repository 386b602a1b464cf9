import { describe, expect, it } from '@jest/globals';
import pg from 'pg';
import { DataSource, EntitySchema } from 'typeorm';
import { calls, errors, expectErrors, fail, warnings } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, range, Parcel } from '../support/durable.js';
import { libraries } from '../support/libraries.js';

const server = useDatabase();
const { start, connect, sql } = server;
const names = Object.keys(libraries);

describe.each(names)('a transaction of %s, with no option,', (name) => {
  it('stores events if it commits, in key order, and not if it rolls back or swallowed an SQL error', async () => {
    const library = await connect(name);
    const { transactions, publish, drained } = await start([listener('a', { key: () => 'k' })]);
    const odd = `'"\\ $1 ? :name \0 😀`;
    await transactions.run(library.open, async () => {
      for (const number of range(5)) await publish(new Parcel(`${number} ${odd}`));
      expect(await server.stored()).toEqual([]);
    });
    const rollingBack = () => publish(new Parcel('rolled back')).then(() => fail('work'));
    await expect(transactions.run(library.open, rollingBack)).rejects.toThrow('work');
    const swallowing = (tx) =>
      publish(new Parcel('aborted')).then(() => library.sql(tx, 'SELECT 1/0').catch(() => {}));
    await transactions.run(library.open, swallowing).catch(() => {});
    await drained();
    expect([calls, errors]).toEqual([range(5).map((number) => `${number} ${odd}`), []]);
    expect(warnings).toEqual([expect.stringContaining('SQL error in it was swallowed')]);
  });

  it('writes exactly once with markHandled, though attempts fail before and after the commit', async () => {
    expectErrors(/(before|after) the commit/);
    const library = await connect(name);
    await sql('CREATE TABLE invoices (attempt int)');
    async function handle(_, delivery) {
      await transactions.run(library.open, async (tx) => {
        if (!(await publications.markHandled(delivery))) return;
        await library.sql(tx, `INSERT INTO invoices VALUES (${delivery.attempt})`);
        if (delivery.attempt === 1) fail('before the commit');
      });
      calls.push(delivery.attempt);
      if (delivery.attempt === 2) fail('after the commit');
    }
    const { transactions, publications, publish, drained } = await start([
      listener('a', { retryDelaySeconds: 0 }, handle),
    ]);
    await publish(new Parcel(1));
    await drained();
    expect([calls, await sql('SELECT * FROM invoices')]).toEqual([[2, 3], [{ attempt: 2 }]]);
  });
});

it('takes all the libraries side by side in one app, and adaptTransaction for one of them', async () => {
  const adapted: string[] = [];
  const throughUnsafe = (handle) => ({
    async executeSql(text: string, values?: unknown[]) {
      adapted.push(text);
      return { rows: await handle.unsafe(text, values) };
    },
  });
  const adaptTransaction = (handle) => (handle.unsafe ? throughUnsafe(handle) : undefined);
  const { transactions, publish, drained } = await start(undefined, { adaptTransaction });
  for (const name of names) {
    const { open } = await connect(name);
    await transactions.run(open, () => publish(new Parcel(name)));
    await transactions
      .run(open, () => publish(new Parcel('rolled back')).then(() => fail('work')))
      .catch(() => {});
  }
  await drained();
  expect([...calls].sort()).toEqual([...names].sort());
  expect(adapted).toContainEqual(expect.stringContaining('durable_insert'));
}, 120_000);

it('refuses markHandled through a pool, which would commit the record by itself', async () => {
  const { source } = await connect();
  const { transactions, publications } = await start();
  const delivery = {
    id: '00000000-0000-7000-8000-000000000000',
    attempt: 1,
    signal: new AbortController().signal,
  };
  const marking = transactions.run(
    (work) => work(source),
    () => publications.markHandled(delivery),
  );
  await expect(marking).rejects.toThrow(/is in none/);
  await expect(publications.markHandled(undefined as any)).rejects.toThrow(
    /second argument of a durable listener/,
  );
  expect(await sql('SELECT * FROM nestjs_events.durable_handled')).toEqual([]);
});

describe('the publish option "transaction"', () => {
  it('ties the event of a TypeORM subscriber to its save()', async () => {
    const { publisher, drained } = await start();
    const entity = new EntitySchema({ name: 'order', columns: { id: { type: Number, primary: true } } });
    const options = {
      type: 'postgres',
      url: server.url,
      driver: pg,
      entities: [entity],
      synchronize: true,
    } as const;
    const source = await new DataSource(options).initialize();
    source.subscribers.push({
      async afterInsert({ entity: { id }, manager }) {
        await publisher.publishEvent(new Parcel(id), { transaction: manager });
        if (id === 2) fail('refused');
      },
    });
    await source.manager.save('order', { id: 1 });
    await expect(source.manager.save('order', { id: 2 })).rejects.toThrow('refused');
    await source.manager.save('order', { id: 3 }, { transaction: false });
    await source.destroy();
    await drained();
    expect([...calls].sort()).toEqual([1, 3]);
  });

  it('picks the outer of two data sources', async () => {
    const [main, audit] = [await connect(), await connect('Knex', await server.postgres.database())];
    const { transactions, publisher, drained } = await start();
    const work = async (transaction) => {
      await transactions.run(audit.open, () => publisher.publishEvent(new Parcel('main'), { transaction }));
      fail('main');
    };
    await expect(transactions.run(main.open, work)).rejects.toThrow('main');
    await drained();
    expect([calls, await server.stored()]).toEqual([[], []]);
  });

  it('finds the transaction of a handle on another database, whose client Nest does not know', async () => {
    const { open } = await connect('Kysely', await server.postgres.database());
    const { publisher, drained } = await start();
    const publishing = (content: number) => (transaction) =>
      publisher.publishEvent(new Parcel(content), { transaction });
    await open(publishing(1));
    await expect(open((handle) => publishing(2)(handle).then(() => fail('work')))).rejects.toThrow('work');
    await drained();
    expect([calls, warnings]).toEqual([[1], []]);
  });
});
