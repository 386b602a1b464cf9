import type { DrizzleTransactionLike } from 'pg-boss' with { 'resolution-mode': 'import' };
import { chainOf } from '../support/reflection.js';
import type { SqlExecutor } from './durable-module.options.js';

const DRIZZLE_KIND = Symbol.for('drizzle:entityKind');

interface QueryingHandle {
  query?: (text: string, values?: unknown[]) => Promise<unknown[] | { rows: unknown[] }>;
  /** pg */
  escapeIdentifier?: unknown;
  /** TypeORM 1 */
  dataSource?: { options?: { type?: string } };
  /** TypeORM 0.3 */
  connection?: { options?: { type?: string } };
}

/** Recognises the handles of pg, TypeORM and Drizzle by their shape, so that none has to be installed. */
export async function adaptKnownHandle(value: unknown): Promise<SqlExecutor | 'other-database' | undefined> {
  const handle = Object(value) as QueryingHandle;
  const drizzleKinds = chainOf(handle.constructor).flatMap(
    (type) => (Reflect.get(type, DRIZZLE_KIND) as string) ?? [],
  );
  if (drizzleKinds.length > 0) {
    return drizzleKinds.some((kind) => kind.startsWith('Pg')) ? adaptDrizzle(handle) : 'other-database';
  }
  const typeOrmDriver = (handle.dataSource ?? handle.connection)?.options?.type;
  if (typeof handle.query !== 'function' || !(typeOrmDriver ?? handle.escapeIdentifier)) return undefined;
  if (typeOrmDriver && !typeOrmDriver.includes('postgres')) return 'other-database';
  return {
    async executeSql(text, values) {
      const result = await handle.query!(text, values);
      return Array.isArray(result) ? { rows: result } : result;
    },
  };
}

async function adaptDrizzle(handle: object): Promise<SqlExecutor> {
  const [{ fromDrizzle }, { sql }] = await Promise.all([import('pg-boss'), import('drizzle-orm')]);
  const executor = fromDrizzle(handle as DrizzleTransactionLike, sql);
  return {
    // Drizzle's own error quotes the parameters, which hold the event.
    executeSql: (text, values) =>
      executor
        .executeSql(text, values)
        .catch((error: Error) => Promise.reject((error.cause ?? error) as Error)),
  };
}
