import type { DatabaseOpener } from '../database-opener.js';

const notYet = (): Promise<never> => Promise.reject(new Error('The store on MySQL is not there yet.'));

/** Opens the store on a MySQL or MariaDB server. */
export class MysqlStoreOpener implements DatabaseOpener {
  readonly open = notYet;
  readonly migrate = notYet;
  readonly migrationSql = notYet;
}
