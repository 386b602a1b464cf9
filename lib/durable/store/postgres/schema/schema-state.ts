import { laterFormatMessage } from '../../later-format.js';
import { StartUpError } from '../../sql/errors.js';
import { type Connected } from '../connection/database.js';
import { FORMAT, formatOfTables } from './formats.js';
import { hasFunctions } from './functions.js';
import { hasOutbox, hasQueues } from './upgrade/old-store.js';

/** What a database has of the store. */
export interface SchemaState {
  readonly exists: boolean;
  /** Of any format. */
  readonly hasTables: boolean;
  /** It has this release's format, and its functions or later ones. */
  readonly isCurrent: boolean;
}

export const NO_SCHEMA: SchemaState = { exists: false, hasTables: false, isCurrent: false };

interface Catalog {
  readonly exists: boolean;
  readonly format: number;
  readonly hasOldTables: boolean;
  readonly hasFunctions: boolean;
}

/** Rejects if the store has a later format. */
export async function readSchemaState({ database, schema }: Connected): Promise<SchemaState> {
  const [catalog] = (await database.query<Catalog>(
    `SELECT to_regnamespace('${schema}') IS NOT NULL AS exists, ${formatOfTables(schema)} AS format,
       ${hasOutbox(schema)} OR ${hasQueues(schema)} AS "hasOldTables", ${hasFunctions(schema)} AS "hasFunctions"`,
  )) as [Catalog];
  const { exists, hasOldTables } = catalog;
  if (catalog.format === 0) return { exists, hasTables: hasOldTables, isCurrent: false };
  const [stored] = await database.query<{ format: number | null }>(
    `SELECT max(version) AS format FROM ${schema}.durable_version`,
  );
  const format = stored?.format ?? catalog.format;
  if (format > FORMAT) throw new StartUpError(laterFormatMessage(schema, format, FORMAT));
  return { exists, hasTables: true, isCurrent: format === FORMAT && catalog.hasFunctions };
}
