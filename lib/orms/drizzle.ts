import { chainOf } from '../support/reflection.js';
import type { Interceptor, Method } from './interceptor.js';
import type { Moments } from './moments.js';
import { type DatabaseLibrary, hasMethods, type Peek, PROBE } from './database-library.js';
import { recogniseMysql2 } from './mysql2.js';
import { recognisePg } from './pg.js';
import { recognisePostgresJs } from './postgres-js.js';
import { hasFunctions, type Recognition, type RunSql } from './recogniser.js';

const ENTITY_KIND = Symbol.for('drizzle:entityKind');

interface DrizzleHandle {
  readonly session?: { readonly client?: unknown };
  readonly resultKind?: unknown;
  execute(query: string | { getSQL(): object }): PromiseLike<unknown[] | { rows: unknown[] }>;
}

export const drizzle: DatabaseLibrary = {
  name: 'Drizzle',
  recogniseHandle,
  probe: (handle) => (hasFunctions<DrizzleHandle>(handle, 'execute') ? handle.execute(PROBE) : undefined),
  clients: { packageName: 'drizzle-orm', find, intercept },
};

function recogniseHandle(handle: unknown): Recognition {
  const kinds = kindsOf(handle);
  if (kinds.length === 0) return undefined;
  const database = handle as DrizzleHandle;
  if (!kinds.some((kind) => kind.startsWith('Pg')))
    return recogniseMysql2(database.session?.client) ?? 'other-database';
  return throughDriver(database) ?? throughExecute(database);
}

function kindsOf(value: unknown): string[] {
  const classes = chainOf((Object(value) as object).constructor);
  return classes.flatMap((type) => (Reflect.get(type, ENTITY_KIND) as string | undefined) ?? []);
}

// Drizzle's own `execute` hands the parameters to its logger.
function throughDriver({ session }: DrizzleHandle): Recognition {
  const kinds = kindsOf(session);
  if (kinds.includes('NodePgSession')) return recognisePg(session?.client);
  if (kinds.includes('PostgresJsSession')) return recognisePostgresJs(session?.client);
  return undefined;
}

function throughExecute(database: DrizzleHandle): RunSql {
  return async (sql, params) => {
    // All that Drizzle asks of its `sql` template, which cannot be imported here.
    const statement = { toQuery: () => ({ sql, params }) };
    try {
      const result = await database.execute({ getSQL: () => statement });
      return Array.isArray(result) ? result : result.rows;
    } catch (error) {
      // Drizzle's wrapper quotes the parameters and has no code.
      throw (error as Error).cause ?? error;
    }
  };
}

function find(value: object, peek: Peek): object | undefined {
  // The result of `withReplicas` opens its transactions on the primary.
  const primary = peek('$primary') as object | undefined;
  return hasMethods(peek, 'transaction', 'selectDistinct', 'insert', 'with') ? (primary ?? value) : undefined;
}

// The database's own `transaction` calls its session's, also if it was bound before start-up.
function intercept(database: object, interceptor: Interceptor): void {
  const { session, resultKind } = database as DrizzleHandle;
  const around = resultKind === 'sync' ? aroundSynchronous : aroundAsynchronous;
  interceptor.replace(session, 'transaction', around(interceptor, { client: database }));
}

type Around = Parameters<Interceptor['replace']>[2];
type Origin = { readonly client: object } | { readonly savepointOf: object };

function aroundAsynchronous(interceptor: Interceptor, origin: Origin): Around {
  return interceptor.aroundCall(() => (handle: object) => {
    interceptor.wrap(handle, 'transaction', aroundAsynchronous(interceptor, { savepointOf: handle }));
    return { handle, ...origin, commitsAtOnce: true };
  });
}

/** A synchronous SQLite driver commits when the callback returns, so nothing can be awaited before its commit. */
function aroundSynchronous(interceptor: Interceptor, origin: Origin): Around {
  return (transaction, self, [callback, ...rest]) => {
    let moments: Moments | undefined;
    const work = (handle: object): unknown => {
      interceptor.wrap(handle, 'transaction', aroundSynchronous(interceptor, { savepointOf: handle }));
      moments = interceptor.watcher.begun({ handle, ...origin });
      return moments ? moments.enter(() => (callback as Method)(handle)) : (callback as Method)(handle);
    };
    try {
      const result = transaction.call(self, work, ...rest);
      moments?.ended('committed');
      return result;
    } finally {
      moments?.ended('rolled back');
    }
  };
}
