import type { SqlExecutor } from '../../../orms/sql-executor.js';
import { classNameOf } from '../../../support/log.js';
import type { FollowedTransaction } from '../../../transactions/transaction-port.js';
import type { NewDelivery } from '../new-delivery.js';
import type { StoreTransaction } from '../outbox.js';
import { escapeListenerId } from '../listener-id.js';
import { withEncodingAdvice } from './connection/database.js';
import { BEGAN, type TransactionConnector } from './connection/transaction-connector.js';
import { inStatements, insertionOf, insertSql } from './delivery-rows.js';

export interface CallerParts {
  readonly schema: string;
  /** The embedded store has none, because no transaction of the app can be on it. */
  readonly connector: TransactionConnector | undefined;
  /** An `everyInstance` listener that has just been added must get what is published next. */
  readonly whenRegistered: () => Promise<void>;
}

/** Writes inside a caller's transaction. It only inserts: it reads nothing, locks nothing and notifies nobody. */
export class CallerTransactions {
  constructor(private readonly parts: CallerParts) {}

  async join(
    handle: unknown,
    followed: FollowedTransaction | undefined,
  ): Promise<StoreTransaction | undefined> {
    const connection = await this.parts.connector?.connect(handle, followed);
    if (!connection) return undefined;
    const { executor, began } = connection;
    return {
      append: async (rows) => {
        for (const part of inStatements(rows)) await this.appendThrough(executor, began, handle, part);
      },
      markHandled: (deliveryId, listenerId) =>
        this.markHandled(executor, began, handle, deliveryId, listenerId),
    };
  }

  private async appendThrough(
    executor: SqlExecutor,
    began: string | undefined,
    handle: unknown,
    deliveries: readonly NewDelivery[],
  ): Promise<void> {
    await this.parts.whenRegistered();
    const insertion = insertionOf(deliveries);
    const { values } = insertion;
    const guard = began === undefined ? undefined : `${BEGAN} = $${values.push(began)}::text`;
    const text = insertSql(this.parts.schema, insertion, guard);
    const stored = await executor.executeSql(text, values).catch((error: unknown) => {
      throw withEncodingAdvice(error);
    });
    if (began !== undefined && stored.rows.length === 0)
      throw notInTransaction('store a durable event', handle);
  }

  // A second transaction waits here for the first, and inserts only if that one rolls back.
  private async markHandled(
    executor: SqlExecutor,
    began: string | undefined,
    handle: unknown,
    deliveryId: string,
    listenerId: string | undefined,
  ): Promise<boolean> {
    const { rows } = await executor.executeSql(
      `WITH guard AS (SELECT 1 WHERE coalesce(${BEGAN} = $1::text, true)), marked AS (
         INSERT INTO ${this.parts.schema}.durable_handled (id, listener) SELECT $2::text::uuid, $3::text FROM guard
         ON CONFLICT DO NOTHING RETURNING 1
       ) SELECT 'guard'::text AS part FROM guard UNION ALL SELECT 'marked' FROM marked`,
      [began ?? null, deliveryId, listenerId === undefined ? null : escapeListenerId(listenerId)],
    );
    // The rows are counted and not read, since the app's type parsers may have changed them.
    if (rows.length === 0) throw notInTransaction('mark a delivery as handled', handle);
    return rows.length === 2;
  }
}

function notInTransaction(action: string, handle: unknown): Error {
  return new Error(
    `Cannot ${action} in this transaction, because its handle (${classNameOf(handle)}) is in none. ` +
      'Pass the work the handle of the transaction, not the pool or the data source.',
  );
}
