import { classNameOf } from '../../../support/log.js';
import type { Transaction } from '../../../transactions/transaction.js';
import type { Outbox, OutboxRow, StoreTransaction } from '../event-store.js';
import type { SqlExecutor } from '../../../orms/sql-executor.js';
import { type Database, withEncodingAdvice } from './connection/database.js';
import { escapeListenerId } from './queue-name.js';
import { BEGAN, type TransactionConnector } from './connection/transaction-connector.js';
import { WriteBatcher } from './write-batcher.js';

export interface OutboxParts {
  readonly database: Database;
  readonly schema: string;
  readonly timeoutMs: number;
  /** The embedded store has none, because no transaction of the app can be on it. */
  readonly connector: TransactionConnector | undefined;
  /** An `everyInstance` listener that has just been added must get what is published next. */
  readonly whenRegistered: () => Promise<void>;
}

/** Writes outbox rows. In a caller's transaction it only inserts: it reads nothing, locks nothing and notifies nobody. */
export class PostgresOutbox implements Outbox {
  private readonly batcher: WriteBatcher;
  private readonly insert: string;

  constructor(private readonly parts: OutboxParts) {
    this.insert = `INSERT INTO ${parts.schema}.durable_outbox (listener, id, data, plan, idempotency_hash)`;
    const insertAll = `${this.insert} SELECT * FROM jsonb_to_recordset($1::text::jsonb)
      AS x(listener text, id uuid, data jsonb, plan jsonb, hash text)`;
    const store = async (texts: string[], timeLeftMs: number): Promise<void> => {
      await parts.database.query(insertAll, [`[${texts.join()}]`], timeLeftMs);
    };
    this.batcher = new WriteBatcher({ whenReady: parts.whenRegistered, store }, parts.timeoutMs);
  }

  append(rows: readonly OutboxRow[]): Promise<void> {
    return this.batcher.write(toJsonItems(rows));
  }

  async join(handle: unknown, followed: Transaction | undefined): Promise<StoreTransaction | undefined> {
    const connection = await this.parts.connector?.connect(handle, followed);
    if (!connection) return undefined;
    const { executor, began } = connection;
    return {
      append: (rows) => this.appendThrough(executor, began, handle, rows).catch((error: unknown) => {
 throw withEncodingAdvice(error);
}),
      markHandled: (deliveryId, listenerId) =>
        this.markHandled(executor, began, handle, deliveryId, listenerId),
    };
  }

  // VALUES, because the server plans each such statement anew, and that is the cheapest to plan.
  private async appendThrough(
    executor: SqlExecutor,
    began: string | undefined,
    handle: unknown,
    rows: readonly OutboxRow[],
  ): Promise<void> {
    await this.parts.whenRegistered();
    const values: (string | null)[] = [];
    const tuples: string[] = [];
    for (const { listenerId, id, data, plan, idempotencyHash } of rows) {
      const n = values.length;
      tuples.push(
        `($${n + 1}::text, $${n + 2}::text::uuid, $${n + 3}::text::jsonb, $${n + 4}::text::jsonb, $${n + 5}::text)`,
      );
      const planText = plan ? JSON.stringify(plan) : null;
      values.push(escapeListenerId(listenerId), id, JSON.stringify(data), planText, idempotencyHash ?? null);
    }
    if (began === undefined) {
      await executor.executeSql(`${this.insert} VALUES ${tuples.join()}`, values);
      return;
    }
    const guarded = `${this.insert} SELECT * FROM (VALUES ${tuples.join()}) AS v
      WHERE ${BEGAN} = $${values.length + 1}::text RETURNING 'yes'::text AS stored`;
    const stored = await executor.executeSql(guarded, [...values, began]);
    if (stored.rows.length === 0) throw notInTransaction('store a durable event', handle);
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

function toJsonItems(rows: readonly OutboxRow[]): string {
  const items = rows.map(({ listenerId, id, data, plan, idempotencyHash }) =>
    JSON.stringify({ listener: escapeListenerId(listenerId), id, data, plan, hash: idempotencyHash }),
  );
  return items.join();
}

function notInTransaction(action: string, handle: unknown): Error {
  return new Error(
    `Cannot ${action} in this transaction, because its handle (${classNameOf(handle)}) is in none. ` +
      'Pass the work the handle of the transaction, not the pool or the data source.',
  );
}
