import { setImmediate } from 'node:timers/promises';
import { entryOf } from '../support/maps.js';
import { andThen, DONE } from '../support/promises.js';
import { outcomeOfFailedCommit } from './failed-commit.js';
import type { Interceptor, Method } from './interceptor.js';
import type { Moments, TransactionWatcher } from './moments.js';

export interface QueryRunner {
  readonly isReleased: boolean;
  readonly isTransactionActive: boolean;
}

export interface RunnerKind {
  /** One runner serves all, and is never given up. */
  readonly isShared: boolean;
  readonly isSeenByDriver: boolean;
}

/** Every transaction of TypeORM is that of a query runner. */
export function interceptRunners(
  prototype: object,
  interceptor: Interceptor,
  { isShared, isSeenByDriver }: RunnerKind,
): void {
  const watches = new WeakMap<QueryRunner, RunnerWatch>();
  const around =
    (step: 'commit' | 'rollback' | 'release') => (method: Method, runner: QueryRunner, args: unknown[]) => {
      const send = (): Promise<void> => method.apply(runner, args) as Promise<void>;
      return watches.get(runner)?.[step](send) ?? send();
    };
  // There is a runner for each query, so one is watched only from its first transaction.
  interceptor.replace(prototype, 'startTransaction', (start, runner: QueryRunner, args) => {
    // The driver and the call then know all that the runner could tell.
    if (isSeenByDriver && interceptor.watcher.isInCall && !watches.has(runner))
      return start.apply(runner, args);
    const watch = entryOf(watches, runner, () => new RunnerWatch(runner, isShared));
    return watch.start(() => start.apply(runner, args) as Promise<void>, interceptor.watcher);
  });
  interceptor.replace(prototype, 'commitTransaction', around('commit'));
  interceptor.replace(prototype, 'rollbackTransaction', around('rollback'));
  if (!isShared) interceptor.replace(prototype, 'release', around('release'));
}

class RunnerWatch {
  /** The transaction, and then its savepoints. */
  private readonly levels: (Moments | undefined)[] = [];
  private afterwards = DONE;

  constructor(
    private readonly runner: QueryRunner,
    private readonly isShared: boolean,
  ) {}

  start(send: () => Promise<void>, watcher: TransactionWatcher): Promise<void> {
    const { runner } = this;
    const savepointOf = runner.isTransactionActive ? runner : undefined;
    const isNamedBy = (value: unknown): boolean => standsFor(runner, value);
    return watcher.opening((begun) =>
      send().then(() => void this.levels.push(begun({ handle: runner, isNamedBy, savepointOf }))),
    );
  }

  commit(send: () => Promise<void>): Promise<void> {
    const level = this.levels.at(-1);
    // A driver prepares at the real COMMIT, after the user's hooks.
    if (!level || level.isSeenByDriver) return this.end(send);
    return this.end(async () => {
      await level.aboutToCommit();
      try {
        await send();
      } catch (error) {
        // The error of an after-commit hook undoes nothing.
        if (!this.runner.isTransactionActive) level.ended('committed');
        else if (outcomeOfFailedCommit(error) === 'unknown') level.ended('unknown');
        throw error;
      }
      level.ended('committed');
    });
  }

  rollback(send: () => Promise<void>): Promise<void> {
    const level = this.levels.at(-1);
    return this.end(() => send().finally(() => level?.ended('rolled back')));
  }

  release(send: () => Promise<void>): Promise<void> {
    for (const level of this.levels.splice(0)) level?.ended('rolled back');
    return this.afterwards === DONE ? send() : send().then(() => this.afterwards);
  }

  private async end(send: () => Promise<void>): Promise<void> {
    const letGo = this.levels.at(-1)?.hold();
    try {
      await send();
      this.levels.pop();
    } finally {
      if (!this.runner.isTransactionActive) this.levels.length = 0;
      const afterwards = letGo?.() ?? DONE;
      if (afterwards !== DONE) await this.waitFor(afterwards);
    }
  }

  /**
   * The runner keeps its connection until `release`. If every commit waited here for a listener that needs another, a
   * full pool would never move again. So a listener that does I/O is waited for in `release`.
   */
  private waitFor(afterwards: Promise<void>): Promise<void> {
    if (this.isShared || this.levels.length > 1) return afterwards;
    this.afterwards = andThen(this.afterwards, () => afterwards);
    return Promise.race([afterwards, setImmediate()]);
  }
}

/** The runner itself, its entity manager or a repository. */
export function standsFor(runner: QueryRunner, value: unknown): boolean {
  return value === runner || (Object(value) as { queryRunner?: unknown }).queryRunner === runner;
}
