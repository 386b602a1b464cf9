import { type Database, DDL_TIMEOUT_MS } from '../connection/database.js';
import type { PgBossLibrary } from '../pg-boss-library.js';
import { STEPS, TABLES } from './steps.js';

const VERSION = STEPS.at(-1)!.version;

/** What a database has of the store. A version is 0 if that part is missing. */
export interface SchemaState {
  readonly exists: boolean;
  readonly bossVersion: number;
  readonly ownVersion: number;
}

export const NO_SCHEMA: SchemaState = { exists: false, bossVersion: 0, ownVersion: 0 };

/** A start-up error whose message has its cure already. */
export class SchemaError extends Error {}

export async function readSchemaState(database: Database, schema: string): Promise<SchemaState> {
  const [row] = await database.query<{ exists: boolean }>(
    'SELECT to_regnamespace($1::text) IS NOT NULL AS exists',
    [schema],
  );
  if (!row?.exists) return NO_SCHEMA;
  const versionIn = async (table: string): Promise<number> => {
    const [found] = await database.query<{ name: string | null }>(
      'SELECT to_regclass($1::text)::text AS name',
      [table],
    );
    if (!found?.name) return 0;
    const [latest] = await database.query<{ version: number }>(
      `SELECT max(version) AS version FROM ${table}`,
    );
    return latest?.version ?? 0;
  };
  return {
    exists: true,
    bossVersion: await versionIn(`${schema}.version`),
    ownVersion: await versionIn(`${schema}.durable_version`),
  };
}

/** The SQL that takes a database from `state` to today's schema. Empty if there is nothing to do. */
export function migrationSql(library: PgBossLibrary, schema: string, state: SchemaState): string {
  const scripts: string[] = [];
  if (state.bossVersion === 0) {
    scripts.push(library.getConstructionPlans(schema, { createSchema: !state.exists }));
  } else if (state.bossVersion < library.schemaVersion) {
    scripts.push(library.getMigrationPlans(schema, state.bossVersion));
  }
  if (state.ownVersion < VERSION) scripts.push(ownSql(schema));
  return scripts.join('\n');
}

export function checkMigrated(library: PgBossLibrary, schema: string, state: SchemaState): void {
  if (state.bossVersion >= library.schemaVersion && state.ownVersion >= VERSION) return;
  throw new SchemaError(
    `The schema ${schema} of durable events is ${state.bossVersion === 0 ? 'missing' : 'out of date'}, and ` +
      'nothing is migrated here. If its name and the database are right, run as a role that may: ' +
      `npx nestjs-context-events migrate --schema ${schema}`,
  );
}

/** Adds our part to pg-boss's. */
export async function installOwnSchema(
  database: Database,
  schema: string,
  state: SchemaState,
): Promise<void> {
  if (state.ownVersion < VERSION) await database.query(ownSql(schema), undefined, DDL_TIMEOUT_MS);
}

/** A missing right would otherwise show only at the first publish, or the first failure. */
export async function checkRights(database: Database, schema: string): Promise<void> {
  const tables = ['job', 'job_common', 'queue', ...TABLES.filter((name) => name !== 'durable_version')];
  const missing = await database.query<{ name: string }>(
    `SELECT DISTINCT name FROM unnest($1::text[]) name, unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) privilege
     WHERE NOT has_table_privilege(name, privilege) ORDER BY name`,
    [tables.map((name) => `${schema}.${name}`)],
  );
  if (missing.length === 0) return;
  const error = new Error(`permission denied for ${missing.map(({ name }) => name).join(', ')}`);
  throw Object.assign(error, { code: '42501' });
}

// Instances that start together take turns. The later ones find the tables there, but would wait for the first one's
// work in order to look for the indexes, so the script is skipped as a whole.
function ownSql(schema: string): string {
  const script = STEPS.map((step) => step.sql(schema)).join('\n');
  return `
BEGIN ISOLATION LEVEL READ COMMITTED;
SET LOCAL lock_timeout = '30s';
SELECT pg_advisory_xact_lock(hashtextextended('${schema} durable', 0));
CREATE TABLE IF NOT EXISTS ${schema}.durable_version (version int PRIMARY KEY);
DO $install$
BEGIN
IF EXISTS (SELECT FROM ${schema}.durable_version WHERE version >= ${VERSION}) THEN
  RETURN;
END IF;
${script}
INSERT INTO ${schema}.durable_version VALUES (${VERSION});
END $install$;
COMMIT;
`;
}
