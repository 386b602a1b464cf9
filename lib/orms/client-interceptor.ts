import { entryOf } from '../support/maps.js';
import type { Beginning, CallbackBeginning, Moments, TransactionWatcher, Work } from './moments.js';
import { TransactionReport } from './transaction-report.js';

export type Method = (...args: unknown[]) => unknown;

export interface TransactionCall<Self, Handle> {
  /** Asked as the call is made. Its result is asked when the library calls the callback. */
  readonly describe: (self: Self, args: readonly unknown[]) => (handle: Handle) => CallbackBeginning;
  /** The methods that the library's promise has beyond those of a promise. */
  readonly promiseMethods?: readonly string[];
}

/** Replaces the methods of one library's client. */
export type Intercept = (client: object, interceptor: ClientInterceptor) => void;

/** On a method of ours, the interceptor that made it. */
const MAKER = Symbol('maker');

const interceptors = new WeakMap<object, ClientInterceptor>();

/**
 * Shows a client's transactions to its watchers, by replacing methods on the client and on what it hands out.
 * Apps that follow the same client share one, so that they can close in any order.
 */
export class ClientInterceptor {
  private watchers: readonly TransactionWatcher[] = [];
  /** The reported transactions that have no outcome yet. Their commits must be seen even after the apps have closed. */
  private unfinished = 0;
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
    this.restoreIfIdle();
  }

  /** Reports the first moment, and returns the way to report the others. */
  begun(beginning: Beginning): TransactionReport {
    const apps: Moments[] = [];
    for (const watcher of this.watchers) {
      const moments = watcher.begun(beginning, this.client);
      if (moments) apps.push(moments);
    }
    if (beginning.savepointOf) return new TransactionReport(apps, undefined);
    this.unfinished++;
    return new TransactionReport(apps, () => {
      this.unfinished--;
      this.restoreIfIdle();
    });
  }

  /** Reports a call with a callback. `open` makes the call, with what stands in for `callback`. */
  called<Handle>(
    open: (callback: (handle: Handle) => unknown) => unknown,
    callback: Method,
    describe: (handle: Handle) => CallbackBeginning,
  ): Promise<unknown> {
    return this.watch(
      this.watchers,
      (work) => open((handle) => work(describe(handle))) as PromiseLike<unknown>,
      (beginning) => (beginning.run ? beginning.run(callback) : callback(beginning.handle)),
    );
  }

  /** For a method that takes a transaction's callback. A call without one is left alone. */
  transactionCall<Self, Handle>(target: Self, name: string, call: TransactionCall<Self, Handle>): void {
    this.replace(target, name, (method, self, args) => {
      const index = args.findIndex((argument) => typeof argument === 'function');
      if (index < 0) return method.apply(self, args);
      let theirs: unknown;
      const open = (callback: unknown): unknown => {
        theirs = method.apply(self, args.with(index, callback));
        return theirs;
      };
      const ours = this.called(open, args[index] as Method, call.describe(self, args));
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

  /** Does nothing if it is replaced already, or if `target` has no such method, as in another version or in a mock. */
  replace<Self>(
    target: Self,
    name: string,
    around: (method: Method, self: Self, args: unknown[]) => unknown,
  ): void {
    const owner = Object(target) as Record<string, unknown>;
    const original = owner[name] as Method & { [MAKER]?: unknown };
    if (typeof original !== 'function' || original[MAKER] === this) return;
    const apply = (method: Method, self: Self, args: unknown[]): unknown =>
      this.isIdle ? method.apply(self, args) : around(method, self ?? target, args);
    const own = Object.getOwnPropertyDescriptor(owner, name);
    // A client hands out something for each transaction, and a Proxy and `defineProperty` are slow enough to show there.
    if (this.isInstalled && !own) {
      const replacement = function (this: Self, ...args: unknown[]): unknown {
        return apply(original, this, args);
      };
      replacement[MAKER] = this;
      owner[name] = replacement;
      return;
    }
    // A Proxy, so that the method keeps its own members, such as those of a test's spy.
    const get = (method: Method, key: PropertyKey): unknown =>
      key === MAKER ? this : Reflect.get(method, key);
    const value = new Proxy(original, { apply, get });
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

  private get isIdle(): boolean {
    return this.watchers.length === 0 && this.unfinished === 0;
  }

  private restoreIfIdle(): void {
    if (!this.isIdle) return;
    for (const restore of this.restorers.splice(0).reverse()) restore();
    if (interceptors.get(this.client) === this) interceptors.delete(this.client);
  }

  /** Makes the call inside all the watchers. */
  private watch(
    watchers: readonly TransactionWatcher[],
    open: (work: Work) => PromiseLike<unknown>,
    work: Work,
    index = 0,
  ): Promise<unknown> {
    const watcher = watchers[index];
    if (!watcher) return Promise.resolve(open(work));
    const isLast = index === watchers.length - 1;
    const inner = isLast ? open : (next: Work) => this.watch(watchers, open, next, index + 1);
    return watcher.called(inner, work, this.client);
  }
}

function forward(ours: Promise<unknown>, theirs: unknown, name: string): void {
  const method = (Object(theirs) as Record<string, unknown>)[name];
  if (typeof method !== 'function') return;
  Reflect.set(ours, name, (...args: unknown[]) => {
    const result: unknown = method.apply(theirs, args);
    return result === theirs ? ours : result;
  });
}
