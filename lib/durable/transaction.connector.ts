import { classNameOf } from '../support/log.js';
import type { Transaction } from '../transactions/transaction.js';
import type { DurableEventsModuleOptions, SqlExecutor } from './durable-module.options.js';
import type { JobStore } from './job.store.js';
import { adaptKnownHandle } from './known-handles.js';

interface Identity {
  readonly database: string;
  readonly began: string;
}

// Needs no table and no privilege, so it cannot abort the caller's transaction.
const IDENTITY = `SELECT current_database() || ' ' || extract(epoch FROM pg_postmaster_start_time()) AS database,
  extract(epoch FROM now())::text AS began`;

/** Finds the way to write a job inside a caller's transaction. */
export class TransactionConnector {
  private readonly executors = new WeakMap<Transaction, Promise<SqlExecutor | undefined>>();
  private database: string | undefined;

  constructor(
    private readonly store: JobStore,
    private readonly adapt: DurableEventsModuleOptions['adaptTransaction'],
  ) {}

  /** Nothing if the transaction is in another database. Rejects if its handle cannot be written through. */
  async executorFor(transaction: Transaction): Promise<SqlExecutor | undefined> {
    if (this.store.embedded) return undefined;
    if (!this.executors.has(transaction)) this.executors.set(transaction, this.connect(transaction.handle));
    return this.executors.get(transaction);
  }

  private async connect(handle: unknown): Promise<SqlExecutor | undefined> {
    const executor = this.adapt?.(handle) ?? (await adaptKnownHandle(handle));
    if (executor === 'other-database') return undefined;
    if (typeof executor?.executeSql !== 'function') {
      throw new TypeError(
        `Cannot store a durable event in this transaction, because its handle (${classNameOf(handle)}) is none of ` +
          'pg, TypeORM and Drizzle. Pass the handle to the work, or set adaptTransaction on DurableEventsModule.',
      );
    }
    const identify = async (): Promise<Identity> =>
      (await executor.executeSql(IDENTITY, [])).rows[0] as Identity;
    const { database, began } = await identify();
    // Asked again on a mismatch, since the server may have restarted.
    if (database !== this.database) this.database = (await this.store.query<Identity>(IDENTITY))[0]?.database;
    if (database !== this.database) return undefined;
    if (began === (await identify()).began) return executor;
    throw new Error(
      `Cannot store a durable event in this transaction, because its handle (${classNameOf(handle)}) is in none. ` +
        'Pass the work the handle of the transaction, not the pool or the data source.',
    );
  }
}
