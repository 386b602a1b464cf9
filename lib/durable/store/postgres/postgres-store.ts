import { randomUUID } from 'node:crypto';
import { PostgresCluster } from './postgres-cluster.js';
import { PostgresJobAdmin } from './admin/postgres-job-admin.js';
import { PostgresJobQueue } from './postgres-job-queue.js';
import { PostgresOutbox } from './postgres-outbox.js';
import { StoreSql } from './store-sql.js';
import { StoreUpkeep } from './store-upkeep.js';
import { TransactionConnector } from './connection/transaction-connector.js';
import { WakeChannel } from './connection/wake-channel.js';
import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import type { DurableEventsModuleOptions } from '../../durable-module-options.js';
import type { EventStore } from '../event-store.js';
import { ServerDatabase } from './connection/server-database.js';
import { inspectionOf } from './pg-boss-inspection.js';
import { type Connected, dismissBoss } from './pg-boss-library.js';

export interface Opened {
  readonly readOnly: boolean;
  /** A pg-boss that is building indexes after its upgrade, and is stopped with the store. */
  readonly builder: PgBoss | undefined;
}

/** Puts the store's parts together, on a database whose schema is up to date. */
export async function assemble(
  connected: Connected,
  { notify = true, migrate = true, adaptTransaction }: DurableEventsModuleOptions,
  { readOnly, builder }: Opened,
): Promise<EventStore> {
  const { database, schema, timeoutMs } = connected;
  const server = database instanceof ServerDatabase ? database : undefined;
  const instanceId = randomUUID();
  const sql = new StoreSql(database, schema);
  const inspect = inspectionOf(connected, { mayRebuildIndexes: migrate });
  const upkeep = new StoreUpkeep(sql, { isEmbedded: !server, inspect });
  if (!server && !readOnly) await upkeep.failJobsOfLastRun();
  const channel = server && notify ? new WakeChannel(server, schema, timeoutMs) : undefined;
  const cluster = new PostgresCluster(sql, instanceId, upkeep, channel);
  const connector = server && new TransactionConnector(server, adaptTransaction);
  const whenRegistered = (): Promise<void> => cluster.whenRegistered;
  return {
    cluster,
    outbox: new PostgresOutbox({ database, schema, timeoutMs, connector, whenRegistered }),
    jobs: new PostgresJobQueue(sql, instanceId),
    admin: new PostgresJobAdmin(sql, cluster.wakeAll),
    async close() {
      cluster.close();
      if (builder) dismissBoss(builder);
      await database.close();
    },
  };
}
