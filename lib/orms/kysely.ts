import type { Interceptor } from './interceptor.js';
import { type DatabaseLibrary, hasMethods, PROBE } from './database-library.js';
import { ControlledTransaction } from './kysely-controlled.js';
import { hasFunctions, type Recognition, type RunSql, transactionEnded } from './recogniser.js';

const QUERY_ID = { queryId: 'nestjs-context-events' };
const ONE_PARAMETER = {
  kind: 'RawNode',
  sqlFragments: ['', ''],
  parameters: [{ kind: 'ValueNode', value: '' }],
};
const ONE_NAME = {
  kind: 'RawNode',
  sqlFragments: ['', ''],
  parameters: [{ kind: 'IdentifierNode', name: 'a' }],
};

interface KyselyHandle {
  executeQuery(query: object): Promise<{ rows: unknown[] }>;
  getExecutor(): { compileQuery(node: object, queryId: object): { sql: string } };
  withoutPlugins(): KyselyHandle;
  /** Of the result of `startTransaction`, which MikroORM 7 uses too. */
  readonly isCommitted?: boolean;
  readonly isRolledBack?: boolean;
}

export const kysely: DatabaseLibrary = {
  name: 'Kysely',
  recogniseHandle: recogniseKysely,
  probe: (handle) =>
    hasFunctions<KyselyHandle>(handle, 'executeQuery') ? handle.executeQuery(compiled(PROBE, [])) : undefined,
  clients: {
    packageName: 'kysely',
    find: (value, peek) =>
      hasMethods(peek, 'transaction', 'selectFrom', 'withoutPlugins') ? value : undefined,
    intercept,
  },
};

export function recogniseKysely(handle: unknown, library = 'Kysely'): Recognition {
  if (!hasFunctions<KyselyHandle>(handle, 'executeQuery', 'getExecutor', 'withoutPlugins')) return undefined;
  // The dialect is private and a bundler may rename its classes, but only PostgreSQL's writes `$1`, and only MySQL's backticks.
  const compile = (node: object): string => handle.getExecutor().compileQuery(node, QUERY_ID).sql;
  const isPostgres = compile(ONE_PARAMETER) === '$1';
  if (!isPostgres && !compile(ONE_NAME).startsWith('`')) return 'other-database';
  // A plugin may rewrite the rows, as ParseJSONResultsPlugin does.
  const database = handle.withoutPlugins();
  const run: RunSql = async (sql, parameters) => {
    // The copy is not told of the end, and would write in the next transaction of its connection.
    if (handle.isCommitted || handle.isRolledBack) throw transactionEnded(library);
    const result = await database.executeQuery(compiled(sql, parameters));
    return result.rows;
  };
  return isPostgres ? run : { onMysql: run };
}

function compiled(sql: string, parameters: unknown[]): object {
  const query = { kind: 'RawNode', sqlFragments: [sql], parameters: [] };
  return { sql, parameters, query, queryId: QUERY_ID };
}

// Making a builder sends nothing.
function intercept(database: object, interceptor: Interceptor): void {
  const builders = database as { transaction(): object; startTransaction?(): object };
  interceptor.replaceInClass(
    builders.transaction(),
    'execute',
    interceptor.aroundCall(() => (handle) => ({ handle, commitsAtOnce: true })),
  );
  if (!builders.startTransaction) return;
  interceptor.replaceInClass(builders.startTransaction(), 'execute', (execute, self, args) =>
    interceptor.watcher.opening(async (begun) => {
      const handle = (await execute.apply(self, args)) as object;
      new ControlledTransaction(handle, interceptor, begun).intercept(handle);
      return handle;
    }),
  );
}
