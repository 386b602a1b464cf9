import { randomUUID } from 'node:crypto';
import type { SqlExecutor } from '../../../orms/sql-executor.js';
import type { FollowedTransaction } from '../../../transactions/transaction-port.js';
import type { DurableEventsModuleOptions } from '../../durable-module-options.js';
import type { NewRows } from '../driver/delivery-row.js';
import type { Inserts, JoinedTransaction } from '../driver/driver.js';
import { notInTransaction } from '../sql/errors.js';
import { executorOf } from '../sql/handle-executor.js';
import { atomically, type MysqlDatabase } from './connection/mysql-database.js';
import { SERVER_IDENTITY } from './connection/session.js';
import { insertStatements } from './insert-sql.js';
import { literal, NOW, Parameters } from './sql-text.js';
import type { Tables } from './tables.js';

const HANDLED_CHECK_MS = 3_600_000;

/** Writes new deliveries on MySQL. Rows that come through a caller's handle are counted and not read, since the app may cast them. */
export class MysqlInserts implements Inserts {
  /** The connections that are known to be on the store's database, and the clients that do not show theirs. */
  private readonly onStore = new WeakSet<object>();
  private identity: string | undefined;

  constructor(
    private readonly database: MysqlDatabase,
    private readonly tables: Tables,
    private readonly adapt: DurableEventsModuleOptions['adaptTransaction'],
  ) {}

  async insert(rows: NewRows, timeoutMs?: number): Promise<void> {
    const statements = insertStatements(this.tables, rows, literal, String);
    await this.database.send(statements.length > 1 ? atomically(statements) : statements, timeoutMs);
  }

  async join(
    handle: unknown,
    followed: FollowedTransaction | undefined,
  ): Promise<JoinedTransaction | undefined> {
    const executor = executorOf(handle, followed, this.adapt, 'mysql');
    if (!executor) return undefined;
    const witness = followed?.witness;
    const source = witness === 'connection' ? (followed!.handle as object) : witness?.client;
    if (!source || !this.onStore.has(source)) {
      if (!(await this.isOnStore(executor))) return undefined;
      if (source) this.onStore.add(source);
    }
    // An entity subscriber's manager may rightly be in no transaction, and the event then commits as the row did.
    const needsProof = followed !== undefined && witness !== 'connection';
    const prove = async (action: string): Promise<void> => {
      if (!needsProof || (await this.isInTransaction(executor))) return;
      throw witness ? rolledBack(action) : notInTransaction(action, handle);
    };
    return {
      insert: (rows) => prove('store a durable event').then(() => this.insertThrough(executor, rows)),
      markHandled: (id, listener) =>
        prove('mark a delivery as handled').then(() => this.markHandled(executor, id, listener)),
    };
  }

  private async insertThrough(executor: SqlExecutor, rows: NewRows): Promise<void> {
    const parameters = new Parameters();
    const statements = insertStatements(this.tables, rows, parameters.add, (text) => ({
      text,
      values: parameters.take(),
    }));
    for (const { text, values } of statements)
      this.database.checkSize(values.reduce((bytes, value) => bytes + value.length + 2, text.length));
    for (const { text, values } of statements) await executor.executeSql(text, values);
  }

  // A second transaction waits at the insert for the first. A transaction sees its own rows at any isolation level.
  private async markHandled(executor: SqlExecutor, id: string, listener: string | null): Promise<boolean> {
    const { handled } = this.tables;
    const { add, take } = new Parameters();
    const writer = randomUUID();
    await executor.executeSql(
      `INSERT IGNORE INTO ${handled} (id, listener, job_is_gone, check_at, written_by)
       VALUES (${add(id)}, ${add(listener)}, false, ${NOW} + ${HANDLED_CHECK_MS}, ${add(writer)})`,
      take(),
    );
    const text = `SELECT 1 FROM ${handled} WHERE id = ${add(id)} AND written_by = ${add(writer)}`;
    return (await executor.executeSql(text, take())).rows.length > 0;
  }

  // The store is asked again on a mismatch, since the server may have restarted.
  private async isOnStore(executor: SqlExecutor): Promise<boolean> {
    const has = async (identity: string): Promise<boolean> => {
      // FOR UPDATE locks nothing here, but makes a load balancer send the statement where it would send our write.
      const text = `SELECT 1 FROM DUAL WHERE ${SERVER_IDENTITY} = '${identity}' FOR UPDATE`;
      return (await executor.executeSql(text, [])).rows.length > 0;
    };
    const known = this.identity;
    if (known !== undefined && (await has(known))) return true;
    const { identity } = await this.database.readOne<{ identity: string }>(
      `SELECT ${SERVER_IDENTITY} AS identity`,
    );
    this.identity = identity;
    return identity !== known && has(identity);
  }

  /**
   * For a connection that we do not watch. It may be a pool's, or a deadlock may have rolled its transaction back, and
   * then each statement commits at once. MySQL has no function that tells, so we look whether others see what it writes.
   */
  private async isInTransaction(executor: SqlExecutor): Promise<boolean> {
    const { probe } = this.tables;
    const { add, take } = new Parameters();
    const id = randomUUID();
    await executor.executeSql(`INSERT INTO ${probe} (id, written_at) VALUES (${add(id)}, ${NOW})`, take());
    return (await this.database.read(`SELECT 1 FROM ${probe} WHERE id = ${literal(id)}`)).length === 0;
  }
}

function rolledBack(action: string): Error {
  return new Error(
    `Cannot ${action} in this transaction, because the server has ended it, as after a deadlock. ` +
      'Let such an error end the transaction, and run that again.',
  );
}
