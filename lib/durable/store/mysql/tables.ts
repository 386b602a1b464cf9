import { PRIMARY_KEYS, type Table } from '../driver/records.js';
import { snakeCase } from './sql-text.js';

const OWN_TABLES = ['delivery', 'sharedBody', 'claim', 'guard', 'listenerLock', 'probe', 'version'] as const;

export type TableName = Table | (typeof OWN_TABLES)[number];

/** The name of each table of a store, and of its sequence on MariaDB, as a statement has it. */
export type Tables = Readonly<Record<TableName | 'position', string>>;

export const TABLE_NAMES = [...OWN_TABLES, ...Object.keys(PRIMARY_KEYS)] as readonly TableName[];

/** `schema` is their prefix. The options allow no character in it that needs an escape. */
export function tablesOf(schema: string, database?: string): Tables {
  const qualifier = database === undefined ? '' : `\`${database.replaceAll('`', '``')}\`.`;
  const entries = [...TABLE_NAMES, 'position'].map((name) => [
    name,
    `${qualifier}\`${schema}_${snakeCase(name)}\``,
  ]);
  return Object.fromEntries(entries) as Tables;
}
