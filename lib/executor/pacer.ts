import { setImmediate } from 'node:timers/promises';
import type { Task } from './task-executor.js';

const RUNS_PER_TURN = 1024;

/** Gives the event loop a turn now and then, for tasks that run outside the pool and so get none from it. */
export class Pacer {
  private runs = 0;

  run(task: Task): Promise<void> {
    this.runs++;
    if (this.runs < RUNS_PER_TURN) return task();
    this.runs = 0;
    return setImmediate().then(task);
  }
}
