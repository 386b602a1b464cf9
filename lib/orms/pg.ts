import { type DatabaseLibrary, PROBE } from './database-library.js';
import { hasFunctions, type Recognition, transactionAborted, transactionEnded } from './recogniser.js';

export interface PgClient {
  query(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

interface PgHandle extends PgClient {
  readonly connect: unknown;
  /** A client */
  readonly escapeIdentifier?: unknown;
  readonly readyForQuery?: boolean;
  readonly getTransactionStatus?: () => unknown;
  /** A client of a pool */
  readonly release?: unknown;
  /** A pool */
  readonly totalCount?: unknown;
}

export const pg: DatabaseLibrary = { name: 'pg', recogniseHandle: recognisePg, probe };

export function recognisePg(handle: unknown): Recognition {
  if (!hasFunctions<PgHandle>(handle, 'query')) return undefined;
  const isPool = typeof handle.totalCount === 'number' && typeof handle.connect === 'function';
  if (!isPool && !handle.escapeIdentifier) return undefined;
  const { release } = handle;
  return async (text, values) => {
    // A pool gives its client a new `release` with each loan, and the next borrower's transaction is not ours.
    if (handle.release !== release) throw transactionEnded('pg');
    return rowsOf(handle, text, values);
  };
}

export async function rowsOf(client: PgClient, text: string, values: unknown[]): Promise<unknown[]> {
  const result = await client.query(text, values);
  return result.rows;
}

// Also serves what only imitates pg's `query`, as PGlite does.
function probe(handle: unknown): Promise<unknown> | undefined {
  if (!hasFunctions<PgHandle>(handle, 'query')) return undefined;
  // pg rejects a query before the new status arrives, so the status holds only while nothing is under way.
  if (handle.readyForQuery !== true || !handle.getTransactionStatus) return handle.query(PROBE);
  return handle.getTransactionStatus() === 'E' ? Promise.reject(transactionAborted()) : Promise.resolve();
}
