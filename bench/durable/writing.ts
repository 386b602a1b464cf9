import pg from 'pg';
import { check } from '../harness.js';
import { startDelayingRelay } from './delaying-relay.js';
import { type Figures, Order, rateOf, sql, startApp, Tally } from './set-up.js';
import { serveTurns, takeTurns } from './turns.js';

const CONNECTIONS = 32;

/** Transactions per second that insert a row, and then write an outbox row by hand or publish. With any `distance` the database is a millisecond away. */
export async function transactions(url: string, contender: string, distance?: string): Promise<Figures> {
  await sql(
    url,
    `CREATE TABLE orders (id bigserial PRIMARY KEY, customer text);
     CREATE TABLE outbox (id bigserial PRIMARY KEY, type text, payload jsonb, created_at timestamptz DEFAULT now())`,
  );
  const relay = distance ? await startDelayingRelay(url) : undefined;
  const { first, second, share } = await takeTurns('writing.app', relay?.url ?? url, ['by hand', contender]);
  relay?.close();
  return { 'By hand': first, Ours: second, 'Share, %': 100 * share };
}

/** One of the processes of `transactions`. */
export async function app(connectionString: string, contender: string): Promise<Figures> {
  const pool = new pg.Pool({ connectionString, max: CONNECTIONS });
  const inTransaction = async (work: (client: pg.PoolClient) => Promise<void>): Promise<void> => {
    const client = await pool.connect();
    await client.query('BEGIN');
    await work(client);
    await client.query('COMMIT');
    client.release();
  };
  const insertOrder = (client: pg.PoolClient): Promise<unknown> =>
    client.query('INSERT INTO orders (customer) VALUES ($1)', ['customer-1']);
  let total = 0;

  if (contender === 'by hand') {
    await serveTurns(CONNECTIONS, () =>
      inTransaction(async (client) => {
        await insertOrder(client);
        await client.query('INSERT INTO outbox (type, payload) VALUES ($1, $2)', [
          'order',
          new Order(total++),
        ]);
      }),
    );
    process.exit();
  }

  const workers = contender === 'delivering too';
  const ours = await startApp({ connectionString, workers });
  const delivered = new Tally();
  ours.listen(delivered.add);
  const publish = (): Promise<void> =>
    inTransaction(async (client) => {
      await insertOrder(client);
      await ours.publisher.publishEvent(new Order(total++));
    });
  // A turn lasts until its events are delivered, so that none of that work falls into the other's.
  await serveTurns(CONNECTIONS, publish, () => (workers ? delivered.reached(total) : undefined));
  if (!workers) check((await ours.publications.counts()).pending === total, 'an event was not stored');
  process.exit();
}

/** 64 publishers outside transactions, each of which waits for its event to be stored. */
export async function publishers(connectionString: string): Promise<Figures> {
  const ours = await startApp({ connectionString, workers: false });
  ours.listen(() => {});
  const { rate, total } = await rateOf(64, (number) => ours.publisher.publishEvent(new Order(number)));
  check((await ours.publications.counts()).pending === total, 'an event was not stored');
  await ours.app.close();
  return { rate };
}
