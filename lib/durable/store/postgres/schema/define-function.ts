// Work that needs a lock and then a fresh look is a function in the database: one round trip, and no lock is held
// while a client thinks. A function keeps its plans, but a queue grows a thousandfold between two runs of ANALYZE.
// So each query is written to have one index that gives its ORDER BY, and all other ways are turned off. That is why
// `x >= v AND x <= v` stands for `x = v`, which would let the planner drop the ORDER BY.
const SETTINGS = ['enable_seqscan', 'enable_bitmapscan', 'enable_sort', 'enable_incremental_sort', 'jit']
  .map((name) => `SET ${name} = off`)
  .concat(`SET plan_cache_mode = force_generic_plan`, `SET lock_timeout = '5s'`)
  .join(' ');

/** A function that is called from outside. The settings above hold for all that it calls. */
export function entryFunction(signature: string, body: string): string {
  return `CREATE OR REPLACE FUNCTION ${signature} LANGUAGE plpgsql\n${SETTINGS}\nAS $$${body}\n$$;\n`;
}

/** A function that only other functions call. */
export function innerFunction(signature: string, body: string): string {
  return `CREATE OR REPLACE FUNCTION ${signature} LANGUAGE plpgsql AS $$${body}\n$$;\n`;
}

/** Whoever holds this may move the listener's outbox rows and decide on its keys. Take several in byte order. */
export function lockListener(schema: string, listener: string): string {
  return `PERFORM pg_advisory_xact_lock(hashtextextended('${schema} durable ' || ${listener}, 0))`;
}
