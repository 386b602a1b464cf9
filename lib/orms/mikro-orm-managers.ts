import { AsyncLocalStorage } from 'node:async_hooks';
import { DONE, once } from '../support/promises.js';
import { outcomeOfFailedCommit } from './failed-commit.js';
import { handingOut, type Interceptor, type Method } from './interceptor.js';
import type { CallbackBeginning, LibraryContext, TransactionWatcher } from './moments.js';
import { hasFunctions } from './recogniser.js';
import { TransactionReport } from './transaction-report.js';

export interface EntityManager {
  /** The transaction of Knex or Kysely. */
  getTransactionContext(): object | undefined;
  /** The entity manager that this one stands for in the current async context. */
  getContext(validate: boolean): EntityManager;
  getConnection(type: 'write'): Connection;
  fork(options: object): EntityManager;
  flush(): Promise<void>;
  execute(text: string): Promise<unknown>;
}

interface Connection {
  rollback(transaction: object, hooks: Hooks | undefined): Promise<void>;
}

/** Calls the user's subscribers. */
interface Hooks {
  readonly em?: EntityManager;
  dispatchEvent(event: string, transaction?: object): Promise<void>;
}

type AroundHooks = (event: string, transaction: object, callHooks: () => Promise<void>) => Promise<void>;

interface TransactionOptions {
  readonly ctx?: object;
  readonly propagation?: string;
  readonly eventBroadcaster?: Hooks;
}

/** An entity manager's `flush`, `commit` or `rollback` that is under way. It is not fit for listeners until that ends. */
interface ManagerCall {
  readonly isCommit: boolean;
  readonly holds: (() => Promise<void>)[];
}

/** An entity manager, all its forks, and the connection on which they begin and end their transactions. */
export class EntityManagers {
  /** By the transaction of Knex or Kysely. */
  private readonly reports = new WeakMap<object, TransactionReport>();
  private readonly calls = new WeakMap<EntityManager, ManagerCall>();
  /** For each entity manager that the running code has left, the fork that takes its place. */
  private readonly standIns = new AsyncLocalStorage<Map<unknown, () => EntityManager>>();

  constructor(private readonly interceptor: Interceptor) {}

  interceptAll(em: EntityManager): void {
    this.interceptConnection(em.getConnection('write'));
    this.interceptManager(em, 'replace');
  }

  private interceptConnection(connection: Connection): void {
    const { interceptor } = this;
    const rollback = connection.rollback.bind(connection);
    const aroundTransactional = interceptor.aroundCall((_, [, options]) => {
      const savepointOf = (options as TransactionOptions | undefined)?.ctx;
      return (handle) => ({ handle, savepointOf });
    });
    interceptor.replace(connection, 'transactional', aroundTransactional);
    interceptor.replace(connection, 'begin', (begin, self, [options = {}]) =>
      interceptor.watcher.opening((begun) =>
        this.begin(
          options as TransactionOptions,
          (changed) => begin.call(self, changed) as Promise<object>,
          begun,
        ),
      ),
    );
    interceptor.replace(connection, 'commit', (commit, self, args) => {
      const [transaction, hooks] = args as [object, Hooks | undefined];
      const report = this.reports.get(transaction);
      if (!report) return commit.apply(self, args);
      const send = (changed: Hooks): unknown => commit.call(self, transaction, changed, ...args.slice(2));
      return commitWith(report, hooks, send, () => rollback(transaction, hooks));
    });
    interceptor.replace(connection, 'rollback', (method, self, args) => {
      const send = (): unknown => method.apply(self, args);
      return this.reports.get(args[0] as object)?.rollback(send) ?? send();
    });
  }

  private async begin(
    options: TransactionOptions,
    send: (options: TransactionOptions) => Promise<object>,
    begun: TransactionWatcher['begun'],
  ): Promise<object> {
    let report: TransactionReport | undefined;
    const eventBroadcaster = withHooks(options.eventBroadcaster, (event, transaction, callHooks) => {
      if (event === 'afterTransactionStart') report = this.reportOn(transaction, options, begun);
      return callHooks();
    });
    try {
      const transaction = await send({ ...options, eventBroadcaster });
      // MikroORM 6 calls no hooks for a savepoint.
      report ??= this.reportOn(transaction, options, begun);
      return transaction;
    } catch (error) {
      await report?.rollback(() => {});
      throw error;
    }
  }

