import { LIBRARIES } from './libraries.js';
import type { RunSql, ThroughPg } from './recogniser.js';
import type { SqlExecutor } from './sql-executor.js';
import { withoutParameters } from './without-parameters.js';

export type HandleExecutor = SqlExecutor & Partial<ThroughPg>;

export type StoreDialect = 'postgres' | 'mysql';

/**
 * Recognises a library's transaction by its shape, so that no library has to be installed.
 *
 * The executor belongs to the transaction that the handle is in now, so it must not be kept for the handle's next
 * one. On PostgreSQL it takes single statements whose parameters are strings or null, written `$1::text`, and whose columns are
 * text with lower-case names. For a pool or a root client it either rejects or runs in autocommit.
 */
export function recogniseHandle(
  handle: unknown,
  dialect: StoreDialect = 'postgres',
): HandleExecutor | 'other-database' | undefined {
  for (const library of LIBRARIES) {
    const recognition = library.recogniseHandle(handle);
    if (!recognition) continue;
    if (recognition === 'other-database') return recognition;
    if ('onMysql' in recognition)
      return dialect === 'mysql' ? executorOf(recognition.onMysql) : 'other-database';
    if (dialect !== 'postgres') return 'other-database';
    return typeof recognition === 'function' ? executorOf(recognition) : executorThrough(recognition);
  }
  return undefined;
}

function executorThrough({ pgClient }: ThroughPg): HandleExecutor {
  const run: RunSql = async (text, values) => (await (await pgClient()).query(text, values)).rows;
  return Object.assign(executorOf(run), { pgClient });
}

function executorOf(run: RunSql): SqlExecutor {
  return {
    async executeSql(text, values = []) {
      try {
        return { rows: await run(text, values) };
      } catch (error) {
        throw withoutParameters(error, values);
      }
    },
  };
}
