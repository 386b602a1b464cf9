import { checkStoreChoice, type DurableEventsModuleOptions } from '../../durable-module-options.js';
import type { Access, DatabaseOpener } from '../database-opener.js';
import { assembleStore, type EventStore } from '../event-store.js';
import { DDL_TIMEOUT_MS, StartUpError } from '../sql/errors.js';
import { MysqlDatabase } from './connection/mysql-database.js';
import { checkServer, explainStartUpError } from './connection/start-up.js';
import { MysqlDriver } from './mysql-driver.js';
import { MysqlInserts } from './mysql-inserts.js';
import { migrationStatements, readFormat } from './schema/migrations.js';
import { checkRights } from './schema/rights.js';
import { tablesOf } from './tables.js';

interface Connected {
  readonly database: MysqlDatabase;
  readonly databaseName: string;
  readonly schema: string;
  readonly format: number;
  /** What would bring the store up to date. */
  readonly migration: readonly string[];
}

/** Opens the store on a MySQL or MariaDB server. */
export class MysqlStoreOpener implements DatabaseOpener {
  open(options: DurableEventsModuleOptions, { readOnly = false }: Access = {}): Promise<EventStore> {
    return connect(options, readOnly, async (connected) => {
      const { database, databaseName, schema, migration } = connected;
      if (!readOnly && options.migrate !== false) await migrate(connected);
      else if (migration.length > 0) throw notMigrated(connected);
      const tables = tablesOf(schema);
      await checkRights(database, tables, readOnly);
      // A caller's connection may go on to use another database.
      const inserts = new MysqlInserts(database, tablesOf(schema, databaseName), options.adaptTransaction);
      return assembleStore(new MysqlDriver({ database, tables }, inserts), options, { readOnly });
    });
  }

  migrate(options: DurableEventsModuleOptions): Promise<void> {
    return connect(options, false, async (connected) => {
      await migrate(connected);
      await connected.database.close();
    });
  }

  migrationSql(options: DurableEventsModuleOptions): Promise<string> {
    return connect(options, true, async ({ database, migration }) => {
      await database.close();
      return migration.map((statement) => `${statement};\n`).join('\n');
    });
  }
}

/** Closes the database again if `use` fails. */
async function connect<T>(
  options: DurableEventsModuleOptions,
  readOnly: boolean,
  use: (connected: Connected) => Promise<T>,
): Promise<T> {
  checkStoreChoice(options);
  const { schema = 'nestjs_events' } = options;
  const database = await MysqlDatabase.open(options);
  try {
    const databaseName = await checkServer(database, readOnly);
    const format = await readFormat(database, schema);
    const migration = migrationStatements(tablesOf(schema), format);
    return await use({ database, databaseName, schema, format, migration });
  } catch (error) {
    await database.close();
    throw explainStartUpError(error);
  }
}

async function migrate({ database, migration }: Connected): Promise<void> {
  if (migration.length > 0) await database.send(migration, DDL_TIMEOUT_MS);
}

function notMigrated({ schema, format }: Connected): Error {
  return new StartUpError(
    `The tables ${schema}_* of durable events are ${format > 0 ? 'out of date' : 'missing'}. Check their prefix ` +
      'and the database. Start the app once or, with migrate: false, run as a user that may: ' +
      `npx nestjs-context-events migrate --schema ${schema}`,
  );
}
