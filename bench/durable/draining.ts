import { setTimeout as sleep } from 'node:timers/promises';
import type { DurableOptions } from 'nestjs-context-events';
import type { Job } from 'pg-boss';
import { check, heapMb, median } from '../harness.js';
import { type App, type Figures, Order, sql, startApp, startBoss, Tally } from './set-up.js';

const PAUSE = 'UPDATE nestjs_events.queue SET paused_on = now()';
const RESUME = 'UPDATE nestjs_events.queue SET paused_on = NULL';
const NOT_PARKED = `SELECT FROM nestjs_events.job_common WHERE state = 'created' AND priority = 0 LIMIT 1`;

async function publishAll(ours: App, from: number, to: number): Promise<void> {
  for (let start = from; start < to; start += 1000) {
    const numbers = Array.from({ length: Math.min(1000, to - start) }, (_, index) => start + index);
    await Promise.all(numbers.map((number) => ours.publisher.publishEvent(new Order(number))));
  }
}

async function relayed(url: string): Promise<void> {
  while ((await sql(url, 'SELECT FROM nestjs_events.durable_outbox LIMIT 1')).length > 0) await sleep(100);
}

/** Resumes the queue, and measures from the first delivery to the last. */
async function drain(url: string, arrivals: Uint8Array, delivered: Tally): Promise<Figures> {
  await sql(url, 'ANALYZE');
  await sql(url, RESUME);
  await delivered.reached(1);
  const began = performance.now();
  await delivered.reached(arrivals.length / 2);
  const pausedAt = performance.now();
  gc!();
  const heap = process.memoryUsage().heapUsed / 2 ** 20;
  const collecting = performance.now() - pausedAt;
  await delivered.reached(arrivals.length);
  const rate = arrivals.length / ((performance.now() - began - collecting) / 1000);
  check(
    arrivals.every((count) => count === 1),
    'an event was lost or repeated',
  );
  return { rate, heap };
}

const keys: Record<string, DurableOptions<Order>['key']> = {
  'a key for each': ({ number }) => String(number),
  '100 keys': ({ number }) => String(number % 100),
  'a key for each, and 50,000 behind a failed key': ({ number }) => String(Math.max(number, -1)),
};

/** The whole backlog is in the queue, which is paused, before the work begins. */
export async function backlog(url: string, contender: string, size: string): Promise<Figures> {
  const arrivals = new Uint8Array(Number(size));
  const delivered = new Tally();
  const handle = ({ number }: Order): void => {
    if (number < 0) throw new Error('This key fails.');
    arrivals[number]!++;
    delivered.add();
  };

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
  ours.listen(handle, { key: keys[contender], retries: 0 });
  if (contender.includes('failed')) await publishAll(ours, -50_001, 0);
  await ours.publications.counts();
  await relayed(url);
  // Each event behind the failed key is looked at once, and parked.
  while ((await sql(url, NOT_PARKED)).length > 0) await sleep(100);
  await sql(url, PAUSE);
  await publishAll(ours, 0, arrivals.length);
  await relayed(url);
  await heapMb();
  return drain(url, arrivals, delivered).finally(() => ours.app.close());
}

/** The milliseconds of `counts()` and of a page of `failed()`, with 200 failed events ahead of the backlog. */
export async function inspection(url: string, size: string): Promise<Figures> {
  const ours = await startApp({ connectionString: url });
  ours.listen(() => Promise.reject(new Error('This fails.')), { retries: 0 });
  await publishAll(ours, 0, 200);
  while ((await ours.publications.counts()).failed < 200) await sleep(100);
  await sql(url, PAUSE);
  await publishAll(ours, 0, Number(size));
  await relayed(url);
  // As autovacuum would have by then.
  await sql(url, 'VACUUM (ANALYZE)');
  const time = async (call: () => Promise<unknown>): Promise<number> => {
    const times: number[] = [];
    while (times.length < 7) {
      const began = performance.now();
      await call();
      times.push(performance.now() - began);
    }
    return median(times);
  };
  check((await ours.publications.counts()).pending === Number(size), 'the count is wrong');
  const counts = await time(() => ours.publications.counts());
  const failed = await time(() => ours.publications.failed());
  await ours.app.close();
  return { counts, failed };
}
