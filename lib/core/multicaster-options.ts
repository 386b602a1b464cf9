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
export type ErrorHandler = (error: unknown, context: ErrorContext) => unknown;

/** The second argument of the error handler. */
export interface ErrorContext {
  readonly event: unknown;
  readonly listenerId: string;
  /** Only for a listener that is retried. */
  readonly delivery?: DeliveryAttempt;
}

/** The attempt that has failed. No other follows one that is `final`. */
export interface DeliveryAttempt {
  readonly id: string;
  readonly attempt: number;
  readonly final: boolean;
  /** Set if the attempt has passed its timeout and runs on. It may still succeed, and is reported again if it fails. */
  readonly isRunning?: true;
}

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

export const defaultLimits = { maxDepth: 256, maxPendingEvents: 250_000 };

export type Limits = Readonly<typeof defaultLimits>;

export const multicasterRules: Rules<MulticasterOptions> = {
  async: aBoolean,
  executor: anObject,
  errorHandler: aFunction,
  maxDepth: aWholeNumber(1),
  maxPendingEvents: aWholeNumber(1),
};
