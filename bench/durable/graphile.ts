import { Backlog } from './backlog.js';
import { type Figures, Order, sql } from './set-up.js';

/** `setting` is "defaults", or ends with the size of the `localQueue`. */
function settingsFor(setting: string): GraphileConfig.WorkerOptions {
  if (setting === 'defaults') return {};
  const size = Number(setting.split(' ').at(-1));
  return { concurrentJobs: 32, localQueue: { size }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
}

/** Resolves with the function that stops it. */
export async function startGraphile(
  connectionString: string,
  setting: string,
  handle: (order: Order) => void,
): Promise<() => Promise<void>> {
  // Here, because it needs Node 22 or later.
  const { Logger, run } = await import('graphile-worker');
  const taskList = { bench: (payload: unknown) => handle(payload as Order) };
  const preset = { worker: settingsFor(setting) };
  const runner = await run({
    connectionString,
    logger: new Logger(() => () => {}),
    noHandleSignals: true,
    taskList,
    preset,
  });
  return () => runner.stop();
}

/** As `draining.backlog`. */
export async function backlog(connectionString: string, setting: string, size: string): Promise<Figures> {
  const { Logger, makeWorkerUtils } = await import('graphile-worker');
  const jobs = new Backlog(Number(size));
  const utils = await makeWorkerUtils({ connectionString, logger: new Logger(() => () => {}) });
  await utils.migrate();
  await utils.addJobs(
    Array.from({ length: jobs.size }, (_, number) => ({ identifier: 'bench', payload: new Order(number) })),
  );
  await utils.release();
  await sql(connectionString, 'ANALYZE');

  let stop: (() => Promise<void>) | undefined;
  const start = async (): Promise<void> => {
    stop = await startGraphile(connectionString, setting, jobs.handle);
  };
  return jobs.drain(start).finally(() => stop?.());
}
