import { isThenable } from '../../../../support/promises.js';
import type { FollowedTransaction } from '../../../../transactions/transaction-port.js';
import type { DurableEventsModuleOptions } from '../../../durable-module-options.js';
import type { SqlExecutor } from '../../../../orms/sql-executor.js';
import { executorOf } from '../../sql/handle-executor.js';
import type { Database } from './database.js';

// What is read through a caller's handle passes the app's type parsers, which may trim text, change its case or
// make it a number. So it holds only digits and punctuation.

/** The same for all the statements of one transaction, and for no others. */
export const BEGAN = `extract(epoch FROM now()) || ':'`;

// Needs no table and no privilege, so it cannot abort the caller's transaction. FOR UPDATE locks nothing here, but
// makes a load balancer send the statement where it would send our write. A standby answers with no database.
const IDENTITY = `SELECT ${BEGAN} AS began, CASE WHEN pg_is_in_recovery() THEN ':' ELSE
  hashtextextended(current_database(), 0) || ':' || extract(epoch FROM pg_postmaster_start_time()) END AS database
  FOR UPDATE`;
const STANDBY = ':';

interface Identity {
  readonly database: string;
  readonly began: string;
}

export interface CallerConnection {
  readonly executor: SqlExecutor;
  /** If given, a write must check it against `BEGAN`: the handle may be a pool, whose writes commit at once. */
  readonly began: string | undefined;
}

/** Finds the way to write inside a caller's transaction. Where it can, it asks only once which database that is on. */
export class TransactionConnector {
  /** Of pg's clients. One pool may reach several databases, as with replicas or tenants. */
  private readonly addressesOnStore = new Set<string>();
  /** The followed clients that do not show their connections. */
  private readonly clientsOnStore = new WeakSet<object>();
  private identity: string | undefined;

  constructor(
    private readonly database: Database,
    private readonly adapt: DurableEventsModuleOptions['adaptTransaction'],
  ) {}

  /** Nothing if the transaction is in another database, or on a standby. Rejects for a handle that is unknown and not followed. */
  async connect(
    handle: unknown,
    followed: FollowedTransaction | undefined,
  ): Promise<CallerConnection | undefined> {
    const executor = executorOf(handle, followed, this.adapt, 'postgres');
    if (!executor) return undefined;
    const found = executor.pgClient?.();
    const pgClient = isThenable(found) ? await found : found;
    const address = pgClient?.host
      ? JSON.stringify([pgClient.host, pgClient.port, pgClient.database, pgClient.user])
      : undefined;
    const witness = followed?.witness;
    const client = !address && typeof witness === 'object' ? witness.client : undefined;
    const isOnStore = address
      ? this.addressesOnStore.has(address)
      : !!client && this.clientsOnStore.has(client);
    const status = pgClient?.getTransactionStatus?.();
    const isInTransaction = status ? status !== 'I' : witness !== undefined;
    // An entity subscriber's manager may rightly be in no transaction, and the event then commits as the row did.
    const needsGuard = followed && !isInTransaction;
    if (isOnStore && !needsGuard) return { executor, began: undefined };

    const { database, began } = identityIn((await executor.executeSql(IDENTITY, [])).rows);
    if (database === STANDBY) return undefined;
    // Asked again on a mismatch, since the server may have restarted.
    if (database !== this.identity) this.identity = await this.identifyStore();
    if (database !== this.identity) return undefined;
    if (address) this.addressesOnStore.add(address);
    if (client) this.clientsOnStore.add(client);
    return { executor, began: needsGuard ? began : undefined };
  }

  private async identifyStore(): Promise<string> {
    const { database } = identityIn(await this.database.query(IDENTITY));
    if (database !== STANDBY) return database;
    throw new Error(
      "Cannot store a durable event, because a standby answers on the store's connections. Connect to the primary.",
    );
  }
}

function identityIn([row]: unknown[]): Identity {
  const { database, began } = row as Record<keyof Identity, unknown>;
  return { database: String(database), began: String(began) };
}
