import { laterFormatMessage } from '../../later-format.js';
import { cannotOpen, StartUpError } from '../../sql/errors.js';
import type { MysqlDatabase } from '../connection/mysql-database.js';
import { isOneOf } from '../sql-text.js';
import { TABLE_NAMES, type Tables, tablesOf } from '../tables.js';
import { format6Statements, TABLE_COMMENT } from './format-6.js';

/**
 * MySQL commits each statement of DDL by itself. So each must bear being run again, by an instance that starts at the
 * same time or after one was killed, and a step is recorded only when all of it is done.
 */
const STEPS = [{ format: 6, statements: format6Statements }];

const CURRENT_FORMAT = STEPS.at(-1)!.format;

/** 0 for a store that is missing. Rejects if a later release has upgraded it, or if a table's name is taken. */
export async function readFormat(database: MysqlDatabase, schema: string): Promise<number> {
  const tables = tablesOf(schema);
  const names = TABLE_NAMES.map((name) => tables[name].slice(1, -1));
  const found = await database.read<{ name: string; comment: string }>(
    `SELECT table_name AS name, table_comment AS comment FROM information_schema.tables
     WHERE table_schema = DATABASE() AND ${isOneOf('table_name', names)}`,
  );
  const foreign = found.find(({ comment }) => comment !== TABLE_COMMENT);
  if (foreign) {
    const cause = `the database has a table ${foreign.name} that the store did not make`;
    throw cannotOpen(cause, 'Choose another "schema", which is the prefix of the tables');
  }
  if (!found.some(({ name }) => `\`${name}\`` === tables.version)) return 0;
  const { format } = await database.readOne<{ format: number }>(
    `SELECT COALESCE(MAX(version), 0) AS format FROM ${tables.version}`,
  );
  if (format > CURRENT_FORMAT) throw new StartUpError(laterFormatMessage(schema, format, CURRENT_FORMAT));
  return format;
}

/** None if the store is up to date. */
export function migrationStatements(tables: Tables, from: number): string[] {
  return STEPS.filter(({ format }) => format > from).flatMap(({ format, statements }) => [
    ...statements(tables),
    `INSERT IGNORE INTO ${tables.version} VALUES (${format})`,
  ]);
}
