import { logWarning } from '../../../../support/log.js';
import { type Connected, createBoss } from '../pg-boss-library.js';
import type { SchemaState } from './schema-state.js';
import { STEPS } from './steps.js';

// A test suite that truncates every table empties the two that record versions. The store needs neither, but
// pg-boss migrates from its own, and a release of stored format 2 would install its functions over ours.

/** The SQL that writes lost versions again. Empty if there is none that this role can write. */
export async function lostVersionsSql(connected: Connected, state: SchemaState): Promise<string> {
  const { library, schema } = connected;
  const statements: string[] = [];
  if (state.bossVersion === 'unknown' && (await canRefill(connected, 'version'))) {
    if (await isSchemaOfInstalledBoss(connected)) {
      statements.push(insertSql(`${schema}.version`, [library.schemaVersion]));
    } else {
      warnOfUnknownVersion(schema);
    }
  }
  const applied = STEPS.filter((step) => !state.missingSteps.includes(step)).map(({ version }) => version);
  if (applied.length > 0 && (await canRefill(connected, 'durable_version'))) {
    statements.push(insertSql(`${schema}.durable_version`, applied));
  }
  return statements.join('\n');
}

function insertSql(table: string, versions: readonly number[]): string {
  const rows = versions.map((version) => `(${version})`).join(', ');
  return `INSERT INTO ${table} (version) VALUES ${rows} ON CONFLICT DO NOTHING;`;
}

// Under row-level security a table may only seem empty.
async function canRefill({ database, schema }: Connected, name: string): Promise<boolean> {
  const table = `${schema}.${name}`;
  const writable = await database.query(
    `SELECT FROM to_regclass($1::text) t
     WHERE has_table_privilege(t, 'SELECT') AND has_table_privilege(t, 'INSERT') AND NOT row_security_active(t)`,
    [table],
  );
  if (writable.length === 0) return false;
  return (await database.query(`SELECT FROM ${table} LIMIT 1`)).length === 0;
}

// A wrong number would make pg-boss skip a migration, or run one twice. So it has to find its own schema, whole.
async function isSchemaOfInstalledBoss(connected: Connected): Promise<boolean> {
  const isWhole = async (schema: string): Promise<boolean> => {
    const { ok } = await createBoss({ ...connected, schema }, { migrate: false }).detectSchemaDrift();
    return ok;
  };
  if (await isWhole(connected.schema)) return true;
  // It compares the text of functions, where the app's own pg-boss has written the schema's name without quotes.
  return isWhole(connected.schema.replaceAll('"', '')).catch(() => false);
}

function warnOfUnknownVersion(schema: string): void {
  logWarning(
    `The table ${schema}.version is empty, as after a truncation, and the tables beside it are not those of the ` +
      'installed pg-boss, which therefore cannot migrate them. Put the row back, or, if the stored events may go, ' +
      `run DROP SCHEMA ${schema} CASCADE and start again.`,
  );
}
