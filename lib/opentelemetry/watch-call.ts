import { RetryLater } from '../durable/retry-later.js';
import type { Delivery } from '../listeners/durable-options.js';
import { DONE, isThenable } from '../support/promises.js';

export interface Thrown {
  readonly error: unknown;
}

/** A durable listener that postpones its event has not failed. */
export function isFailure(thrown: Thrown | undefined, delivery: Delivery | undefined): thrown is Thrown {
  return thrown !== undefined && !(delivery && thrown.error instanceof RetryLater);
}

/** Tells `onEnd` how a call ended. One that returns no promise stays synchronous. */
export function watchCall(call: () => unknown, onEnd: (thrown?: Thrown) => void): unknown {
  const succeed = (value: unknown): unknown => {
    onEnd();
    return value;
  };
  const fail = (error: unknown): never => {
    onEnd({ error });
    throw error;
  };
  let result: unknown;
  try {
    result = call();
  } catch (error) {
    fail(error);
  }
  return result !== DONE && isThenable(result)
    ? Promise.resolve(result).then(succeed, fail)
    : succeed(result);
}
