import type { DurableEventsModuleOptions } from '../../durable-module-options.js';
import { timingsOf } from '../../timings.js';
import type { Driver } from '../driver/driver.js';
import { PostgresQueries } from './admin/postgres-queries.js';
import type { Connected } from './connection/database.js';
import { ServerDatabase } from './connection/server-database.js';
import { TransactionConnector } from './connection/transaction-connector.js';
import { WakeChannel } from './connection/wake-channel.js';
import { PostgresDeliveries } from './postgres-deliveries.js';
import { PostgresInserts } from './postgres-inserts.js';
import { PostgresRecords } from './postgres-records.js';
import { emptyTables, sweepTables, vacuumTables } from './postgres-upkeep.js';
import { StoreSql } from './store-sql.js';
import { timedRead } from './timed-read.js';

/** The driver for a PostgreSQL server or the embedded database, whose schema is up to date. */
export async function openPostgresDriver(
  connected: Connected,
  options: DurableEventsModuleOptions,
  readOnly: boolean,
): Promise<Driver> {
  const { database, schema, timeoutMs } = connected;
  const { notify = true, adaptTransaction } = options;
  const server = database instanceof ServerDatabase ? database : undefined;
  const sql = new StoreSql(database, schema);
  const unhurried = new StoreSql(server?.unhurried ?? database, schema);
  const deliveries = new PostgresDeliveries(sql, timingsOf(options), !server);
  if (!readOnly) await deliveries.prepare();
  const channel = server && notify ? new WakeChannel(server, schema, timeoutMs) : undefined;
  return {
    isShared: server !== undefined,
    inserts: new PostgresInserts(connected, server && new TransactionConnector(server, adaptTransaction)),
    deliveries,
    records: new PostgresRecords(sql),
    queries: new PostgresQueries(unhurried, sql),
    channel: channel && {
      send: (listenerIds) => channel.send(listenerIds),
      listen: (onWake) => void channel.listen(onWake),
    },
    now: async () => (await timedRead(sql, 'SELECT')).now,
    async sweep() {
      await sweepTables(unhurried);
      if (!server) await vacuumTables(sql);
    },
    empty: () => emptyTables(sql),
    announceClosing: () => database.announceClosing?.(),
    close() {
      channel?.close();
      return database.close();
    },
  };
}
