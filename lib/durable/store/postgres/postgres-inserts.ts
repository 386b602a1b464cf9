import { withoutParameters } from '../../../orms/without-parameters.js';
import type { FollowedTransaction } from '../../../transactions/transaction-port.js';
import type { NewRows } from '../driver/delivery-row.js';
import { type Inserts, type JoinedTransaction, RefusedDataError } from '../driver/driver.js';
import { notInTransaction } from '../sql/errors.js';
import { type Connected, sqlStateOf, withEncodingAdvice } from './connection/database.js';
import {
  BEGAN,
  type CallerConnection,
  type TransactionConnector,
} from './connection/transaction-connector.js';
import { insertionOf, insertSql } from './delivery-rows.js';

/** Bad data, a broken constraint, a limit of the server, or a trigger that objects. */
const CAUSED_BY_DATA = /^(22|23|54|P0)/;

/** In a caller's transaction it only inserts: it reads nothing, locks nothing and notifies nobody. */
export class PostgresInserts implements Inserts {
  /** The embedded store has no `connector`, because no transaction of the app can be on it. */
  constructor(
    private readonly connected: Connected,
    private readonly connector: TransactionConnector | undefined,
  ) {}

  async insert(rows: NewRows, timeoutMs?: number): Promise<void> {
    const { database, schema } = this.connected;
    const insertion = insertionOf(rows);
    try {
      await database.query(insertSql(schema, insertion), insertion.values, timeoutMs);
    } catch (cause) {
      const code = sqlStateOf(cause);
      if (!CAUSED_BY_DATA.test(code)) throw cause;
      throw Object.assign(new RefusedDataError((cause as Error).message, { cause }), { code });
    }
  }

  async join(
    handle: unknown,
    followed: FollowedTransaction | undefined,
  ): Promise<JoinedTransaction | undefined> {
    const connection = await this.connector?.connect(handle, followed);
    if (!connection) return undefined;
    return {
      insert: (rows, isLast) => this.insertThrough(connection, handle, rows, isLast ? followed : undefined),
      markHandled: (deliveryId, listener) => this.markHandled(connection, handle, deliveryId, listener),
    };
  }

  private async insertThrough(
    { executor, began }: CallerConnection,
    handle: unknown,
    rows: NewRows,
    committing: FollowedTransaction | undefined,
  ): Promise<void> {
    const insertion = insertionOf(rows);
    const { values } = insertion;
    const guard = began === undefined ? undefined : `${BEGAN} = $${values.push(began)}::text`;
    const text = insertSql(this.connected.schema, insertion, guard);
    const explain = (error: unknown): Error => withEncodingAdvice(withoutParameters(error, values)) as Error;
    if (!guard && committing?.sendWithCommit?.({ text, values, explain })) return;
    const stored = await executor.executeSql(text, values).catch((error: unknown) => {
      throw withEncodingAdvice(error);
    });
    if (began !== undefined && stored.rows.length === 0)
      throw notInTransaction('store a durable event', handle);
  }

  // A second transaction waits here for the first, and inserts only if that one rolls back.
  private async markHandled(
    { executor, began }: CallerConnection,
    handle: unknown,
    deliveryId: string,
    listener: string | null,
  ): Promise<boolean> {
    const { rows } = await executor.executeSql(
      `WITH guard AS (SELECT 1 WHERE coalesce(${BEGAN} = $1::text, true)), marked AS (
         INSERT INTO ${this.connected.schema}.durable_handled (id, listener) SELECT $2::text::uuid, $3::text FROM guard
         ON CONFLICT DO NOTHING RETURNING 1
       ) SELECT 'guard'::text AS part FROM guard UNION ALL SELECT 'marked' FROM marked`,
      [began ?? null, deliveryId, listener],
    );
    // The rows are counted and not read, since the app's type parsers may have changed them.
    if (rows.length === 0) throw notInTransaction('mark a delivery as handled', handle);
    return rows.length === 2;
  }
}
