import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { DurableOptions } from 'nestjs-context-events';
import pg from 'pg';
import { sendApart } from '../../test/support/postgres.js';
import { heapMb } from '../harness.js';
import { Backlog } from './backlog.js';
import {
  admitted,
  type App,
  type Figures,
  isMysql,
  multiply,
  Order,
  publishAll,
  sql,
  startApp,
  Tally,
  timeOf,
} from './set-up.js';

const MILLION = 1_000_000;

const OPTIONS: Record<string, DurableOptions<Order>> = {
  '500 in hand': { concurrency: 500 },
  'a key for each': { key: ({ number }) => String(Math.max(number, -1)) },
  'one key': { key: () => 'one' },
  '100 keys': { key: ({ number }) => String(number % 100) },
  '10 priorities': { priority: ({ number }) => number % 10 },
  debounce: { debounce: { key: ({ number }) => String(number % 100), seconds: 0 } },
  everyInstance: { everyInstance: true },
  globalConcurrency: { globalConcurrency: 32 },
  rateLimit: { rateLimit: { limit: 100_000, perSeconds: 1 } },
  keepSeconds: { keepSeconds: 3600 },
  '50,000 behind a failed key': { retries: 0 },
  'a million failed': { retries: 0 },
  'a million delayed': { delaySeconds: ({ number }) => (number < 0 ? 86_400 : 0) },
};

/** What the store holds besides the backlog. */
const BESIDES: Record<string, (ours: App, url: string) => Promise<void>> = {
  async '50,000 behind a failed key'(ours, url) {
    await publishAll(ours, -50_001, 0);
    await admitted(url);
  },
  async 'a million delayed'(ours, url) {
    await publishAll(ours, -1, 0);
    await multiply(url, 'durable_delivery', 'true', MILLION);
  },
  async 'a million failed'(ours, url) {
    await publishAll(ours, -1, 0);
    while ((await ours.publications.counts()).failed === 0) await sleep(50);
    await multiply(url, 'durable_delivery', 'true', MILLION);
  },
  async 'a million kept'(ours, url) {
    await ours.publisher.publishEvent(Object.assign(new Order(0), { isExtra: true }));
    while ((await ours.publications.history()).length === 0) await sleep(50);
    await multiply(url, 'durable_history', 'true', MILLION);
  },
};

/** The whole backlog is stored for a paused listener before the work begins. `settings` name the entries above. */
export async function backlog(url: string, size: string, ...settings: string[]): Promise<Figures> {
  const orders = new Backlog(Number(size));
  const ours = await startApp({ connectionString: url });
  const options = Object.assign({}, ...settings.map((setting) => OPTIONS[setting])) as DurableOptions<Order>;
  ours.listen((order) => 'isExtra' in order || orders.handle(order), options);
  for (const setting of settings) await BESIDES[setting]?.(ours, url);
  await ours.publications.pause('bench');
  const report = settings.includes('under a snapshot') ? await holdSnapshot(url) : undefined;
  await publishAll(ours, 0, orders.size);
  await admitted(url);
  if (settings.includes('a million waiting')) await addMillionBehind(ours, url);
  await sql(url, isMysql(url) ? 'ANALYZE TABLE nestjs_events_delivery' : 'ANALYZE');
  const counts = await timeOf(() => ours.publications.counts(), 3);
  await heapMb();
  const figures = await orders.drain(() => ours.publications.resume('bench'));
  await Promise.all([ours.app.close(), report?.end()]);
  return { ...figures, counts };
}

async function addMillionBehind(ours: App, url: string): Promise<void> {
  await ours.publisher.publishEvent(Object.assign(new Order(0), { isExtra: true }));
  await multiply(url, 'durable_delivery', `data::text LIKE '%isExtra%'`, MILLION);
}

/** As a long batch job does, whose transaction has an id too. No row that is deleted from now on can be cleaned away. */
async function holdSnapshot(url: string): Promise<{ end(): Promise<void> }> {
  if (isMysql(url)) {
    const connection = await (await import('mysql2/promise')).createConnection(url);
    await sendApart(connection, 'START TRANSACTION WITH CONSISTENT SNAPSHOT');
    return connection;
  }
  const client = new pg.Client(url);
  await client.connect();
  await sendApart(client, 'BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT pg_current_xact_id()');
  return client;
}

/** The blocks that the server reads for an event while they pass one at a time, background work included. */
export async function trickle(url: string, option: string): Promise<Figures> {
  const ours = await startApp({ connectionString: url, connection: { maxLifetimeSeconds: 1 } });
  let last = -1;
  ours.listen(({ number }) => (last = Math.max(last, number)), OPTIONS[option]);
  const pass = async (count: number, atOnce: number): Promise<void> => {
    for (const end = last + count; last < end; await sleep(10)) {
      const until = last + atOnce;
      await publishAll(ours, last + 1, until + 1);
      while (last < until) await sleep(1);
    }
  };
  // A connection reports its reads when it ends, so each lasts only a second.
  const blocksSoFar = async (): Promise<number> => {
    const text = `SELECT sum(pg_stat_get_blocks_fetched(oid))::float8 AS blocks FROM pg_class WHERE relname LIKE 'durable%'`;
    return (await sql<{ blocks: number }>(url, text))[0]!.blocks;
  };
  const measure = async (events: number): Promise<number> => {
    await pass(400, 1);
    const before = await blocksSoFar();
    await pass(events, 1);
    return ((await blocksSoFar()) - before) / events;
  };
  const figures: Figures = { 'With no snapshot': await measure(500) };
  const report = await holdSnapshot(url);
  await pass(5000, 500);
  figures['After 5,000'] = await measure(1000);
  await pass(45_000, 500);
  figures['After 50,000'] = await measure(2000);
  await Promise.all([ours.app.close(), report.end()]);
  return figures;
}

/** The write-ahead log of an event of 20 KB that does not compress, from its publish until all listeners are done. */
export async function log(url: string, listeners: string): Promise<Figures> {
  const events = 500;
  const ours = await startApp({ connectionString: url });
  const delivered = new Tally();
  for (let count = 0; count < Number(listeners); count++) ours.listen(delivered.add, {}, `bench.${count}`);
  const position = async (): Promise<number> =>
    Number(
      (await sql<{ bytes: string }>(url, `SELECT pg_current_wal_insert_lsn() - '0/0' AS bytes`))[0]!.bytes,
    );
  await ours.publications.counts();
  const before = await position();
  for (let number = 0; number < events; number++) {
    const note = randomBytes(15_000).toString('base64');
    await ours.publisher.publishEvent(Object.assign(new Order(number), { note }));
  }
  await delivered.reached(events * Number(listeners));
  await ours.app.close();
  return { log: ((await position()) - before) / events / 1000 };
}
