import type { PoolOptions, TaskExecutor } from '../executor/task-executor.js';
import { aBoolean, aFunction, anObject, aWholeNumber, type Rules } from '../support/check-options.js';

/**
 * Gets listeners' errors. Delivery goes on when it returns or resolves; if it throws, that error takes the listener's place.
 *
 * @example
 * ```ts
 * const errorHandler: ErrorHandler = (error, { listenerId }) => alerts.raise(listenerId, error);
 * ```
 */
export type ErrorHandler = (
  error: unknown,
  context: { readonly event: unknown; readonly listenerId: string },
) => unknown;

/** The options of `SimpleApplicationEventMulticaster`, which `EventsModule` takes too. */
export interface MulticasterOptions {
  /** Run every listener on the executor unless it says `async: false`. Built-in events stay in line. */
  readonly async?: boolean;
  /** The size of the pool for async listeners, or an executor of your own. */
  readonly executor?: PoolOptions | TaskExecutor;
  /** Without one, an in-line error rejects the publish and a background error is logged. */
  readonly errorHandler?: ErrorHandler;
  /** How many publishes may nest on one call stack. The default is 256. */
  readonly maxDepth?: number;
  /** How many events may be held or in delivery. The default is 250,000. */
  readonly maxPendingEvents?: number;
}

export type MulticasterSettings = MulticasterOptions & typeof multicasterDefaults;

export const multicasterDefaults = { maxDepth: 256, maxPendingEvents: 250_000 };

export const multicasterRules: Rules<MulticasterOptions> = {
  async: aBoolean,
  executor: anObject,
  errorHandler: aFunction,
  maxDepth: aWholeNumber(1),
  maxPendingEvents: aWholeNumber(1),
};
