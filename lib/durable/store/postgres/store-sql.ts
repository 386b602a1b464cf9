import type { Database } from './connection/database.js';

/** How the store's parts talk to its schema. */
export class StoreSql {
  constructor(
    readonly database: Database,
    readonly schema: string,
  ) {}

  read<Row>(text: string, values: readonly unknown[] = []): Promise<Row[]> {
    return this.database.query<Row>(text, values);
  }

  /**
   * Runs one statement at READ COMMITTED, and commits before anything is sent back. So a client that freezes holds no
   * lock. The statement reads `input` as the jsonb `$1`, and gives one value that is JSON.
   */
  async run<Result>(statement: string, input: unknown = null): Promise<Result> {
    const [row] = await this.database.query<{ p_value: string | null }>(
      `CALL ${this.schema}.durable_run($1::text, $2::text)`,
      [statement, JSON.stringify(input)],
    );
    return JSON.parse(row?.p_value || 'null') as Result;
  }

  /** The same for an INSERT, UPDATE or DELETE. Resolves with the number of its rows. */
  change(statement: string, input?: unknown): Promise<number> {
    return this.run(counting(statement), input);
  }

  /**
   * Like `run`, with the planner's settings of our functions, so that an index gives the ORDER BY whatever the statistics
   * say. The statement reads `values` as text, from `$1` on.
   */
  runInIndexOrder<Result>(statement: string, values: readonly unknown[]): Promise<Result> {
    const readingAnArray = statement.replaceAll(/\$(\d+)/g, (_, position) => `$1[${position}]`);
    return this.call('durable_in_index_order', { statement: readingAnArray, values });
  }

  /** Calls one of the schema's functions that take and give JSON. */
  call<Result>(name: string, input: unknown): Promise<Result> {
    return this.run(`SELECT ${this.schema}.${name}($1)`, input);
  }
}

/** SQL for the rows of a table that pass `condition` and that nobody has locked. */
export function unlockedRows(table: string, condition: string, limit: number | 'ALL' = 'ALL'): string {
  return `ctid = ANY(ARRAY(SELECT ctid FROM ${table} WHERE ${condition} LIMIT ${limit} FOR UPDATE SKIP LOCKED))`;
}

export function secondsAgo(seconds: number): string {
  return `now() - interval '${seconds} seconds'`;
}

function counting(change: string): string {
  return `WITH changed AS (${change} RETURNING 1) SELECT count(*) FROM changed`;
}
