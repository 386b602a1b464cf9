import { classNameOf } from '../../../support/log.js';
import type { OpenTransaction } from '../../../transactions/transaction-port.js';
import type { Outbox, OutboxRow, StoreTransaction } from '../event-store.js';
import type { SqlExecutor } from '../../../orms/sql-executor.js';
import { type Database, withEncodingAdvice } from './connection/database.js';
import { escapeListenerId } from '../listener-id.js';
import { shareBodies } from './shared-bodies.js';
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

/** One publish, as the items of two JSON arrays. */
interface JsonItems {
  readonly rows: string;
  readonly bodies: string;
}

/** Writes outbox rows. In a caller's transaction it only inserts: it reads nothing, locks nothing and notifies nobody. */
export class PostgresOutbox implements Outbox {
  private readonly batcher: WriteBatcher<JsonItems>;
  private readonly insert: string;
  private readonly insertBodies: string;

  constructor(private readonly parts: OutboxParts) {
    this.insert = `INSERT INTO ${parts.schema}.durable_outbox (listener, id, data, plan, idempotency_hash)`;
    this.insertBodies = `INSERT INTO ${parts.schema}.durable_body (id, body)`;
    this.batcher = new WriteBatcher(
      { whenReady: parts.whenRegistered, store: (items, timeLeftMs) => this.storeBatch(items, timeLeftMs) },
      parts.timeoutMs,
    );
  }

  append(rows: readonly OutboxRow[]): Promise<void> {
    const items = toJsonItems(rows);
    return this.batcher.write(items, items.rows.length + items.bodies.length);
  }

  async join(handle: unknown, followed: OpenTransaction | undefined): Promise<StoreTransaction | undefined> {
    const connection = await this.parts.connector?.connect(handle, followed);
    if (!connection) return undefined;
    const { executor, began } = connection;
    return {
      append: (rows) => this.appendThrough(executor, began, handle, rows),
      markHandled: (deliveryId, listenerId) =>
        this.markHandled(executor, began, handle, deliveryId, listenerId),
    };
  }

  private async storeBatch(items: readonly JsonItems[], timeLeftMs: number): Promise<void> {
    const values = [`[${items.map(({ rows }) => rows).join()}]`];
    let text = `${this.insert} SELECT * FROM jsonb_to_recordset($1::text::jsonb)
      AS x(listener text, id uuid, data jsonb, plan jsonb, hash text)`;
    const bodies = items.map((item) => item.bodies).filter(Boolean);
    if (bodies.length > 0) {
      values.push(`[${bodies.join()}]`);
      text = `WITH bodies AS (
        ${this.insertBodies} SELECT * FROM jsonb_to_recordset($2::text::jsonb) AS x(id uuid, body text)
      ) ${text}`;
    }
    await this.parts.database.query(text, values, timeLeftMs);
  }

  // VALUES, because the server plans each such statement anew, and that is the cheapest to plan.
  private async appendThrough(
    executor: SqlExecutor,
    began: string | undefined,
    handle: unknown,
    wholeRows: readonly OutboxRow[],
  ): Promise<void> {
    await this.parts.whenRegistered();
    const { rows, bodies } = shareBodies(wholeRows);
    // Each is used once and in order, for an adapter that turns `$1` into `?`.
    const values: string[] = [];
    const parameter = (value: string | undefined): string =>
      value === undefined ? 'NULL' : `$${values.push(value)}::text`;
    const guarded = (tuples: string[]): string =>
      began === undefined
        ? `VALUES ${tuples.join()}`
        : `SELECT * FROM (VALUES ${tuples.join()}) AS v WHERE ${BEGAN} = ${parameter(began)}`;

    let text = '';
    if (bodies.length > 0) {
      const bodyTuples = bodies.map(({ id, body }) => `(${parameter(id)}::uuid, ${parameter(body)})`);
      text = `WITH bodies AS (${this.insertBodies} ${guarded(bodyTuples)}) `;
    }
    const rowTuples = rows.map(
      ({ listenerId, id, data, plan, idempotencyHash }) =>
        `(${parameter(escapeListenerId(listenerId))}, ${parameter(id)}::uuid, ${parameter(JSON.stringify(data))}::jsonb, ` +
        `${parameter(plan && JSON.stringify(plan))}::jsonb, ${parameter(idempotencyHash)})`,
    );
    text += `${this.insert} ${guarded(rowTuples)}`;
    if (began !== undefined) text += ` RETURNING 'yes'::text AS stored`;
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

function toJsonItems(wholeRows: readonly OutboxRow[]): JsonItems {
  const { rows, bodies } = shareBodies(wholeRows);
  const items = rows.map(({ listenerId, id, data, plan, idempotencyHash }) =>
    JSON.stringify({ listener: escapeListenerId(listenerId), id, data, plan, hash: idempotencyHash }),
  );
  return { rows: items.join(), bodies: bodies.map((body) => JSON.stringify(body)).join() };
}

function notInTransaction(action: string, handle: unknown): Error {
  return new Error(
    `Cannot ${action} in this transaction, because its handle (${classNameOf(handle)}) is in none. ` +
      'Pass the work the handle of the transaction, not the pool or the data source.',
  );
}
