import { createPostgresBackend, Queue, Worker } from 'bullmq';
import { check } from '../harness.js';
import { Backlog } from './backlog.js';
import { type Figures, Order, rateOf, sql } from './set-up.js';
import { withRedis } from './redis.js';

const JOB = { removeOnComplete: true, attempts: 11 };

/** As `writing.publishers`: 64 publishers, each of which waits for its job to be stored. */
export function publishers(_url: string, durability: string): Promise<Figures> {
  return withRedis(durability, async (connection) => {
    const queue = new Queue('bench', { connection });
    const { rate, total } = await rateOf(64, (number) => queue.add('order', new Order(number), JOB));
    check((await queue.getWaitingCount()) === total, 'a job was not stored');
    await queue.close();
    return { rate };
  });
}

/** As `draining.backlog`, with 32 jobs at once. */
export function backlog(url: string, store: string, size: string): Promise<Figures> {
  if (store !== 'PostgreSQL') {
    return withRedis(store, (connection) =>
      drain(
        Number(size),
        new Queue('bench', { connection }),
        (work) => new Worker('bench', work, { connection, concurrency: 32 }),
      ),
    );
  }
  const connection = { connectionString: url, migrate: true };
  const startWorker: StartWorker = async (work) => {
    await sql(url, 'ANALYZE');
    return new Worker('bench', work, { connection, concurrency: 32 }, createPostgresBackend);
  };
  return drain(Number(size), new Queue('bench', { connection }, createPostgresBackend), startWorker);
}

interface Closable {
  close(): Promise<void>;
}

type StartWorker = (work: (job: { data: Order }) => Promise<void>) => Closable | Promise<Closable>;

async function drain(
  size: number,
  queue: Closable & { addBulk(jobs: { name: string; data: Order; opts: typeof JOB }[]): Promise<unknown> },
  startWorker: StartWorker,
): Promise<Figures> {
  const jobs = new Backlog(size);
  const all = Array.from({ length: size }, (_, number) => ({
    name: 'order',
    data: new Order(number),
    opts: JOB,
  }));
  while (all.length > 0) await queue.addBulk(all.splice(0, 1000));
  let worker: Closable | undefined;
  const start = async (): Promise<void> => {
    worker = await startWorker(({ data }) => Promise.resolve(jobs.handle(data)));
  };
  return jobs.drain(start).finally(() => Promise.all([worker?.close(), queue.close()]));
}
