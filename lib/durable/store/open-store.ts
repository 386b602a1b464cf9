import type { DurableEventsModuleOptions } from '../durable-module-options.js';
import type { DatabaseOpener } from './database-opener.js';
import { MysqlStoreOpener } from './mysql/mysql-store-opener.js';
import { PostgresStoreOpener } from './postgres/postgres-store-opener.js';

/** The URL's scheme decides. A client library is loaded only when its store is opened. */
export function storeOpenerFor({ connectionString = '' }: DurableEventsModuleOptions): DatabaseOpener {
  return /^(mysql|mariadb):\/\//i.test(connectionString) ? new MysqlStoreOpener() : new PostgresStoreOpener();
}
