import { logWarning } from '../../../support/log.js';
import type { Database } from './connection/database.js';
import { cannotOpen } from './connection/start-up-error.js';

// All that our SQL assumes about pg-boss's tables. A schema of any pg-boss will do as long as these hold.

/** The releases in which the facts are known to hold, and the schema of the lowest. */
export const KNOWN_PG_BOSS = { lowest: '12.40', range: '~12.40', schemaVersion: 48 } as const;

const TIME = 'timestamp with time zone';

/** The columns that we read or write, with their types. */
const COLUMNS: Record<string, Record<string, string>> = {
  job_common: {
    id: 'uuid',
    name: 'text',
    priority: 'integer',
    data: 'jsonb',
    state: 'job_state',
    policy: 'text',
    singleton_key: 'text',
    retry_limit: 'integer',
    retry_count: 'integer',
    retry_delay: 'integer',
    retry_backoff: 'boolean',
    retry_delay_max: 'integer',
    expire_seconds: 'integer',
    deletion_seconds: 'integer',
    heartbeat_seconds: 'integer',
    group_id: 'text',
    group_tier: 'text',
    blocked: 'boolean',
    output: 'jsonb',
    created_on: TIME,
    start_after: TIME,
    started_on: TIME,
    heartbeat_on: TIME,
    completed_on: TIME,
    keep_until: TIME,
  },
  queue: { name: 'text', retention_seconds: 'integer', paused_on: TIME },
};

/** What a new job gets in the columns that we leave out. */
const JOB_DEFAULTS: Record<string, string | null> = {
  state: `'created'`,
  retry_count: '0',
  blocked: 'false',
  group_id: null,
  started_on: null,
  heartbeat_on: null,
  completed_on: null,
  output: null,
};

/** The columns of a job in which we leave NULL. */
const NULLABLE = [
  'singleton_key',
  'group_id',
  'group_tier',
  'started_on',
  'heartbeat_on',
  'completed_on',
  'output',
];

/** `state < 'active'` means that a job waits, and `state DESC` puts a retry before a new job. */
const STATES = ['created', 'retry', 'active', 'completed', 'cancelled', 'failed'];

interface Index {
  /** The first of its keys, or all if it is unique. */
  readonly keys: string;
  readonly where: string;
  readonly isUnique: boolean;
}

/** On `job_common`. Without a unique one events could be doubled or reordered. The others only give speed. */
const INDEXES: readonly Index[] = [
  { keys: 'name, id', where: '', isUnique: true },
  {
    keys: 'name, singleton_key',
    where: `state = ANY (ARRAY['active', 'retry', 'failed']) AND policy = 'key_strict_fifo'`,
    isUnique: true,
  },
  {
    keys: 'name, singleton_key, state DESC, created_on, id',
    where: `state < 'active' AND NOT blocked AND policy = 'key_strict_fifo'`,
    isUnique: false,
  },
  { keys: 'name, priority DESC, created_on', where: `state < 'active' AND NOT blocked`, isUnique: false },
  {
    keys: 'name, state, blocked, start_after',
    where: `state = ANY (ARRAY['created', 'retry', 'active', 'failed'])`,
    isUnique: false,
  },
  { keys: 'name, created_on', where: '', isUnique: false },
  { keys: 'name, completed_on', where: 'completed_on IS NOT NULL', isUnique: false },
];

interface Column {
  readonly table: string;
  readonly name: string;
  readonly type: string;
  readonly default: string | null;
  readonly isNotNull: boolean;
  /** An INSERT must give it a value. */
  readonly isRequired: boolean;
}

interface Catalog {
  readonly columns: Column[];
  readonly states: string[];
  readonly indexes: Index[];
  readonly isDefaultPartition: boolean;
  readonly hasDeferredForeignKey: boolean;
  readonly hasCreateQueue: boolean;
}

/** Throws if a fact does not hold. A missing index that only gives speed is a warning, unless it is being built. */
export async function checkPgBossFacts(
  database: Database,
  schema: string,
  isBuilding: boolean,
): Promise<void> {
  const catalog = await readCatalog(database, schema);
  const missing = INDEXES.filter((index) => !catalog.indexes.some((found) => serves(found, index)));
  const broken = [...brokenFacts(catalog), ...missing.filter(({ isUnique }) => isUnique).map(describeIndex)];
  const versions = `pg-boss ${KNOWN_PG_BOSS.range} makes a schema that works`;
  if (broken.length > 0) {
    throw cannotOpen(
      `it needs of pg-boss's tables in ${schema} that ${broken.join(', and that ')}`,
      `${versions}: pin that range and roll the schema back to it, or upgrade nestjs-context-events`,
    );
  }
  if (missing.length === 0 || isBuilding) return;
  logWarning(
    `The store of durable events is slow unless, in ${schema}, ${missing.map(describeIndex).join(', and ')}. ` +
      `After an upgrade of pg-boss, "npx nestjs-context-events migrate" builds its indexes. ${versions}.`,
  );
}

