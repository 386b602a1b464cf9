import {
  aBoolean,
  aFunction,
  aName,
  anObject,
  aWholeNumber,
  type Rule,
  type Rules,
} from '../support/check-options.js';

/** The long form of a listener's `durable` option. */
export interface DurableOptions<E = unknown> {
  /** Attempts after the first. The default is 10. */
  readonly retries?: number | ((event: E) => number);
  /** The wait before the first retry, which then doubles up to an hour. The default is 1; 0 never waits. */
  readonly retryDelaySeconds?: number;
  /** After this an attempt is reported and its signal is aborted. If it runs on, it keeps its place. The default is 300. */
  readonly timeoutSeconds?: number;
  /** How many events one instance handles at once. The default is 32. */
  readonly concurrency?: number;
  /** Events with the same key are delivered one at a time and in order, across all instances. */
  readonly key?: (event: E) => string;
  /** Asked after a failed attempt. `false` sends the event to the failed list at once. */
  retryIf?(this: void, error: unknown): boolean;
  /** How long after the publish the first attempt is made. It does not go with `key`. */
  readonly delaySeconds?: number | ((event: E) => number);
  /** Each running instance that has the listener gets the event, where otherwise one does. For caches and sockets. */
  readonly everyInstance?: boolean;
  /** The most events in hand on all instances together. */
  readonly globalConcurrency?: number;
  /** The most attempts that begin in any such period, on all instances together. Events wait, and use no attempt. */
  readonly rateLimit?: { readonly limit: number; readonly perSeconds: number };
  /**
   * Of the events with one key, only the last is delivered: `seconds` after it, or `maxSeconds` after the first. It
   * goes with neither `key` nor `delaySeconds`.
   */
  readonly debounce?: {
    readonly key: (event: E) => string;
    /** With 0, a key has at most one waiting delivery, and that is due at once. */
    readonly seconds: number | ((event: E) => number);
    readonly maxSeconds?: number | ((event: E) => number);
  };
  /**
   * While a delivery with this key is waiting, delayed, retrying or active, a repeat is dropped. It goes with neither
   * `key` nor `debounce`.
   */
  readonly unique?: (event: E) => string;
  /** Groups, such as tenants, take turns, so that one's backlog does not hold up another. It does not go with `key`. */
  readonly group?: {
    readonly key: (event: E) => string;
    /** The most events of one group in hand on all instances together. */
    readonly concurrency?: number;
    /** The most attempts of one group that begin in any such period, on all instances together. */
    readonly rateLimit?: { readonly limit: number; readonly perSeconds: number };
  };
  /** One of the module's `queues`. The listener shares its limits, and takes its other options as defaults. */
  readonly queue?: string;
  /** Among the listener's due deliveries the lowest goes first. The default is 0. It does not go with `key`. */
  readonly priority?: number | ((event: E) => number);
  /** How long `history` has the record of a finished delivery. The default is 0. */
  readonly keepSeconds?: number;
}

/** The second argument of a durable listener. */
export interface Delivery {
  /** The same for every attempt at this event by this listener: use it to recognise a repeat. */
  readonly id: string;
  /** The name given to `@DurableEvent`, or that of a named event. */
  readonly eventName: string;
  /** Counts from 1. */
  readonly attempt: number;
  /** Aborted when the attempt has timed out, the delivery is no longer this instance's, or shutdown wants it to end. */
  readonly signal: AbortSignal;
}

/** About 31 years. */
export const LONGEST_DELAY_SECONDS = 1_000_000_000;

export const someSeconds: Rule = {
  expected: `a number from 0 to ${LONGEST_DELAY_SECONDS}`,
  test: (value) => typeof value === 'number' && value >= 0 && value <= LONGEST_DELAY_SECONDS,
};

export const secondsOrFunction: Rule = {
  expected: `a function, or ${someSeconds.expected}`,
  test: (value) => aFunction.test(value) || someSeconds.test(value),
};

export const someRetries: Rule = aWholeNumber(0, 1_000_000);

export const durableRules: Rules<DurableOptions> = {
  retries: {
    expected: `a function, or ${someRetries.expected}`,
    test: (value) => aFunction.test(value) || someRetries.test(value),
  },
  retryDelaySeconds: aWholeNumber(0, 86_400),
  timeoutSeconds: aWholeNumber(1, 86_400),
  concurrency: aWholeNumber(1, 10_000),
  key: aFunction,
  retryIf: aFunction,
  delaySeconds: secondsOrFunction,
  everyInstance: aBoolean,
  globalConcurrency: aWholeNumber(1, 1_000_000),
  rateLimit: anObject,
  debounce: anObject,
  unique: aFunction,
  group: anObject,
  queue: aName,
  priority: {
    expected: 'a function, or a finite number',
    test: (value) => aFunction.test(value) || Number.isFinite(value),
  },
  keepSeconds: someSeconds,
};
