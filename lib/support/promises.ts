/** What a step returns when it finished without waiting. Comparing with it saves a promise and a tick. */
export const DONE: Promise<void> = Promise.resolve();

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}

/** Runs `action` and drops its result: a throw becomes a rejection, and no need to wait becomes `DONE`. */
export function attempt(action: () => unknown): Promise<void> {
  try {
    const result = action();
    return result !== DONE && isThenable(result) ? Promise.resolve(result).then(() => {}) : DONE;
  } catch (error) {
    return Promise.reject(error);
  }
}

/** Like `first.then(next)`, but on this call stack when `first` is `DONE`. */
export function andThen(first: Promise<void>, next: () => Promise<void>): Promise<void> {
  return first === DONE ? next() : first.then(next);
}

/** Like `first.finally(last)`, but on this call stack when `first` is `DONE`. */
export function andFinally(first: Promise<void>, last: () => Promise<void>): Promise<void> {
  return first === DONE ? last() : first.finally(last);
}

/** Like `first.catch(handle)`, but keeps `DONE`. */
export function orElse(first: Promise<void>, handle: (error: unknown) => Promise<void>): Promise<void> {
  return first === DONE ? DONE : first.catch(handle);
}

/** Runs `action` on the first call; every call gets that outcome. */
export function once<Args extends unknown[], T>(action: (...args: Args) => T): (...args: Args) => T {
  let first: { outcome: T } | undefined;
  return (...args) => {
    first ??= { outcome: action(...args) };
    return first.outcome;
  };
}