function* brokenFacts(catalog: Catalog): Generator<string> {
  const find = (table: string, name: string): Column | undefined =>
    catalog.columns.find((column) => column.table === table && column.name === name);
  for (const [table, columns] of Object.entries(COLUMNS)) {
    for (const [name, type] of Object.entries(columns)) {
      if (find(table, name)?.type !== type) yield `${table}.${name} is a column of type ${type}`;
    }
  }
  for (const [name, value] of Object.entries(JOB_DEFAULTS)) {
    const column = find('job_common', name);
    if (column && bare(column.default) !== bare(value))
      yield `job_common.${name} defaults to ${value ?? 'NULL'}`;
  }
  for (const name of NULLABLE) {
    if (find('job_common', name)?.isNotNull) yield `job_common.${name} may be NULL`;
  }
  for (const { table, name, isRequired } of catalog.columns) {
    const isUnknown = table === 'job_common' && !Object.hasOwn(COLUMNS.job_common!, name);
    if (isUnknown && isRequired) yield `a job can be inserted without job_common.${name}`;
  }
  if (catalog.states.join() !== STATES.join()) yield `job_state is ${STATES.join(' < ')}`;
  if (!catalog.isDefaultPartition) yield 'job_common is the default partition of job';
  // A job is inserted before its queue is made.
  if (!catalog.hasDeferredForeignKey)
    yield 'the foreign key from job_common.name to queue is checked at the commit';
  if (!catalog.hasCreateQueue) yield 'create_queue(text, jsonb) is a function';
}

function serves(found: Index, wanted: Index): boolean {
  if (bare(found.where) !== bare(wanted.where)) return false;
  if (wanted.isUnique) return found.isUnique && found.keys === wanted.keys;
  return `${found.keys},`.startsWith(`${wanted.keys},`);
}

function describeIndex({ keys, where, isUnique }: Index): string {
  return `job_common has ${isUnique ? 'a unique' : 'an'} index on (${keys})${where && ` where ${where}`}`;
}

/** An expression without its casts, quotes and brackets, which differ with the server's version and settings. */
function bare(expression: string | null): string {
  return (expression ?? '').replace(/::[\w."]+|["()\s]/g, '');
}

async function readCatalog(database: Database, schema: string): Promise<Catalog> {
  const [catalog] = await database.query<Catalog>(
    `WITH boss AS (
       SELECT to_regclass($1::text || '.job_common') AS jobs, to_regclass($1::text || '.queue') AS queues
     )
     SELECT (
       SELECT coalesce(json_agg(json_build_object(
         'table', relname, 'name', attname, 'default', pg_get_expr(adbin, adrelid),
         'type', CASE typtype WHEN 'e' THEN typname::text ELSE format_type(atttypid, atttypmod) END,
         'isNotNull', attnotnull, 'isRequired', attnotnull AND adbin IS NULL AND attidentity = '')), '[]')
       FROM pg_attribute JOIN pg_class c ON c.oid = attrelid JOIN pg_type t ON t.oid = atttypid
         LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
       WHERE attrelid IN (jobs, queues) AND attnum > 0 AND NOT attisdropped
     ) AS columns, ARRAY(
       SELECT enumlabel::text FROM pg_enum WHERE enumtypid = to_regtype($1::text || '.job_state') ORDER BY enumsortorder
     ) AS states, (
       SELECT coalesce(json_agg(json_build_object(
         'isUnique', indisunique, 'where', coalesce(pg_get_expr(indpred, indrelid), ''), 'keys', (
           SELECT string_agg(coalesce(attname, '?') || CASE indoption[k] & 1 WHEN 1 THEN ' DESC' ELSE '' END, ', ' ORDER BY k)
           FROM generate_series(0, indnkeyatts - 1) k LEFT JOIN pg_attribute ON attrelid = jobs AND attnum = indkey[k]
         ))), '[]')
       FROM pg_index WHERE indrelid = jobs AND indisvalid
     ) AS indexes, EXISTS (
       SELECT FROM pg_partitioned_table WHERE partrelid = to_regclass($1::text || '.job') AND partdefid = jobs
     ) AS "isDefaultPartition", EXISTS (
       SELECT FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND conkey = ARRAY[attnum]
       WHERE conrelid = jobs AND confrelid = queues AND attname = 'name' AND condeferred
     ) AS "hasDeferredForeignKey",
     to_regprocedure($1::text || '.create_queue(text, jsonb)') IS NOT NULL AS "hasCreateQueue"
     FROM boss`,
    [schema],
  );
  return catalog!;
}
