import { entryOf } from '../support/maps.js';
import type { OpenedTransaction, TransactionWatcher } from './opened-transaction.js';

type Method = (...args: unknown[]) => unknown;
type Work = (opened: OpenedTransaction) => unknown;

export interface TransactionCall<Self, Handle> {
  /** Asked as the call is made. Its result is asked when the library calls the callback. */
  readonly describe: (self: Self, args: readonly unknown[]) => (handle: Handle) => OpenedTransaction;
  /** The methods that the library's promise has beyond those of a promise. */
  readonly promiseMethods?: readonly string[];
}

/** Replaces the methods of one library's client. */
export type Intercept = (client: object, interceptor: ClientInterceptor) => void;

const interceptors = new WeakMap<object, ClientInterceptor>();

/**
 * Shows a client's transaction calls to its watchers, by replacing methods on the client and on what it hands out.
 * Apps that follow the same client share one, so that they can close in any order.
 */
export class ClientInterceptor {
  private watchers: readonly TransactionWatcher[] = [];
  private readonly restorers: (() => void)[] = [];
  /** What the client hands out later is not kept for restoring. With no watcher, its methods only pass calls on. */
  private isInstalled = false;

  private constructor(private readonly client: object) {}

  static of(client: object, intercept: Intercept): ClientInterceptor {
    return entryOf(interceptors, client, () => {
      const interceptor = new ClientInterceptor(client);
      intercept(client, interceptor);
      interceptor.isInstalled = true;
      return interceptor;
    });
  }

  addWatcher(watcher: TransactionWatcher): void {
    if (!this.watchers.includes(watcher)) this.watchers = [...this.watchers, watcher];
  }

  /** Without its last watcher, the client is as it was. */
  removeWatcher(watcher: TransactionWatcher): void {
    this.watchers = this.watchers.filter((each) => each !== watcher);
    if (this.watchers.length > 0) return;
    for (const restore of this.restorers.splice(0).reverse()) restore();
    interceptors.delete(this.client);
  }

  /** For a method that takes a transaction's callback. A call without one is left alone. */
  transactionCall<Self, Handle>(target: Self, name: string, call: TransactionCall<Self, Handle>): void {
    this.replace(target, name, (method, self, args) => {
      const index = args.findIndex((argument) => typeof argument === 'function');
      if (index < 0) return method.apply(self, args);
      const callback = args[index] as Method;
      const describe = call.describe(self, args);
      let theirs: unknown;
      const open = (work: Work): PromiseLike<unknown> => {
        const watched = (handle: Handle): unknown => work(describe(handle));
        theirs = method.apply(self, args.with(index, watched));
        return theirs as PromiseLike<unknown>;
      };
      const ours = watch(this.watchers, open, (opened) =>
        opened.run ? opened.run(callback) : callback(opened.handle),
      );
      for (const each of call.promiseMethods ?? []) forward(ours, theirs, each);
      return ours;
    });
  }

  /** For a method whose result has transaction calls too. */
  handsOut<Result>(target: unknown, name: string, intercept: (result: Result) => void): void {
    this.replace(target, name, (method, self, args) => {
      const result = method.apply(self, args);
      if (result !== self) intercept(result as Result);
      return result;
    });
  }

  /** Does nothing if `target` has no such method, as in another version of the library, or in a mock. */
  replace<Self>(
    target: Self,
    name: string,
    around: (method: Method, self: Self, args: unknown[]) => unknown,
  ): void {
    const owner = Object(target) as Record<string, unknown>;
    const original = owner[name];
    if (typeof original !== 'function') return;
    // A Proxy, so that the method keeps its own members, such as those of a test's spy.
    const value = new Proxy(original as Method, {
      apply: (method, self: Self, args: unknown[]) =>
        this.watchers.length > 0 ? around(method, self ?? target, args) : method.apply(self, args),
    });
    const own = Object.getOwnPropertyDescriptor(owner, name);
    // A client hands out something for each transaction, and `defineProperty` is slow enough to show there.
    if (this.isInstalled && !own) {
      owner[name] = value;
      return;
    }
    const enumerable = own?.enumerable ?? false;
    Object.defineProperty(owner, name, { value, enumerable, configurable: true, writable: true });
    if (this.isInstalled) return;
    this.restorers.push(() => {
      // Somebody has wrapped ours since, and would lose their wrapper.
      if (owner[name] !== value) return;
      if (!own) Reflect.deleteProperty(owner, name);
      // The descriptors of Prisma's Proxy have no value.
      else Object.defineProperty(owner, name, own.get ? own : { ...own, value: original });
    });
  }
}

/** Makes the call inside all the watchers. */
function watch(
  watchers: readonly TransactionWatcher[],
  open: (work: Work) => PromiseLike<unknown>,
  work: Work,
  index = 0,
): Promise<unknown> {
  const isLast = index === watchers.length - 1;
  return watchers[index]!(isLast ? open : (inner) => watch(watchers, open, inner, index + 1), work);
}

function forward(ours: Promise<unknown>, theirs: unknown, name: string): void {
  const method = (Object(theirs) as Record<string, unknown>)[name];
  if (typeof method !== 'function') return;
  Reflect.set(ours, name, (...args: unknown[]) => {
    const result: unknown = method.apply(theirs, args);
    if (result === theirs) return ours;
    // The caller has taken the outcome from the library's promise, as with Knex's `asCallback`.
    if (result instanceof Promise) ours.catch(() => {});
    return result;
  });
}
