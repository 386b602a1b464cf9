import { type Figures, Order } from './set-up.js';

/** "In hand" is how many jobs a worker has taken from the database and not finished. */
function settingsFor(inHand: string): GraphileConfig.WorkerOptions {
  if (inHand === 'defaults') return {};
  const size = inHand === '32 in hand' ? 33 : 500;
  return { concurrentJobs: 32, localQueue: { size }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
}

/** Fills Graphile Worker's queue. `drain` gets the function that starts the work. */
export async function drainGraphile(
  connectionString: string,
  inHand: string,
  size: number,
  handle: (order: Order) => void,
  drain: (start: () => Promise<unknown>) => Promise<Figures>,
): Promise<Figures> {
  // Here, because it needs Node 22 or later.
  const { Logger, makeWorkerUtils, run } = await import('graphile-worker');
  const logger = new Logger(() => () => {});
  const utils = await makeWorkerUtils({ connectionString, logger });
  await utils.migrate();
  await utils.addJobs(
    Array.from({ length: size }, (_, number) => ({ identifier: 'bench', payload: new Order(number) })),
  );
  await utils.release();

  let runner: Awaited<ReturnType<typeof run>> | undefined;
  const taskList = { bench: (payload: unknown) => handle(payload as Order) };
  const preset = { worker: settingsFor(inHand) };
  const start = async (): Promise<void> => {
    runner = await run({ connectionString, logger, noHandleSignals: true, taskList, preset });
  };
  return drain(start).finally(() => runner?.stop());
}
