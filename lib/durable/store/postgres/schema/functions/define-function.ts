/** Rows that others have locked are passed by. For any other lock, one listener's work waits this long, and no more. */
const LOCK_WAIT_MS = 250;

// A step is a function in the database: one round trip, and no lock is held
// while a client thinks. A function keeps its plans, but a backlog grows a thousandfold between two runs of ANALYZE.
// So each query is written to have one index that gives its ORDER BY, and all other ways are turned off.
const SETTINGS = [
  'enable_seqscan',
  'enable_bitmapscan',
  'enable_sort',
  'enable_incremental_sort',
  'enable_hashjoin',
  'enable_mergejoin',
  'jit',
]
  .map((name) => `SET ${name} = off`)
  .concat(`SET plan_cache_mode = force_generic_plan`, `SET lock_timeout = '${LOCK_WAIT_MS}ms'`)
  .join(' ');

/** A function that is called from outside. The settings above hold for all that it calls. */
export function entryFunction(signature: string, body: string): string {
  return `CREATE OR REPLACE FUNCTION ${signature} LANGUAGE plpgsql\n${SETTINGS}\nAS $$${body}\n$$;\n`;
}

/** A function that only other functions call, or that needs none of the settings. */
export function innerFunction(signature: string, body: string): string {
  return `CREATE OR REPLACE FUNCTION ${signature} LANGUAGE plpgsql AS $$${body}\n$$;\n`;
}

/** Behind `StoreSql.run`. */
export function runProcedure(schema: string): string {
  return `CREATE OR REPLACE PROCEDURE ${schema}.durable_run(p_statement text, INOUT p_value text) LANGUAGE plpgsql AS $$
BEGIN
  -- A function takes a lock and then reads, which a stricter level would answer from before the lock.
  IF current_setting('transaction_isolation') <> 'read committed' THEN
    COMMIT;
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED;
  END IF;
  EXECUTE p_statement INTO p_value USING p_value::jsonb;
  COMMIT;
END
$$;\n`;
}
