import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import { checkStoreChoice, type DurableEventsModuleOptions } from '../../durable-module-options.js';
import { type EventStore, StoreOpener } from '../event-store.js';
import { StartUpError } from './connection/database.js';
import { EMBEDDED_PEERS, openEmbeddedDatabase } from './connection/embedded-database.js';
import { SERVER_PEERS, ServerDatabase } from './connection/server-database.js';
import {
  checkWritable,
  describeServer,
  explainStartUpError,
  type Server,
} from './connection/start-up-error.js';
import { checkPgBossFacts, KNOWN_PG_BOSS } from './pg-boss-facts.js';
import { type Connected, dismissBoss, loadPgBoss, type PgBossLibrary } from './pg-boss-library.js';
import { assemble } from './postgres-store.js';
import { bossMigrationSql, type Builds, finishBuilds, migrateBoss } from './schema/pg-boss-migration.js';
import { checkRights } from './schema/rights.js';
import { installSteps, stepsSql } from './schema/schema-installer.js';
import { NO_SCHEMA, readSchemaState, type SchemaState } from './schema/schema-state.js';
import { lostVersionsSql } from './schema/version-records.js';

export interface Access {
  /** Opening writes and migrates nothing, and needs only the right to read. A standby will do. */
  readonly readOnly?: boolean;
}

/** Opens the store on pg-boss: on a PostgreSQL server, or on the embedded database. */
export class PostgresStoreOpener extends StoreOpener {
  open(options: DurableEventsModuleOptions, { readOnly = false }: Access = {}): Promise<EventStore> {
    return connect(options, readOnly, async (connected) => {
      const mayMigrate = !readOnly && options.migrate !== false;
      const builder = await (mayMigrate ? migrateSchema(connected, 'background') : checkMigrated(connected));
      try {
        await checkRights(connected, readOnly);
        return await assemble(connected, options, { readOnly, builder });
      } catch (error) {
        if (builder) dismissBoss(builder);
        throw error;
      }
    });
  }

  /** Brings the store up to date, and waits for the indexes that an app would build in the background. */
  migrate(options: DurableEventsModuleOptions): Promise<void> {
    return connect(options, false, async (connected) => {
      const builder = await migrateSchema(connected, 'awaited');
      if (builder) await finishBuilds(builder).finally(() => dismissBoss(builder));
      await connected.database.close();
    });
  }

  /** The SQL that would bring the store up to date or, with no store given, make a new one. It changes nothing. */
  async migrationSql(options: DurableEventsModuleOptions): Promise<string> {
    if (!options.connectionString && !options.dataDir) {
      return upgradeSql(await loadPgBoss(SERVER_PEERS), quotedSchema(options), NO_SCHEMA);
    }
    return connect(options, true, async (connected) => {
      const { library, database, schema } = connected;
      const state = await readSchemaState(connected);
      const sql = (await lostVersionsSql(connected, state)) + upgradeSql(library, schema, state);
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
  readOnly: boolean,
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
  let server: Server | undefined;
  try {
    server = await describeServer(database);
    if (!readOnly) checkWritable(server);
    return await use({ library, database, schema, timeoutMs });
  } catch (error) {
    await database.close().catch(() => {});
    throw explainStartUpError(error, { options, schema, dataDir, server });
  }
}

/** Resolves with a pg-boss that is still building indexes, if there is one. */
async function migrateSchema(connected: Connected, builds: Builds): Promise<PgBoss | undefined> {
  const { database, schema } = connected;
  const state = await readSchemaState(connected);
  const mending = await lostVersionsSql(connected, state);
  if (mending) await database.query(mending);
  const builder = await migrateBoss(connected, state, builds);
  try {
    await checkPgBossFacts(database, schema, builder !== undefined);
    if (state.missingSteps.length > 0) await installSteps(connected, state.missingSteps);
    return builder;
  } catch (error) {
    if (builder) dismissBoss(builder);
    throw error;
  }
}

async function checkMigrated(connected: Connected): Promise<undefined> {
  const { database, schema } = connected;
  const { bossVersion, missingSteps } = await readSchemaState(connected);
  const isBossOld = bossVersion !== 'unknown' && bossVersion < KNOWN_PG_BOSS.schemaVersion;
  if (isBossOld || missingSteps.length > 0) {
    throw new StartUpError(
      `The schema ${schema} of durable events is ${bossVersion === 0 ? 'missing' : 'out of date'}, and ` +
        'nothing is migrated here. If its name and the database are right, run as a role that may: ' +
        `npx nestjs-context-events migrate --schema ${schema}`,
    );
  }
  await checkPgBossFacts(database, schema, false);
}

function upgradeSql(library: PgBossLibrary, schema: string, state: SchemaState): string {
  const ours = state.missingSteps.length > 0 ? stepsSql(schema, state.missingSteps) : '';
  return bossMigrationSql(library, schema, state) + ours;
}