  private reportOn(
    handle: object,
    { ctx, eventBroadcaster }: TransactionOptions,
    begun: TransactionWatcher['begun'],
  ): TransactionReport | undefined {
    const em = eventBroadcaster?.em;
    const isNamedBy = (value: unknown): boolean =>
      hasFunctions<EntityManager>(value, 'getTransactionContext') && value.getTransactionContext() === handle;
    const context = em && this.contextOf(em);
    const moments = begun({ handle, isNamedBy, savepointOf: ctx, context });
    if (!moments) return undefined;
    const report = new TransactionReport(moments);
    this.reports.set(handle, report);
    if (em) this.calls.get(em)?.holds.push(moments.hold());
    return report;
  }

  private contextOf(em: EntityManager): LibraryContext {
    return {
      leave: (task) => {
        const standIn = once(() => em.fork({ disableContextResolution: true }));
        return this.standIns.run(new Map(this.standIns.getStore()).set(em, standIn), task);
      },
      // `commit` has flushed by now.
      reenter: (task) => (this.calls.get(em)?.isCommit ? task().then(() => em.flush()) : task()),
    };
  }

  private interceptManager(em: EntityManager, how: 'replace' | 'wrap'): void {
    const { interceptor } = this;
    interceptor[how](em, 'transactional', interceptor.aroundCall(describe));
    interceptor[how](em, 'fork', this.aroundFork);
    interceptor[how](em, 'getContext', this.aroundGetContext);
    interceptor[how](em, 'flush', this.aroundCall);
    interceptor[how](em, 'rollback', this.aroundCall);
    interceptor[how](em, 'commit', this.aroundCommit);
  }

  private readonly aroundFork = handingOut((fork: EntityManager) => this.interceptManager(fork, 'wrap'));

  // MikroORM's TransactionContext cannot be reached from here, so it is overruled where it is read.
  private readonly aroundGetContext = (getContext: Method, self: EntityManager, args: unknown[]): unknown => {
    const resolved = getContext.apply(self, args);
    return resolved === self ? self : (this.standIns.getStore()?.get(resolved)?.() ?? resolved);
  };

  private readonly aroundCall = (method: Method, self: EntityManager, args: unknown[]): unknown =>
    this.during(self.getContext(false), false, () => method.apply(self, args));

  private readonly aroundCommit = (commit: Method, self: EntityManager, args: unknown[]): unknown =>
    this.during(self.getContext(false), true, () => commit.apply(self, args));

  /** The later phases wait for the end of the call. */
  private async during(em: EntityManager, isCommit: boolean, send: () => unknown): Promise<unknown> {
    if (this.calls.has(em)) return send();
    const report = this.reports.get(em.getTransactionContext()!);
    const holds = report ? [report.moments.hold()] : [];
    this.calls.set(em, { isCommit, holds });
    try {
      return await send();
    } finally {
      this.calls.delete(em);
      for (const letGo of holds) await letGo();
    }
  }
}

/** The user's before-commit hooks are still in the transaction, and an error of their after-commit hooks undoes nothing. */
function commitWith(
  report: TransactionReport,
  hooks: Hooks | undefined,
  send: (hooks: Hooks) => unknown,
  takeBack: () => unknown,
): Promise<void> {
  const reporting = withHooks(hooks, async (event, _transaction, callHooks) => {
    if (event === 'afterTransactionCommit') report.moments.ended('committed');
    if (event !== 'beforeTransactionCommit') return callHooks();
    await callHooks();
    await report.aboutToCommit(takeBack);
  });
  return report.end(async () => {
    await send(reporting);
    report.moments.ended('committed');
  }, outcomeOfFailedCommit);
}

function withHooks(hooks: Hooks | undefined, around: AroundHooks): Hooks {
  const changed = Object.create(hooks ?? null) as Hooks;
  changed.dispatchEvent = (event, transaction) =>
    around(event, transaction!, () => hooks?.dispatchEvent(event, transaction) ?? DONE);
  return changed;
}

// What the call did shows in the handle. The options alone do not tell, as transactions can be disabled.
function describe(em: EntityManager, args: readonly unknown[]): (handle: EntityManager) => CallbackBeginning {
  const options = (args[1] ?? {}) as TransactionOptions;
  const outer = em.getTransactionContext() ?? options.ctx;
  const savepointOf = options.propagation === 'requires_new' ? undefined : outer;
  return (handle) => {
    const transaction = handle.getTransactionContext();
    if (transaction === outer) return { handle, instead: 'joined' };
    if (!transaction) return { handle, instead: 'suspended' };
    return { handle, savepointOf, run: (callback) => runAndFlush(handle, callback) };
  };
}

// MikroORM flushes after the callback, which is too late for `BEFORE_COMMIT` listeners to see its rows.
async function runAndFlush(handle: EntityManager, callback: (handle: unknown) => unknown): Promise<unknown> {
  const result = await callback(handle);
  await handle.flush();
  return result;
}
