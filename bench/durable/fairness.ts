// Whether one group's or one key's backlog holds up another, and what many groups cost.
import { setTimeout as sleep } from 'node:timers/promises';
import type { DurableOptions } from 'nestjs-context-events';
import { check, median } from '../harness.js';
import { Backlog } from './backlog.js';
import { type App, type Figures, Order, publishAll, startApp, Tally } from './set-up.js';

const ATTEMPT_MS = 20;
const SAMPLES = 10;

/** The backlog's orders have numbers from 0 up, and the others below 0. */
const tenantOf = ({ number }: Order): string => (number < 0 ? `small ${number}` : 'large');

const OPTIONS: Record<string, DurableOptions<Order>> = {
  'a group': { group: { key: tenantOf } },
  'a group at its concurrency': { group: { key: tenantOf, concurrency: 4 } },
  'a key': { key: tenantOf },
};

/** Stores a backlog with no worker running, and then starts an instance that does not have the listener yet. */
async function besideBacklog(
  connectionString: string,
  durable: DurableOptions<Order>,
  size: number,
): Promise<App> {
  const publisher = await startApp({ connectionString, workers: false });
  publisher.listen(() => {}, durable);
  await publishAll(publisher, 0, size);
  await publisher.app.close();
  return startApp({ connectionString });
}

/** From the publish of an event to its attempt, beside the backlog of another group or key. The first comes as the worker starts. */
export async function beside(url: string, kind: string, size: string): Promise<Figures> {
  const durable = OPTIONS[kind]!;
  const ours = await besideBacklog(url, durable, Number(size));
  const begun = new Tally();
  ours.listen(({ number }) => (number < 0 ? begun.add() : sleep(ATTEMPT_MS)), durable);
  const waits: number[] = [];
  for (let sample = 1; sample <= SAMPLES; sample++) {
    const publishedAt = performance.now();
    await ours.publisher.publishEvent(new Order(-sample));
    await begun.reached(sample);
    waits.push(performance.now() - publishedAt);
    await sleep(100);
  }
  gc!();
  const heap = process.memoryUsage().heapUsed / 2 ** 20;
  check((await ours.publications.counts()).pending > 0, 'the backlog had gone');
  await ours.app.close();
  return { 'First, ms': waits[0]!, latency: median(waits), 'Slowest, ms': Math.max(...waits), heap };
}

/** The rate of a backlog that is spread over so many groups, as in "10000 groups". */
export async function spread(url: string, size: string, groups: string, limit?: string): Promise<Figures> {
  const count = parseInt(groups, 10);
  const group = {
    key: ({ number }: Order) => `tenant ${number % count}`,
    concurrency: limit ? 2 : undefined,
  };
  const durable = count > 0 ? { group } : {};
  const backlog = new Backlog(Number(size));
  const ours = await besideBacklog(url, durable, backlog.size);
  const figures = await backlog.drain(() => Promise.resolve(ours.listen(backlog.handle, durable)));
  await ours.app.close();
  return figures;
}
