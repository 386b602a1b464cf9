import type { MysqlDatabase } from '../connection/mysql-database.js';
import { TABLE_NAMES, type TableName, type Tables } from '../tables.js';

const COLUMNS: Partial<Record<TableName, string>> = {
  sharedBody: 'id',
  guard: 'name',
  probe: 'id',
  instance: 'id',
  hold: 'id',
  question: 'id',
};

/** Tries what the store will do to each table, on no rows, so that a missing right shows at start-up. */
export async function checkRights(database: MysqlDatabase, tables: Tables, readOnly: boolean): Promise<void> {
  const statements = TABLE_NAMES.filter((name) => name !== 'version').flatMap((name) => {
    const [table, column] = [tables[name], COLUMNS[name] ?? 'listener'];
    const read = `SELECT ${column} FROM ${table} WHERE false`;
    if (readOnly) return [read];
    return [
      `INSERT IGNORE INTO ${table} (${column}) ${read}`,
      `UPDATE ${table} SET ${column} = X'' WHERE false`,
      `DELETE FROM ${table} WHERE false`,
    ];
  });
  await database.send(statements);
}
