import { createHash } from 'node:crypto';
import { changeFunctions } from './functions/changes.js';
import { claimFunctions } from './functions/claims.js';
import { runProcedure } from './functions/define-function.js';
import { floorFunctions } from './functions/floors.js';
import { insertFunctions } from './functions/insert.js';
import { keyFunctions } from './functions/keys.js';
import { leaseFunctions } from './functions/leases.js';
import { operatingFunctions } from './functions/operating.js';
import { readFunctions } from './functions/reads.js';
import { stepsFunction } from './functions/steps.js';

/**
 * Raise it with each release that changes a function. An instance leaves those of a later revision alone, so they
 * must still serve its calls.
 */
const REVISION = 3;

const FUNCTIONS = [
  runProcedure,
  insertFunctions,
  floorFunctions,
  keyFunctions,
  claimFunctions,
  changeFunctions,
  readFunctions,
  stepsFunction,
  leaseFunctions,
  operatingFunctions,
];

/** All the functions, and one that says which they are. That is in the catalog, which a truncation leaves alone. */
export function functionsSql(schema: string): string {
  return `${definitions(schema)}
CREATE OR REPLACE FUNCTION ${schema}.durable_revision() RETURNS text LANGUAGE sql AS $$SELECT '${stampOf(schema)}'$$;
`;
}

/** A condition on the catalog: the store has these functions, or later ones. */
export function hasFunctions(schema: string): string {
  return `EXISTS (SELECT FROM pg_proc WHERE oid = to_regprocedure('${schema}.durable_revision()')
    AND (strpos(prosrc, '${stampOf(schema)}') > 0 OR substring(prosrc FROM '[0-9]+')::int > ${REVISION}))`;
}

function definitions(schema: string): string {
  return FUNCTIONS.map((functions) => functions(schema)).join('\n');
}

function stampOf(schema: string): string {
  return `${REVISION} ${createHash('sha256').update(definitions(schema)).digest('hex').slice(0, 16)}`;
}
