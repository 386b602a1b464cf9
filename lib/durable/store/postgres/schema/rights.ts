import { cannotOpen } from '../../sql/errors.js';
import type { Connected } from '../connection/database.js';
import { cureForMissingRight } from '../connection/start-up-error.js';
import { FUNCTION_NAMES } from './function-names.js';
import { functionsNamed } from './grants.js';
import { TABLES } from './tables.js';

const USED_TABLES = TABLES.filter((name) => name !== 'durable_version');
const READING_FUNCTIONS = ['durable_count', 'durable_first_of_key'];
const TO_READ = ['SELECT'];
const TO_WRITE = ['SELECT', 'INSERT', 'UPDATE', 'DELETE'];

/** Otherwise a missing right would show only at the first publish, and row-level security would hide events for good. */
export async function checkRights(connected: Connected, readOnly: boolean): Promise<void> {
  const { schema } = connected;
  const { denied, hidden } = await findTablesOutOfReach(connected, readOnly ? TO_READ : TO_WRITE);
  if (denied.length > 0)
    throw cannotOpen(`permission denied for ${denied.join(', ')}`, cureForMissingRight(schema));
  if (hidden.length > 0) {
    throw cannotOpen(
      `row-level security keeps this role from the rows of ${hidden.join(', ')}`,
      'Run ALTER TABLE … DISABLE ROW LEVEL SECURITY on each, or give the role a policy FOR ALL USING (true)',
    );
  }
  const functions = (await findDeniedFunctions(connected)).filter(
    (name) => !readOnly || READING_FUNCTIONS.includes(name),
  );
  if (functions.length > 0) {
    throw cannotOpen(
      `this role may not execute ${functions.join(', ')}`,
      `Run as the owner: GRANT EXECUTE ON ALL ROUTINES IN SCHEMA ${schema} TO <the role>`,
    );
  }
}

// A policy may let the role through or not. Only where there is none is it certain that no row can be reached.
async function findTablesOutOfReach(
  { database, schema }: Connected,
  privileges: readonly string[],
): Promise<{ denied: string[]; hidden: string[] }> {
  const tables = await database.query<{ name: string; isDenied: boolean; isHidden: boolean }>(
    `SELECT name, bool_or(NOT has_table_privilege(name, privilege)) AS "isDenied",
       bool_or(row_security_active(name) AND NOT EXISTS (
         SELECT FROM pg_policy, unnest(polroles) role
         WHERE polrelid = name::regclass AND polpermissive AND (role = 0 OR pg_has_role(role, 'USAGE'))
           AND polcmd::text IN ('*',
             CASE privilege WHEN 'SELECT' THEN 'r' WHEN 'INSERT' THEN 'a' WHEN 'UPDATE' THEN 'w' ELSE 'd' END)
       )) AS "isHidden"
     FROM unnest($1::text[]) name, unnest($2::text[]) privilege GROUP BY name ORDER BY name`,
    [USED_TABLES.map((name) => `${schema}.${name}`), privileges],
  );
  return {
    denied: tables.filter(({ isDenied }) => isDenied).map(({ name }) => name),
    hidden: tables.filter(({ isHidden }) => isHidden).map(({ name }) => name),
  };
}

async function findDeniedFunctions({ database, schema }: Connected): Promise<string[]> {
  const functions = await database.query<{ name: string }>(
    `SELECT DISTINCT proname::text AS name FROM ${functionsNamed(schema, FUNCTION_NAMES)}
       AND NOT has_function_privilege(oid, 'EXECUTE') ORDER BY 1`,
  );
  return functions.map(({ name }) => name);
}
