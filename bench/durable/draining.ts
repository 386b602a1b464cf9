import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { DurableOptions } from 'nestjs-context-events';
import pg from 'pg';
import type { Job } from 'pg-boss';
import { check, heapMb } from '../harness.js';
import { drainGraphile } from './graphile.js';
import { type Figures, Order, publishAll, relayed, sql, startApp, startBoss, Tally } from './set-up.js';

const PAUSE = 'UPDATE nestjs_events.queue SET paused_on = now()';
const RESUME = 'UPDATE nestjs_events.queue SET paused_on = NULL';
const NOT_PARKED = `SELECT FROM nestjs_events.job_common WHERE state = 'created' AND priority = 0 LIMIT 1`;

/** Starts the work, and measures from the first delivery to the last. */
async function drain(
  url: string,
  arrivals: Uint8Array,
  delivered: Tally,
  start = (): Promise<unknown> => sql(url, RESUME),
): Promise<Figures> {
  await sql(url, 'ANALYZE');
  const starting = start();
  await delivered.reached(1);
  const began = performance.now();
  await delivered.reached(arrivals.length / 2);
  const pausedAt = performance.now();
  gc!();
  const heap = process.memoryUsage().heapUsed / 2 ** 20;
  const collecting = performance.now() - pausedAt;
  await delivered.reached(arrivals.length);
  const rate = arrivals.length / ((performance.now() - began - collecting) / 1000);
  await starting;
  check(
    arrivals.every((count) => count === 1),
    'an event was lost or repeated',
  );
  return { rate, heap };
}

const keys: Record<string, DurableOptions<Order>['key']> = {
  'a key for each': ({ number }) => String(number),
  'one key': () => 'one',
  '100 keys': ({ number }) => String(number % 100),
  'a key for each, and 50,000 behind a failed key': ({ number }) => String(Math.max(number, -1)),
};

/** The whole backlog is in the queue, which is paused, before the work begins. */
export async function backlog(url: string, contender: string, size: string, setting = ''): Promise<Figures> {
  const arrivals = new Uint8Array(Number(size));
  const delivered = new Tally();
  const handle = ({ number }: Order): void => {
    if (number < 0) throw new Error('This key fails.');
    arrivals[number]!++;
    delivered.add();
  };

  if (contender === 'Graphile Worker') {
    return drainGraphile(url, setting, arrivals.length, handle, (start) =>
      drain(url, arrivals, delivered, start),
    );
  }

  if (contender === 'work') {
    const boss = await startBoss(url, true);
    await sql(url, PAUSE);
    const orders = Array.from(arrivals, (_, number) => ({ data: new Order(number) }));
    await boss.insert('bench', orders.splice(0));
    const polling = { pollingIntervalSeconds: 1, notifyPollingIntervalSeconds: 1, burstWhenBatchFull: true };
    await boss.work(
      'bench',
      { ...polling, localConcurrency: 4, batchSize: 8, perJobResults: true },
      (jobs: Job<Order>[]) => {
        for (const { data } of jobs) handle(data);
        return Promise.resolve(jobs.map(({ id }) => ({ id, status: 'completed' as const })));
      },
    );
    return drain(url, arrivals, delivered).finally(() => boss.stop());
  }

  const ours = await startApp({ connectionString: url });
  ours.listen(handle, {
    key: keys[contender],
    retries: 0,
    concurrency: setting === '500 in hand' ? 500 : undefined,
  });
  if (contender.includes('failed')) await publishAll(ours, -50_001, 0);
  await ours.publications.counts();
  await relayed(url);
  // Each event behind the failed key is looked at once, and parked.
  while ((await sql(url, NOT_PARKED)).length > 0) await sleep(100);
  await sql(url, PAUSE);
  const report = setting === 'under a snapshot' ? await holdSnapshot(url) : undefined;
  await publishAll(ours, 0, arrivals.length);
  await relayed(url);
  await heapMb();
  return drain(url, arrivals, delivered).finally(() => Promise.all([ours.app.close(), report?.end()]));
}

/** As a long report or a dump does. No row that is deleted from now on can be cleaned away. */
async function holdSnapshot(url: string): Promise<pg.Client> {
  const client = new pg.Client(url);
  await client.connect();
  await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
  return client;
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
