import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Queue, QueueEvents, Worker } from 'bullmq';
import pg from 'pg';
import { check, median, quantile } from '../harness.js';
import { withRedis } from './redis.js';
import { type Figures, Order, startApp } from './set-up.js';

const WARM_UP = 50;
const WAITING_SECONDS = 5;

/** Single jobs, from the call that adds one until its result is back from a worker in another process. */
export function roundTrip(url: string, contender: string, count = '300'): Promise<Figures> {
  if (contender !== 'ours') return withRedis(contender, (redis) => bullMqRoundTrip(redis, Number(count)));
  return withWorker(['results.working', url], async () => {
    const { app, publications } = await startApp({ connectionString: url });
    const ask = async (order: Order): Promise<unknown> =>
      publications.waitFor(await publications.submit(order));
    return timeRoundTrips(Number(count), ask).finally(() => app.close());
  });
}

function bullMqRoundTrip(connection: { host: string; port: number }, count: number): Promise<Figures> {
  return withWorker(['results.workingForBullMq', connection.host, String(connection.port)], async () => {
    const [queue, events] = [new Queue('bench', { connection }), new QueueEvents('bench', { connection })];
    await events.waitUntilReady();
    const ask = async (order: Order): Promise<unknown> =>
      (await queue.add('order', order)).waitUntilFinished(events);
    return timeRoundTrips(count, ask).finally(() => Promise.all([queue.close(), events.close()]));
  });
}

async function timeRoundTrips(count: number, ask: (order: Order) => Promise<unknown>): Promise<Figures> {
  const times: number[] = [];
  for (let number = 0; number < WARM_UP + count; number++) {
    await sleep(15);
    const began = performance.now();
    check((await ask(new Order(number))) === number, 'a result was wrong');
    if (number >= WARM_UP) times.push(performance.now() - began);
  }
  return { latency: median(times), tail: quantile(times, 0.99) };
}

/** What so many waiters cost their process while their listener is paused, and how soon all have their results after that. */
export function waiters(url: string, count: string): Promise<Figures> {
  return withWorker(['results.working', url], async () => {
    const { app, publications } = await startApp({ connectionString: url });
    await publications.pause('bench');
    const ids: string[] = [];
    while (ids.length < Number(count)) ids.push(await publications.submit(new Order(ids.length)));
    const heapBefore = heapUsed();
    const sent = watchStatements();
    const answers = Promise.all(ids.map((id) => publications.waitFor(id)));
    await sleep(WAITING_SECONDS * 1000);
    const whileWaiting = {
      statements: sent.count / WAITING_SECONDS,
      'Connections used': sent.clients.size,
      'Heap of the waiters, MB': (heapUsed() - heapBefore) / 2 ** 20,
    };
    const [began, sentBefore] = [performance.now(), sent.count];
    await publications.resume('bench');
    const isRight = (await answers).every((result, number) => result === number);
    const afterwards = {
      'Until all are answered, ms': performance.now() - began,
      'Statements until then': sent.count - sentBefore,
    };
    check(isRight, 'a result was wrong');
    await app.close();
    return { ...whileWaiting, ...afterwards };
  });
}

function heapUsed(): number {
  gc!();
  return process.memoryUsage().heapUsed;
}

/** All that this process sends from now on, the polls and heartbeats of an idle instance included. */
function watchStatements(): { count: number; readonly clients: Set<unknown> } {
  const sent = { count: 0, clients: new Set<unknown>() };
  const methods = pg.Client.prototype as { query: (...args: unknown[]) => unknown };
  const { query } = methods;
  methods.query = function (...args) {
    sent.count++;
    sent.clients.add(this);
    return query.apply(this, args);
  };
  return sent;
}

async function withWorker(args: string[], measure: () => Promise<Figures>): Promise<Figures> {
  const worker: ChildProcess = fork(new URL('child.js', import.meta.url), args);
  await once(worker, 'message');
  try {
    return await measure();
  } finally {
    worker.disconnect();
    await once(worker, 'exit');
  }
}

/** The other process. */
export async function working(url: string): Promise<Figures> {
  const { app, listen } = await startApp({ connectionString: url });
  listen(({ number }) => number);
  await sleep(1500);
  return untilDisconnected(() => app.close());
}

export async function workingForBullMq(host: string, port: string): Promise<Figures> {
  const options = { connection: { host, port: Number(port) }, concurrency: 32 };
  const worker = new Worker<Order>('bench', ({ data }) => Promise.resolve(data.number), options);
  await worker.waitUntilReady();
  return untilDisconnected(() => worker.close());
}

async function untilDisconnected(stop: () => Promise<void>): Promise<never> {
  process.send!('up');
  await once(process, 'disconnect');
  await stop();
  process.exit();
}
