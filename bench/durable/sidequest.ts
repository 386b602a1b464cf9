import { fileURLToPath } from 'node:url';
import { Job } from '@sidequest/core';
import { Engine } from '@sidequest/engine';
import { queryMysql } from '../../test/support/mysql.js';
import { Backlog } from './backlog.js';
import { type Figures, Order } from './set-up.js';

let jobs: Backlog;

export class OrderJob extends Job {
  run(order: Order): void {
    jobs.handle(order);
  }
}

/** As `draining.backlog`, with 32 jobs at once. They run in this thread and it polls each millisecond, which is its quickest. */
export async function backlog(url: string, size: string): Promise<Figures> {
  jobs = new Backlog(Number(size));
  const engine = new Engine();
  const config = {
    backend: { driver: '@sidequest/mysql-backend', config: url },
    queues: [{ name: 'default', concurrency: 32 }],
    maxConcurrentJobs: 32,
    fork: false,
    runner: 'inline' as const,
    jobPollingInterval: 1,
    gracefulShutdown: false,
    manualJobResolution: true,
    jobsFilePath: fileURLToPath(import.meta.url),
    logger: { level: 'error' },
  };
  await engine.configure(config);
  for (let start = 0; start < jobs.size; start += 100) {
    const numbers = Array.from({ length: Math.min(100, jobs.size - start) }, (_, index) => start + index);
    await Promise.all(numbers.map((number) => engine.build(OrderJob).enqueue(new Order(number))));
  }
  await queryMysql(url, 'ANALYZE TABLE sidequest_jobs');
  return jobs.drain(() => engine.start(config)).finally(() => engine.close());
}
