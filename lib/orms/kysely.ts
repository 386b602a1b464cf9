import { hasFunctions, type Recognition } from './recogniser.js';

const QUERY_ID = { queryId: 'nestjs-context-events' };
const ONE_PARAMETER = {
  kind: 'RawNode',
  sqlFragments: ['', ''],
  parameters: [{ kind: 'ValueNode', value: '' }],
};

interface KyselyHandle {
  executeQuery(query: object): Promise<{ rows: unknown[] }>;
  getExecutor(): { compileQuery(node: object, queryId: object): { sql: string } };
  withoutPlugins(): KyselyHandle;
}

export function recogniseKysely(handle: unknown): Recognition {
  if (!hasFunctions<KyselyHandle>(handle, 'executeQuery', 'getExecutor', 'withoutPlugins')) return undefined;
  // The dialect is private and a bundler may rename its classes, but only PostgreSQL's writes `$1`.
  if (handle.getExecutor().compileQuery(ONE_PARAMETER, QUERY_ID).sql !== '$1') return 'other-database';
  // A plugin may rewrite the rows, as ParseJSONResultsPlugin does.
  const database = handle.withoutPlugins();
  return async (sql, parameters) => {
    const query = { kind: 'RawNode', sqlFragments: [sql], parameters: [] };
    const result = await database.executeQuery({ sql, parameters, query, queryId: QUERY_ID });
    return result.rows;
  };
}
