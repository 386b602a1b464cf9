import { setImmediate } from 'node:timers';
import { DONE } from '../support/promises.js';
import type { PoolOptions, Scheduler, Task } from './task-executor.js';

/**
 * Starts tasks in order, and each in a later turn of the event loop than the one that offered it. So the
 * publisher goes on first, and listeners that keep publishing to each other leave room for timers and I/O.
 */
export class BoundedPool implements Scheduler {
  queueLength = 0;
  private readonly concurrency: number;
  private readonly capacity: number;
  private offered: Task[] = [];
  private readonly due: Task[][] = [];
  private running = 0;

  constructor({ concurrency = 64, queueCapacity = 10_000 }: PoolOptions) {
    this.concurrency = concurrency;
    this.capacity = concurrency + queueCapacity;
  }

  offer(task: Task): boolean {
    if (this.running + this.queueLength >= this.capacity) return false;
    this.queueLength++;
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
    while (this.running < this.concurrency && this.due[0]) {
      const batch = this.due[0];
      const task = batch.pop()!;
      if (batch.length === 0) this.due.shift();
      this.queueLength--;
      this.running++;
      const outcome = task();
      if (outcome === DONE) this.running--;
      else void outcome.then(this.finished);
    }
  }
}
