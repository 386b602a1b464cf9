import { setImmediate } from 'node:timers';
import { DONE } from '../support/promises.js';
import type { PoolOptions, Scheduler, Task } from './task-executor.js';

/**
 * Starts tasks in order, and each in a later turn of the event loop than the one that offered it. So the
 * publisher goes on first, and listeners that keep publishing to each other leave room for timers and I/O.
 */
export class BoundedPool implements Scheduler {
  private readonly concurrency: number;
  private readonly capacity: number;
  private offered: Task[] = [];
  private readonly due: Task[][] = [];
  private waiting = 0;
  private running = 0;

  constructor({ concurrency = 64, queueCapacity = 10_000 }: PoolOptions) {
    this.concurrency = concurrency;
    this.capacity = concurrency + queueCapacity;
  }

  offer(task: Task): boolean {
    if (this.running + this.waiting >= this.capacity) return false;
    this.waiting++;
    if (this.offered.push(task) === 1) setImmediate(this.nextTurn);
    return true;
  }

  private readonly nextTurn = (): void => {
    // Reversed, so that taking a task is a `pop`, which also lets go of it.
    this.due.push(this.offered.reverse());
    this.offered = [];
    this.fill();
  };

  private readonly finished = (): void => {
    this.running--;
    this.fill();
  };

  private fill(): void {
    for (let batch; this.running < this.concurrency && (batch = this.due[0]);) {
      const task = batch.pop()!;
      if (batch.length === 0) this.due.shift();
      this.waiting--;
      this.running++;
      const outcome = task();
      if (outcome === DONE) this.running--;
      else void outcome.then(this.finished);
    }
  }
}
