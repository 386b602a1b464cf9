import { DONE, isThenable } from '../support/promises.js';

/** Tells `onEnd` how a call ended. One that returns no promise stays synchronous. */
export function watchCall(call: () => unknown, onEnd: (failure?: { error: unknown }) => void): unknown {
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
