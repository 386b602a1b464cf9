/** Runs SQL with `$1` parameters. pg-boss's `fromKnex`, `fromKysely` and `fromPrisma` each make one. */
export interface SqlExecutor {
  executeSql(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}
