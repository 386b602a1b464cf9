import { classNameOf, logWarning } from '../../../../support/log.js';
import { entryOf } from '../../../../support/maps.js';
import type { OpenTransaction } from '../../../../transactions/transaction-port.js';
import type { DurableEventsModuleOptions } from '../../../durable-module-options.js';
import { recogniseHandle } from '../../../../orms/recognise-handle.js';
import type { SqlExecutor } from '../../../../orms/sql-executor.js';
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

/** Finds the way to write inside a caller's transaction, with at most one statement. */
export class TransactionConnector {
  private readonly connections = new WeakMap<OpenTransaction, Promise<CallerConnection | undefined>>();
  /** A pg client keeps to one database, and tells by itself whether it is in a transaction. */
  private readonly clientsOnStore = new WeakSet<object>();
  private identity: string | undefined;
  private hasWarnedOfStandby = false;

  constructor(
    private readonly database: Database,
    private readonly adapt: DurableEventsModuleOptions['adaptTransaction'],
  ) {}

  /** Nothing if the transaction is in another database. Rejects if its handle cannot be written through. */
  async connect(
    handle: unknown,
    followed: OpenTransaction | undefined,
  ): Promise<CallerConnection | undefined> {
    if (!followed) {
      // An entity subscriber's manager may rightly be in no transaction, and the event then commits as the row did.
      const connection = await this.identify(handle);
      return connection && { executor: connection.executor, began: undefined };
    }
    return entryOf(this.connections, followed, () => this.identify(handle));
  }

  private async identify(handle: unknown): Promise<CallerConnection | undefined> {
    const executor = this.adapt?.(handle) ?? recogniseHandle(handle);
    if (executor === 'other-database') return undefined;
    if (typeof executor?.executeSql !== 'function') {
      throw new TypeError(
        `Cannot store a durable event in this transaction, because its handle (${classNameOf(handle)}) is of no ` +
          'library that is known. Pass the handle to the work, or set adaptTransaction on DurableEventsModule.',
      );
    }
    const client = Object(handle) as { getTransactionStatus?: () => unknown };
    const isOpenClient = client.getTransactionStatus?.() === 'T';
    if (isOpenClient && this.clientsOnStore.has(client)) return { executor, began: undefined };

    const { database, began } = identityIn((await executor.executeSql(IDENTITY, [])).rows);
    if (database === STANDBY) return this.warnOfStandby(handle);
    // Asked again on a mismatch, since the server may have restarted.
    if (database !== this.identity) this.identity = await this.identifyStore();
    if (database !== this.identity) return undefined;
    if (isOpenClient) this.clientsOnStore.add(client);
    return { executor, began };
  }

  private async identifyStore(): Promise<string> {
    const { database } = identityIn(await this.database.query(IDENTITY));
    if (database !== STANDBY) return database;
    throw new Error(
      "Cannot store a durable event, because a standby answers on the store's connections. Connect to the primary.",
    );
  }

  private warnOfStandby(handle: unknown): undefined {
    if (this.hasWarnedOfStandby) return;
    this.hasWarnedOfStandby = true;
    logWarning(
      `A durable event is stored outside its transaction (${classNameOf(handle)}), because that is on a standby, ` +
        'which takes no writes. To commit the two together, open the transaction on the primary. This is logged once.',
    );
  }
}

function identityIn([row]: unknown[]): Identity {
  const { database, began } = row as Record<keyof Identity, unknown>;
  return { database: String(database), began: String(began) };
}
