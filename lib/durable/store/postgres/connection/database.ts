/** A PostgreSQL server or the embedded database. */
export interface Database {
  /** With no `values`, the text may hold several statements. */
  query<Row>(text: string, values?: readonly unknown[], timeoutMs?: number): Promise<Row[]>;
  close(): Promise<void>;
}

/** Building an index on a large table may rightly take longer than any query. */
export const DDL_TIMEOUT_MS = 15 * 60_000;

export class DatabaseTimeoutError extends Error {
  constructor(milliseconds: number) {
    super(
      `The database of durable events did not answer within ${milliseconds / 1000} s. ` +
        'Check the server, or raise queryTimeoutSeconds.',
    );
  }
}

export function sqlStateOf(error: unknown): string {
  const { code } = Object(error) as { code?: unknown };
  return typeof code === 'string' ? code : '';
}
