import { entryOf } from '../support/maps.js';
import { chainOf } from '../support/reflection.js';
import { MissingMember, unknownVersion } from './missing-member.js';
import type { CallbackBeginning, TransactionWatcher } from './moments.js';

export type Method = (...args: unknown[]) => unknown;
type Around<Self> = (method: Method, self: Self, args: unknown[]) => unknown;

/** Asked as a call with a callback is made. Its result is asked when the library calls the callback. */
export type Describe<Self, Handle> = (
  self: Self,
  args: readonly unknown[],
) => (handle: Handle) => CallbackBeginning;

/** How the clients of one library are followed. */
export interface Interception {
  readonly packageName: string;
  /** Throws `MissingMember` for a version that lacks something. */
  intercept(client: object, interceptor: Interceptor): void;
}

/** Shows the transactions of drivers and clients to the watcher, by replacing their methods until it is closed. */
export class Interceptor {
  private readonly clients = new WeakSet<object>();
  /** By the name of the method. They are held weakly, since the clients of tenants come and go. */
  private readonly restorers = new WeakMap<object, Map<string, () => void>>();
  private readonly targets = new Set<WeakRef<object>>();
  private readonly collected = new FinalizationRegistry<WeakRef<object>>((target) =>
    this.targets.delete(target),
  );
  private isClosed = false;

  constructor(readonly watcher: TransactionWatcher) {}

  /** Throws if the client lacks something that we lean on. */
  add(client: object, library: Interception): void {
    if (this.isClosed || this.clients.has(client)) return;
    try {
      library.intercept(client, this);
    } catch (error) {
      throw error instanceof MissingMember ? unknownVersion(library.packageName, error) : error;
    }
    this.clients.add(client);
  }

  close(): void {
    this.isClosed = true;
    for (const reference of this.targets) {
      const target = reference.deref();
      for (const restore of (target && this.restorers.get(target)?.values()) ?? []) restore();
    }
  }

  /** For a method of a client or of a class. Does nothing if it is replaced already. */
  replace<Self>(target: unknown, name: string, around: Around<Self>): void {
    const owner = Object(target) as Record<string, unknown>;
    if (this.restorers.get(owner)?.has(name)) return;
    const original = owner[name];
    if (typeof original !== 'function') throw new MissingMember(name);
    // A Proxy, so that the method keeps its own members, such as those of a test's spy.
    const value = new Proxy(original as Method, {
      apply: (method, self: unknown, args: unknown[]) =>
        this.isClosed ? method.apply(self, args) : around(method, (self ?? target) as Self, args),
    });
    const own = Object.getOwnPropertyDescriptor(owner, name);
    const enumerable = own?.enumerable ?? false;
    Object.defineProperty(owner, name, { value, enumerable, configurable: true, writable: true });
    this.restorersOf(owner).set(name, () => {
      // Somebody has wrapped ours since, and would lose their wrapper.
      if (owner[name] !== value) return;
      if (!own) Reflect.deleteProperty(owner, name);
      // The descriptors of Prisma's Proxy have no value.
      else Object.defineProperty(owner, name, own.get ? own : { ...own, value: original });
    });
  }

  /** For a method that `instance` inherits, which then holds for every copy, fork and tenant of its class. */
  replaceInClass<Self>(instance: unknown, name: string, around: Around<Self>): void {
    const owner = chainOf(instance).find((link, index) => index > 0 && Object.hasOwn(link, name));
    this.replace(owner, name, around);
  }

  /** For what a client hands out for one transaction. A Proxy and `defineProperty` are slow enough to show there. */
  wrap<Self>(target: Self, name: string, around: Around<Self>): void {
    const owner = Object(target) as Record<string, unknown>;
    const original = owner[name] as Method;
    if (typeof original !== 'function') return;
    const isClosed = (): boolean => this.isClosed;
    owner[name] = function (this: Self, ...args: unknown[]): unknown {
      return isClosed() ? original.apply(this, args) : around(original, this ?? target, args);
    };
  }

  /** Reports a call with a callback. `open` makes the call, with what stands in for `callback`. */
  called<Handle>(
    open: (callback: (handle: Handle) => unknown) => unknown,
    callback: Method,
    describe: (handle: Handle) => CallbackBeginning,
  ): Promise<unknown> {
    return this.watcher.called(
      (work) => open((handle) => work(describe(handle))) as PromiseLike<unknown>,
      (beginning) => (beginning.run ? beginning.run(callback) : callback(beginning.handle)),
    );
  }

  /**
   * Goes around a method that takes a transaction's callback. A call without one is left alone. `promiseMethods` are
   * those that the library's promise has beyond the usual.
   */
  aroundCall<Self, Handle>(
    describe: Describe<Self, Handle>,
    promiseMethods: readonly string[] = [],
  ): Around<Self> {
    return (method, self, args) => {
      const index = args.findIndex((argument) => typeof argument === 'function');
      if (index < 0) return method.apply(self, args);
      let theirs: unknown;
      const open = (callback: unknown): unknown => {
        theirs = method.apply(self, args.with(index, callback));
        return theirs;
      };
      const ours = this.called(open, args[index] as Method, describe(self, args));
      for (const each of promiseMethods) forward(ours, theirs, each);
      return ours;
    };
  }

  private restorersOf(target: object): Map<string, () => void> {
    return entryOf(this.restorers, target, () => {
      const reference = new WeakRef(target);
      this.targets.add(reference);
      this.collected.register(target, reference);
      return new Map();
    });
  }
}

/** Goes around a method whose result has transaction calls too. */
export function handingOut<Result>(intercept: (result: Result) => void): Around<unknown> {
  return (method, self, args) => {
    const result = method.apply(self, args);
    if (result !== self) intercept(result as Result);
    return result;
  };
}

function forward(ours: Promise<unknown>, theirs: unknown, name: string): void {
  const method = (Object(theirs) as Record<string, unknown>)[name];
  if (typeof method !== 'function') return;
  Reflect.set(ours, name, (...args: unknown[]) => {
    const result: unknown = method.apply(theirs, args);
    return result === theirs ? ours : result;
  });
}
