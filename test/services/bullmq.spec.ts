// What docs/from-bullmq.md says of `jobId`. Each example runs on BullMQ with Redis, and on `unique`.
import { describe, expect, it } from '@jest/globals';
import { Queue, Worker } from 'bullmq';
import { withRedis } from '../../bench/durable/redis.js';
import { SERVER, useStores } from '../behaviour/stores.js';
import { calls, fail, gate } from '../support/app.js';
import { listener, Parcel, until } from '../support/durable.js';

const { start } = useStores();
const HOUR = 3600;

interface JobOptions {
  jobId: string;
  delaySeconds?: number;
  priority?: number;
}

/** A paused queue with one worker, which tries each job once. */
interface Jobs {
  add(name: string, options: JobOptions): Promise<unknown>;
  resume(): Promise<unknown>;
  /** Ends every delay. */
  promote(): Promise<unknown>;
  count(state: 'waiting' | 'delayed' | 'active'): Promise<number>;
}

type Example = (jobs: Jobs) => Promise<void>;
type Work = (name: string) => unknown;

const onBullMq = (example: Example, work: Work) =>
  withRedis('its defaults', async (connection) => {
    const defaultJobOptions = { removeOnComplete: true, removeOnFail: true };
    const queue = new Queue('mail', { connection, defaultJobOptions });
    await queue.pause();
    const worker = new Worker('mail', async ({ name }) => void (await work(name)), { connection });
    await example({
      add: (name, { delaySeconds = 0, ...options }) =>
        queue.add(name, {}, { ...options, delay: delaySeconds * 1000 }),
      resume: () => queue.resume(),
      promote: () => queue.promoteJobs(),
      count: (state) =>
        state === 'waiting'
          ? queue.getJobCountByTypes(state, 'prioritized')
          : queue.getJobCountByTypes(state),
    }).finally(() => Promise.all([worker.close(true), queue.close()]));
  });

async function onOurs(example: Example, work: Work) {
  const durable = {
    unique: ({ content }) => content.jobId,
    delaySeconds: ({ content }) => content.delaySeconds ?? 0,
    priority: ({ content }) => content.priority ?? 0,
    concurrency: 1,
    retries: 0,
  };
  const { publish, publications } = await start(SERVER, [
    listener('mail', durable, ({ content }) => work(content.name)),
  ]);
  await publications.pause('mail');
  await example({
    async add(name, options) {
      await publish(new Parcel({ name, ...options }));
      // A worker drops a repeat just after its publish.
      await until(
        async () =>
          (await publications.list({ key: options.jobId })).filter(({ state }) => state !== 'failed')
            .length <= 1,
      );
    },
    resume: () => publications.resume('mail'),
    promote: () => publications.runNow({ state: 'delayed' }),
    count: async (state) => (await publications.list({ state })).length,
  });
}

const note: Work = (name) => calls.push(name);

/** Runs what is due. */
async function drain(jobs: Jobs, expectedCalls: number) {
  await jobs.resume();
  await until(
    async () =>
      calls.length >= expectedCalls && (await jobs.count('waiting')) + (await jobs.count('active')) === 0,
  );
}

describe.each([
  ['BullMQ', onBullMq],
  ['unique', onOurs],
])('%s', (name, run) => {
  it('keeps the first job of an id, and takes the id again when that is done', () =>
    run(async (jobs) => {
      await jobs.add('first', { jobId: 'a' });
      await jobs.add('other', { jobId: 'b' });
      await jobs.add('repeat', { jobId: 'a' });
      await drain(jobs, 2);
      await jobs.add('again', { jobId: 'a' });
      await drain(jobs, 3);
      expect(calls).toEqual(['first', 'other', 'again']);
    }, note));

  it('drops a repeat of a job that is running', () => {
    const finish = gate();
    return run(
      async (jobs) => {
        await jobs.add('first', { jobId: 'a' });
        await jobs.resume();
        await until(() => calls.length === 1);
        await jobs.add('repeat', { jobId: 'a' });
        finish.open();
        await drain(jobs, 1);
        expect(calls).toEqual(['first']);
      },
      (job) => note(job) && finish.passed,
    );
  });

  it('takes the id again when its job has failed', () =>
    run(
      async (jobs) => {
        await jobs.add('fails', { jobId: 'a' });
        await drain(jobs, 1);
        await jobs.add('again', { jobId: 'a' });
        await drain(jobs, 2);
        expect(calls).toEqual(['fails', 'again']);
      },
      (job) => note(job) === 1 && fail('down'),
    ));

  it("keeps the first job's delay, or its lack of one", () =>
    run(async (jobs) => {
      await jobs.add('delayed', { jobId: 'a', delaySeconds: HOUR });
      await jobs.add('repeat at once', { jobId: 'a' });
      await jobs.add('at once', { jobId: 'b' });
      await jobs.add('repeat with a delay', { jobId: 'b', delaySeconds: HOUR });
      await drain(jobs, 1);
      expect([calls, await jobs.count('delayed')]).toEqual([['at once'], 1]);
      await jobs.promote();
      await drain(jobs, 2);
      expect(calls).toEqual(['at once', 'delayed']);
    }, note));

  it('keeps an urgent job urgent, when its id comes again at a low priority', () =>
    run(async (jobs) => {
      await jobs.add('middling', { jobId: 'b', priority: 5 });
      await jobs.add('urgent', { jobId: 'a', priority: 1 });
      await jobs.add('repeat', { jobId: 'a', priority: 9 });
      await jobs.add('with no priority', { jobId: 'c' });
      await drain(jobs, 3);
      expect(calls).toEqual(['with no priority', 'urgent', 'middling']);
    }, note));

  it(`keeps the first job when its id comes again as urgent, and ${name === 'BullMQ' ? 'leaves it behind' : 'moves it ahead'}`, () =>
    run(async (jobs) => {
      await jobs.add('middling', { jobId: 'b', priority: 5 });
      await jobs.add('low', { jobId: 'a', priority: 9 });
      await jobs.add('repeat', { jobId: 'a', priority: 1 });
      await drain(jobs, 2);
      expect(calls).toEqual(name === 'BullMQ' ? ['middling', 'low'] : ['low', 'middling']);
    }, note));
});
