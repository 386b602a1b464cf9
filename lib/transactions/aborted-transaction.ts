import { isObject } from '../support/check-options.js';

const SQL = 'SELECT 1';

/** How the handles of the common libraries run SQL. */
const RUNNERS: readonly (readonly [method: string, argument: unknown])[] = [
  ['query', SQL], // pg, TypeORM
  ['execute', SQL], // Drizzle
  ['raw', SQL], // Knex
  ['$queryRawUnsafe', SQL], // Prisma
  [
    'executeQuery',
    { sql: SQL, parameters: [], query: { kind: 'RawNode', sqlFragments: [SQL], parameters: [] } },
  ], // Kysely
];

/**
 * After a failed statement PostgreSQL answers COMMIT with a rollback, and the libraries take that for success.
 * Only one more statement shows it. False if the handle cannot run one.
 */
export async function isAborted(handle: unknown): Promise<boolean> {
  try {
    const methods = Object(handle) as Record<string, ((argument: unknown) => unknown) | undefined>;
    const runner = RUNNERS.find(([method]) => typeof methods[method] === 'function');
    if (runner) await methods[runner[0]]!(runner[1]);
    return false;
  } catch (error) {
    return saysAborted(error);
  }
}

// Any other failure either fails the commit too, or is only a database that dislikes the statement.
function saysAborted(error: unknown, depth = 0): boolean {
  if (!isObject(error) || depth > 4) return false;
  const { code, message, cause } = error as { code?: unknown; message?: unknown; cause?: unknown };
  return code === '25P02' || String(message).includes('25P02') || saysAborted(cause, depth + 1);
}
