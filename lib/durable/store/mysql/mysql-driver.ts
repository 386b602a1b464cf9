import type { StoreTime } from '../driver/delivery-row.js';
import type { Deliveries, Driver, Inserts } from '../driver/driver.js';
import type { Queries } from '../driver/queries.js';
import type { RecordTables } from '../driver/records.js';
import { atomically, type MysqlDatabase } from './connection/mysql-database.js';
import { MysqlDeliveries } from './mysql-deliveries.js';
import { deleteUnlocked, MysqlRecords } from './mysql-records.js';
import type { MysqlStore } from './mysql-store.js';
import { MysqlQueries } from './queries/mysql-queries.js';
import { NOW } from './sql-text.js';
import { TABLE_NAMES } from './tables.js';

const SWEPT_AT_ONCE = 1000;
const PROBE_KEPT_MS = 60_000;

/** The store on MySQL or MariaDB. It has no channel, so instances find each other's commits by polling. */
export class MysqlDriver implements Driver {
  readonly isShared = true;
  readonly deliveries: Deliveries;
  readonly records: RecordTables;
  readonly queries: Queries;

  constructor(
    private readonly store: MysqlStore & { readonly database: MysqlDatabase },
    readonly inserts: Inserts,
  ) {
    this.deliveries = new MysqlDeliveries(store);
    this.records = new MysqlRecords(store);
    this.queries = new MysqlQueries({ ...store, database: store.database.unhurried }, store.database);
  }

  async now(): Promise<StoreTime> {
    return (await this.store.database.readOne<{ now: StoreTime }>(`SELECT ${NOW} AS now`)).now;
  }

  // A body commits with its deliveries, and only those get copies. So one that has none now will never have one.
  async sweep(): Promise<void> {
    const { sharedBody, delivery, probe } = this.store.tables;
    const user = `SELECT 1 FROM ${delivery} u FORCE INDEX (by_body) WHERE u.body_id = d.id LIMIT 1`;
    await this.deleteAll(sharedBody, `(${user}) IS NULL`);
    await this.deleteAll(probe, `written_at < ${NOW} - ${PROBE_KEPT_MS}`);
  }

  async empty(): Promise<void> {
    const { database, tables } = this.store;
    const names = TABLE_NAMES.filter((name) => name !== 'version' && name !== 'listenerLock');
    await database.send(atomically(names.map((name) => `DELETE FROM ${tables[name]}`)));
  }

  close(): Promise<void> {
    return this.store.database.close();
  }

  private async deleteAll(table: string, condition: string): Promise<void> {
    let deleted = SWEPT_AT_ONCE;
    while (deleted === SWEPT_AT_ONCE)
      deleted = await deleteUnlocked(this.store, table, ['id'], condition, SWEPT_AT_ONCE);
  }
}
