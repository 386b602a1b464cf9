/** Runs SQL with `$1` parameters, or with `?` for a store on MySQL. */
export interface SqlExecutor {
  executeSql(text: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}
