import { randomUUID } from 'node:crypto';
import { PostgresCluster } from './postgres-cluster.js';
import { PostgresJobAdmin } from './admin/postgres-job-admin.js';
import { PostgresJobQueue } from './postgres-job-queue.js';
import { PostgresOutbox } from './postgres-outbox.js';
import { ourQueues } from './queue-name.js';
import { StoreSql } from './store-sql.js';
import { StoreUpkeep } from './store-upkeep.js';
import { TransactionConnector } from './connection/transaction-connector.js';
import { WakeChannel } from './connection/wake-channel.js';
import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import type { DurableEventsModuleOptions } from '../../durable-module-options.js';
import type { EventStore } from '../event-store.js';
import type { Database } from './connection/database.js';
import { ServerDatabase } from './connection/server-database.js';
import type { PgBossLibrary } from './pg-boss-library.js';

export interface Connected {
  readonly library: PgBossLibrary;
  readonly database: Database;
  readonly schema: string;
  readonly timeoutMs: number;
}

/** Puts the store's parts together, on a database whose schema is up to date. */
export async function assemble(
  { database, schema, timeoutMs }: Connected,
  boss: PgBoss,
  { notify = true, migrate = true, adaptTransaction }: DurableEventsModuleOptions,
): Promise<EventStore> {
  const server = database instanceof ServerDatabase ? database : undefined;
  const instanceId = randomUUID();
  const sql = new StoreSql(database, schema);
  const inspect = async (): Promise<void> => {
    const [row] = await sql.read<{ name: string | null; alone: boolean }>(
      `SELECT min(name) AS name, count(*) = (SELECT count(*) FROM ${schema}.queue) AS alone FROM ${ourQueues(schema)} q`,
    );
    if (row?.name) await boss.supervise(row.name, { reindex: row.alone && migrate });
  };
  const upkeep = new StoreUpkeep(sql, { isEmbedded: !server, inspect });
  if (!server) await upkeep.failJobsOfLastRun();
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
      // pg-boss waits for its statements, which a frozen server would never answer, so it is not waited for.
      boss.removeAllListeners('error').on('error', () => {});
      boss.stop({ graceful: false }).catch(() => {});
      await database.close();
    },
  };
}
