/**
 * Runs async listeners in place of the built-in pool. If `execute` throws, the listener runs in line.
 *
 * @example
 * ```ts
 * const executor: TaskExecutor = { execute: (task) => void queue.add(task) };
 * ```
 */
export interface TaskExecutor {
  /** Must call `task` once, sooner or later. The task never rejects. */
  execute(task: () => Promise<void>): void;
}

/** The size of the built-in pool. */
export interface PoolOptions {
  /** How many listeners run at once. The default is 64. */
  readonly concurrency?: number;
  /** How many more may wait. The default is 10,000. */
  readonly queueCapacity?: number;
}

/** Never throws or rejects, and returns `DONE` if it did not have to wait. */
export type Task = () => Promise<void>;

export interface Scheduler {
  readonly queueLength: number;
  /** False if there is no room, which is too common under load to be worth an exception. */
  offer(task: Task): boolean;
}
