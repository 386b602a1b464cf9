import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from '../support/promises.js';
import type { ClientInterceptor } from './client-interceptor.js';
import { type DatabaseLibrary, hasMethods, type Peek, PROBE } from './database-library.js';
import { recogniseKnex } from './knex.js';
import { recogniseKysely } from './kysely.js';
import type { OpenedTransaction } from './opened-transaction.js';
import { hasFunctions, type Recognition, refuseOutsideTransaction } from './recogniser.js';

interface EntityManager {
  /** The transaction of Knex or Kysely. */
  getTransactionContext(): object | undefined;
  /** The entity manager that this one stands for in the current async context. */
  getContext(validate: boolean): EntityManager;
  fork(options: object): EntityManager;
  flush(): Promise<void>;
  execute(text: string): Promise<unknown>;
}

interface TransactionOptions {
  readonly ctx?: object;
  readonly propagation?: string;
}

export const mikroOrm: DatabaseLibrary = {
  name: 'MikroORM',
  recogniseHandle,
  probe: (handle) => (hasFunctions<EntityManager>(handle, 'execute') ? handle.execute(PROBE) : undefined),
  clients: {
    find,
    intercept: (em, interceptor) => new EntityManagers(interceptor).intercept(em as EntityManager),
  },
};

function recogniseHandle(handle: unknown): Recognition {
  if (!hasFunctions<EntityManager>(handle, 'getTransactionContext')) return undefined;
  // Read once: the global entity manager answers with the transaction of whichever async context asks.
  const transaction = handle.getTransactionContext();
  if (!transaction) return refuseOutsideTransaction("MikroORM's EntityManager");
  // MongoDB's session
  if (hasFunctions<{ endSession: unknown }>(transaction, 'endSession')) return 'other-database';
  // MikroORM 6 is built on Knex, and 7 on Kysely.
  return recogniseKnex(transaction, 'MikroORM') ?? recogniseKysely(transaction, 'MikroORM');
}

function find(value: object, peek: Peek): object | undefined {
  if (hasMethods(peek, 'transactional', 'fork', 'getContext')) return value;
  return hasMethods(peek, 'discoverEntity', 'getMetadata', 'close') ? (peek('em') ?? value) : undefined;
}

/** An entity manager and all its forks. */
class EntityManagers {
  private readonly handleByTransaction = new WeakMap<object, EntityManager>();
  /** For each handle that the running code has left, the fork that takes its place. */
  private readonly standIns = new AsyncLocalStorage<Map<unknown, () => EntityManager>>();

  constructor(private readonly interceptor: ClientInterceptor) {}

  intercept(em: EntityManager): void {
    const { interceptor } = this;
    interceptor.transactionCall(em, 'transactional', {
      describe: (self, [, options]) => this.describe(self, options ?? {}),
    });
    interceptor.handsOut(em, 'fork', (fork: EntityManager) => this.intercept(fork));
    // MikroORM's TransactionContext cannot be reached from here, so it is overruled where it is read.
    interceptor.replace(em, 'getContext', (getContext, self, args) => {
      const resolved = getContext.apply(self, args);
      return resolved === self ? self : (this.standIns.getStore()?.get(resolved)?.() ?? resolved);
    });
  }

  // What the call did shows in the handle. The options alone do not tell, as transactions can be disabled.
  private describe(
    em: EntityManager,
    options: TransactionOptions,
  ): (handle: EntityManager) => OpenedTransaction {
    const caller = em.getContext(false);
    const outer = caller.getTransactionContext() ?? options.ctx;
    const isNested = outer && options.propagation !== 'requires_new';
    return (handle) => {
      const transaction = handle.getTransactionContext();
      if (transaction === outer) return { handle, instead: 'joined' };
      if (!transaction) return { handle, instead: 'suspended' };
      this.handleByTransaction.set(transaction, handle);
      return {
        handle,
        savepointOf: isNested ? (this.handleByTransaction.get(outer) ?? caller) : undefined,
        context: { leave: (task) => this.leave(handle, task) },
        run: (callback) => runAndFlush(handle, callback),
      };
    };
  }

  private leave<T>(handle: EntityManager, task: () => T): T {
    const standIn = once(() => handle.fork({ disableContextResolution: true }));
    return this.standIns.run(new Map(this.standIns.getStore()).set(handle, standIn), task);
  }
}

// MikroORM flushes after the callback, where the events of entity hooks would belong to no transaction.
async function runAndFlush(handle: EntityManager, callback: (handle: unknown) => unknown): Promise<unknown> {
  const result = await callback(handle);
  await handle.flush();
  return result;
}
