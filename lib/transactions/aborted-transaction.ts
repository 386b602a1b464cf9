import { isObject } from '../support/check-options.js';

const SQL = 'SELECT 1';

/** How the handles of the common libraries run SQL. */
const RUNNERS: readonly (readonly [method: string, argument: unknown])[] = [
  ['query', SQL], // pg, TypeORM
  ['execute', SQL], // Drizzle, MikroORM
  ['raw', SQL], // Knex
  ['unsafe', SQL], // postgres.js
  [
    'executeQuery',
    { sql: SQL, parameters: [], query: { kind: 'RawNode', sqlFragments: [SQL], parameters: [] } },
  ], // Kysely
];

interface Handle {
  /** pg */
  readonly getTransactionStatus?: () => unknown;
  readonly readyForQuery?: boolean;
  /** Prisma */
  readonly $queryRawUnsafe?: (sql: string) => Promise<unknown>;
  /** Sequelize */
  readonly sequelize?: { query(sql: string, options: object): Promise<unknown> };
  readonly [method: string]: unknown;
}

/**
 * After a failed statement PostgreSQL answers COMMIT with a rollback, and most libraries take that for success.
 * Only pg's own client, or one more statement, shows it. False if the handle cannot run one.
 */
export async function isAborted(value: unknown): Promise<boolean> {
  try {
    const handle = Object(value) as Handle;
    // pg rejects a query before the new status arrives, so the status holds only while nothing is under way. The
    // client inside another library would not do, as that library may still hold a statement that was not awaited.
    if (handle.readyForQuery === true && handle.getTransactionStatus) {
      return handle.getTransactionStatus() === 'E';
    }
    await runStatement(handle);
    return false;
  } catch (error) {
    return saysAborted(error);
  }
}

function runStatement(handle: Handle): unknown {
  for (const [method, argument] of RUNNERS) {
    const run = handle[method];
    if (typeof run === 'function') return run.call(handle, argument);
  }
  if (handle.$queryRawUnsafe) return runThroughPrisma(() => handle.$queryRawUnsafe!(SQL));
  return handle.sequelize?.query(SQL, { transaction: handle, logging: false, retry: { max: 1 } });
}

// Prisma batches the statements of one tick. Behind one that fails, ours is not run and resolves with nothing.
async function runThroughPrisma(run: () => Promise<unknown>): Promise<void> {
  try {
    if (await run()) return;
  } catch {
    // The error may be that of the other statement, so ask again.
  }
  await run();
}

// Any other failure either fails the commit too, or is only a database that dislikes the statement.
function saysAborted(error: unknown, depth = 0): boolean {
  if (!isObject(error) || depth > 4) return false;
  // `original` is Sequelize's name for the cause.
  const { code, message, cause, original } = error as Record<string, unknown>;
  return code === '25P02' || String(message).includes('25P02') || saysAborted(cause ?? original, depth + 1);
}
