import { aWholeNumber, checkOptions } from '../support/check-options.js';
import { attempt, DONE, isThenable, once } from '../support/promises.js';
import { BoundedPool } from './bounded-pool.js';
import { Pacer } from './pacer.js';
import type { PoolOptions, Scheduler, TaskExecutor } from './task-executor.js';

export function createScheduler(place: string, executor: PoolOptions | TaskExecutor): Scheduler {
  if (typeof (executor as TaskExecutor).execute === 'function') return schedulerOn(executor as TaskExecutor);
  checkOptions(`${place}, "executor"`, executor, {
    concurrency: aWholeNumber(1),
    queueCapacity: aWholeNumber(0),
  });
  return new BoundedPool(executor as PoolOptions);
}

function schedulerOn(executor: TaskExecutor): Scheduler {
  const pacer = new Pacer();
  return {
    queueLength: 0,
    offer(task) {
      let refused = false;
      // Not on the publisher's stack, and only once, whatever the executor does with it.
      const run = once(() => DONE.then(() => (refused ? undefined : pacer.run(task))));
      try {
        const result: unknown = executor.execute(run);
        // An `async execute` refuses too late for the listener to run in line, but it still has to run.
        if (isThenable(result)) void attempt(() => result).catch(run);
      } catch {
        refused = true;
      }
      return !refused;
    },
  };
}
