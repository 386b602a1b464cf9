import { randomUUID } from 'node:crypto';
import type { DurableEventsModuleOptions } from '../../durable-module-options.js';
import { timingsOf } from '../../timings.js';
import type { EventStore } from '../event-store.js';
import { PostgresChanger } from './admin/postgres-changer.js';
import { PostgresReader } from './admin/postgres-reader.js';
import { PostgresRecords } from './admin/postgres-records.js';
import type { Connected } from './connection/database.js';
import { ServerDatabase } from './connection/server-database.js';
import { TransactionConnector } from './connection/transaction-connector.js';
import { WakeChannel } from './connection/wake-channel.js';
import { PostgresCluster } from './postgres-cluster.js';
import { PostgresDispatch } from './postgres-dispatch.js';
import { PostgresHolds } from './postgres-holds.js';
import { PostgresOutbox } from './postgres-outbox.js';
import { PostgresTicks } from './postgres-ticks.js';
import { StoreSql } from './store-sql.js';
import { StoreUpkeep } from './store-upkeep.js';

/** Puts the store's parts together, on a database whose schema is up to date. */
export async function assemble(
  { database, schema, timeoutMs }: Connected,
  options: DurableEventsModuleOptions,
  readOnly: boolean,
): Promise<EventStore> {
  const { notify = true, adaptTransaction } = options;
  const server = database instanceof ServerDatabase ? database : undefined;
  const instanceId = randomUUID();
  const timings = timingsOf(options);
  const sql = new StoreSql(database, schema);
  const upkeep = new StoreUpkeep(sql, timings, !server);
  if (!readOnly) await upkeep.prepare();
  const channel = server && notify ? new WakeChannel(server, schema, timeoutMs) : undefined;
  const cluster = new PostgresCluster(sql, instanceId, upkeep, channel, timings);
  const connector = server && new TransactionConnector(server, adaptTransaction);
  const whenRegistered = (): Promise<void> => cluster.whenRegistered;
  const holds = new PostgresHolds(sql, timings, whenRegistered);
  return {
    cluster,
    outbox: new PostgresOutbox({ database, schema, timeoutMs, connector, whenRegistered, holds }),
    dispatch: new PostgresDispatch(sql, instanceId, timings, !server),
    ticks: new PostgresTicks(sql, instanceId, timings),
    admin: {
      reader: new PostgresReader(sql, timings),
      records: new PostgresRecords(sql),
      changer: new PostgresChanger(sql, timings, cluster.wakeAll),
    },
    announceClosing: () => database.announceClosing?.(),
    async close() {
      cluster.close();
      holds.close();
      await database.close();
    },
  };
}
