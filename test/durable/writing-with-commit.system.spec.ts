import { inspect } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import pg from 'pg';
import { calls } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel, until } from '../support/durable.js';
import { countRoundTrips } from '../support/round-trips.js';
import { DELIVERIES } from '../support/tables.js';

const server = useDatabase();
const { sql } = server;

/** An app, and a client that has published once, so that its database is known. */
async function setUp(config: pg.ClientConfig = {}) {
  const app = await server.start([listener('a')]);
  await sql('CREATE TABLE orders (number int UNIQUE DEFERRABLE INITIALLY DEFERRED)');
  const client = new pg.Client({ connectionString: server.url, ...config }).on('error', () => {});
  await client.connect();
  async function order(
    number: number,
    content: unknown,
    commit = (): Promise<any> => client.query('COMMIT'),
  ) {
    await client.query('BEGIN');
    await client.query('INSERT INTO orders VALUES ($1)', [number]);
    await app.publish(new Parcel(content));
    return commit();
  }
  await order(0, 'first').then(app.drained);
  calls.splice(0);
  const phases: string[] = [];
  for (const phase of ['AFTER_COMMIT', 'AFTER_ROLLBACK', 'AFTER_COMPLETION'] as const)
    app.multicaster.on(Parcel, () => phases.push(phase), { phase });
  const numbers = async () => (await sql('SELECT number FROM orders ORDER BY 1')).map(({ number }) => number);
  return { ...app, client, order, phases, numbers };
}

async function withApp(test: (parts: Awaited<ReturnType<typeof setUp>>) => Promise<void>, config = {}) {
  const parts = await setUp(config);
  await test(parts).finally(() => parts.client.end());
}

describe('the events of a transaction of pg', () => {
  it('cost it no round trip', async () => {
    const relay = await countRoundTrips(server.url);
    await withApp(
      async ({ order, drained }) => {
        const content = `'; -- \\ "é" $1 \0`;
        expect(await relay.during(() => order(1, content))).toBe(3);
        await drained();
        expect(calls).toEqual([content]);
      },
      { connectionString: relay.url },
    );
    await relay.close();
  });

  it.each<[string, (client: pg.Client) => Promise<any>, object?]>([
    ['a text', (client) => client.query('commit;')],
    ['an object', (client) => client.query({ text: 'COMMIT' })],
    [
      'a callback',
      (client) => new Promise((resolve) => client.query('COMMIT', (_, result) => resolve(result))),
    ],
    ['other words', (client) => client.query('END TRANSACTION')],
    ['a client that pipelines', (client) => client.query('COMMIT'), { pipeline: true }],
    ['a client with a timeout', (client) => client.query('COMMIT'), { query_timeout: 60_000 }],
  ])('leave the answer to COMMIT as it is, with %s', (_, commit, config = {}) =>
    withApp(async ({ client, order, drained, phases }) => {
      expect(await order(1, 'x', () => commit(client))).toMatchObject({
        command: 'COMMIT',
        rows: [],
        fields: [],
      });
      await drained();
      expect([calls, phases]).toEqual([['x'], ['AFTER_COMMIT', 'AFTER_COMPLETION']]);
    }, config),
  );

  it('roll it back if the database refuses them, with an error that quotes none, and the client can go on', () =>
    withApp(async ({ order, drained, phases, numbers }) => {
      await sql(`ALTER TABLE ${DELIVERIES} ADD CHECK (data::text NOT LIKE '%secret%')`);
      const error = await order(1, 'secret').catch((thrown: unknown) => thrown);
      expect(error).toMatchObject({ code: '23514' });
      expect(inspect(error, { depth: 5 })).not.toContain('secret');
      expect(phases).toEqual(['AFTER_ROLLBACK', 'AFTER_COMPLETION']);
      await order(2, 'next').then(drained);
      expect([calls, await numbers()]).toEqual([['next'], [0, 2]]);
    }));

  it("are gone if the COMMIT itself is refused, whose error is the server's own", () =>
    withApp(async ({ order, drained, phases }) => {
      await expect(order(0, 'twice')).rejects.toMatchObject({
        code: '23505',
        constraint: 'orders_number_key',
      });
      expect(phases).toEqual(['AFTER_ROLLBACK', 'AFTER_COMPLETION']);
      await order(1, 'next').then(drained);
      expect(calls).toEqual(['next']);
    }));

  it('show in no statement that the server reports, and share the fate of the rows if the answer is lost', () =>
    withApp(async ({ client, order, drained, phases, numbers }) => {
      const unlock = await server.hold(`LOCK ${DELIVERIES} IN SHARE MODE`);
      const ordering = order(1, 'secret').catch((thrown: unknown) => thrown);
      const waiting = `SELECT query FROM pg_stat_activity
        WHERE datname = current_database() AND wait_event_type = 'Lock' AND query LIKE '%durable_insert%'`;
      const { query } = await until(async () => (await sql(waiting))[0]);
      expect(query).not.toContain('secret');
      client.connection.stream.destroy();
      expect(await ordering).toBeInstanceOf(Error);
      await unlock();
      await until(async () => (await numbers()).length === 2);
      await drained();
      expect([calls, phases]).toEqual([['secret'], ['AFTER_COMPLETION']]);
    }));
});
