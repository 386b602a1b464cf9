import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import { checkStoreChoice, type DurableEventsModuleOptions } from '../../durable-module-options.js';
import { type EventStore, StoreOpener } from '../event-store.js';
import { TroubleLog } from '../../trouble-log.js';
import { EMBEDDED_PEERS, openEmbeddedDatabase } from './connection/embedded-database.js';
import { createBoss, loadPgBoss } from './pg-boss-library.js';
import {
  checkMigrated,
  checkRights,
  installOwnSchema,
  migrationSql,
  NO_SCHEMA,
  readSchemaState,
} from './schema/schema-installer.js';
import { SERVER_PEERS, ServerDatabase } from './connection/server-database.js';
import { explainStartUpError } from './connection/start-up-error.js';
import { assemble, type Connected } from './postgres-store.js';

/** Opens the store on pg-boss: on a PostgreSQL server, or on the embedded database. */
export class PostgresStoreOpener extends StoreOpener {
  open(options: DurableEventsModuleOptions): Promise<EventStore> {
    return connect(options, async (connected) => {
      const boss = await startBoss(connected, options);
      return assemble(connected, boss, options).catch(async (error: unknown) => {
        await boss.stop({ graceful: false });
        throw error;
      });
    });
  }

  /** The SQL that would bring the store up to date or, with no store given, make a new one. It changes nothing. */
  async migrationSql(options: DurableEventsModuleOptions): Promise<string> {
    if (!options.connectionString && !options.dataDir) {
      return migrationSql(await loadPgBoss(SERVER_PEERS), quotedSchema(options), NO_SCHEMA);
    }
    return connect(options, async ({ library, database, schema }) => {
      const sql = migrationSql(library, schema, await readSchemaState(database, schema));
      await database.close();
      return sql;
    });
  }
}

// Quoted, so that a word of SQL such as `user` will do. The options allow no character that needs an escape.
function quotedSchema({ schema = 'nestjs_events' }: DurableEventsModuleOptions): string {
  return `"${schema}"`;
}

/** Closes the database again if `use` fails. */
async function connect<T>(
  options: DurableEventsModuleOptions,
  use: (connected: Connected) => Promise<T>,
): Promise<T> {
  checkStoreChoice(options);
  const dataDir =
    options.connectionString || options.connection ? undefined : (options.dataDir ?? '.nestjs-events');
  const schema = quotedSchema(options);
  const timeoutMs = (options.queryTimeoutSeconds ?? 10) * 1000;
  const library = await loadPgBoss(dataDir ? EMBEDDED_PEERS : SERVER_PEERS);
  const database = dataDir
    ? await openEmbeddedDatabase(dataDir)
    : await ServerDatabase.open(options, timeoutMs);
  try {
    if (database instanceof ServerDatabase) await database.checkIsolation();
    return await use({ library, database, schema, timeoutMs });
  } catch (error) {
    await database.close().catch(() => {});
    throw explainStartUpError(error, schema, dataDir);
  }
}

async function startBoss(
  { library, database, schema }: Connected,
  { migrate = true }: DurableEventsModuleOptions,
): Promise<PgBoss> {
  const state = await readSchemaState(database, schema);
  if (!migrate) checkMigrated(library, schema, state);
  const backend = database instanceof ServerDatabase ? 'postgres' : 'pglite';
  // CREATE SCHEMA needs its right even if the schema is there.
  const settings = { schema, backend, migrate, createSchema: !state.exists } as const;
  const boss = createBoss(library, database, settings, new TroubleLog());
  try {
    await boss.start();
    await installOwnSchema(database, schema, state);
    await checkRights(database, schema);
    return boss;
  } catch (error) {
    await boss.stop({ graceful: false }).catch(() => {});
    throw error;
  }
}
