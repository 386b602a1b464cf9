import { checkStoreChoice, type DurableEventsModuleOptions } from '../../durable-module-options.js';
import { StartUpError } from '../sql/errors.js';
import type { Access, DatabaseOpener } from '../database-opener.js';
import { assembleStore, type EventStore, StoreOpener } from '../event-store.js';
import { type Connected } from './connection/database.js';
import { openEmbeddedDatabase } from './connection/embedded-database.js';
import { ServerDatabase } from './connection/server-database.js';
import {
  checkVersion,
  checkWritable,
  describeServer,
  explainStartUpError,
  type Server,
} from './connection/start-up-error.js';
import { openPostgresDriver } from './postgres-store.js';
import { checkRights } from './schema/rights.js';
import { migrate, migrationSql } from './schema/schema-installer.js';
import { NO_SCHEMA, readSchemaState, type SchemaState } from './schema/schema-state.js';

/** Opens the store on a PostgreSQL server, or on the embedded database. */
export class PostgresStoreOpener extends StoreOpener implements DatabaseOpener {
  open(options: DurableEventsModuleOptions, { readOnly = false }: Access = {}): Promise<EventStore> {
    return connect(options, readOnly, async (connected) => {
      const state = await readSchemaState(connected);
      if (!readOnly && options.migrate !== false) await migrate(connected, state);
      else if (!state.isCurrent) throw notMigrated(connected.schema, state);
      await checkRights(connected, readOnly);
      return assembleStore(await openPostgresDriver(connected, options, readOnly), options, { readOnly });
    });
  }

  migrate(options: DurableEventsModuleOptions): Promise<void> {
    return connect(options, false, async (connected) => {
      await migrate(connected, await readSchemaState(connected));
      await connected.database.close();
    });
  }

  /** The SQL that would bring the store up to date or, with no store given, make a new one. It changes nothing. */
  async migrationSql(options: DurableEventsModuleOptions): Promise<string> {
    if (!options.connectionString && !options.dataDir) return migrationSql(quotedSchema(options), NO_SCHEMA);
    return connect(options, true, async (connected) => {
      const state = await readSchemaState(connected);
      await connected.database.close();
      return migrationSql(connected.schema, state);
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
  const database = dataDir
    ? await openEmbeddedDatabase(dataDir)
    : await ServerDatabase.open(options, timeoutMs);
  let server: Server | undefined;
  try {
    server = await describeServer(database);
    checkVersion(server);
    if (!readOnly) checkWritable(server);
    return await use({ database, schema, timeoutMs });
  } catch (error) {
    await database.close().catch(() => {});
    throw explainStartUpError(error, { options, schema, dataDir, server });
  }
}

function notMigrated(schema: string, { hasTables }: SchemaState): Error {
  return new StartUpError(
    `The schema ${schema} of durable events is ${hasTables ? 'out of date' : 'missing'}. Check its name and the ` +
      'database. Start the app once or, with migrate: false, run as a role that may: ' +
      `npx nestjs-context-events migrate --schema ${schema}`,
  );
}
