import type { Connected } from '../connection/database.js';
import { hasFormat4 } from './format-4.js';
import { hasFormat6 } from './format-6.js';
import { hasFunctions } from './functions.js';
import { hasOldInstance } from './upgrade/drop-leftovers.js';
import { hasOutbox, hasOutboxInUse, hasQueues, isJobToMove, ourQueueNames } from './upgrade/old-store.js';

/** What a database has of the store. */
export interface SchemaState {
  readonly exists: boolean;
  readonly hasTables: boolean;
  /** It has the tables and the functions of this release, or of a later one. */
  readonly isCurrent: boolean;
  /** An earlier format has left something that has not been moved yet. */
  readonly hasOldRows: boolean;
  /** It has left something that nobody needs any longer. */
  readonly hasLeftovers: boolean;
}

export const NO_SCHEMA: SchemaState = {
  exists: false,
  hasTables: false,
  isCurrent: false,
  hasOldRows: false,
  hasLeftovers: false,
};

export function isUsable({ isCurrent, hasOldRows }: SchemaState): boolean {
  return isCurrent && !hasOldRows;
}

export async function readSchemaState({ database, schema }: Connected): Promise<SchemaState> {
  const ask = async <Name extends string>(
    questions: Record<Name, string>,
  ): Promise<Record<Name, boolean>> => {
    const columns = Object.entries<string>(questions).map(
      ([name, condition]) => `(${condition}) AS "${name}"`,
    );
    return (await database.query<Record<Name, boolean>>(`SELECT ${columns.join(', ')}`))[0]!;
  };
  const catalog = await ask({
    exists: `to_regnamespace('${schema}') IS NOT NULL`,
    hasTables: hasFormat4(schema),
    isCurrent: `${hasFormat4(schema)} AND ${hasFormat6(schema)} AND ${hasFunctions(schema)}`,
    hasQueues: hasQueues(schema),
    hasOutbox: hasOutbox(schema),
    hasOutboxInUse: hasOutboxInUse(schema),
  });
  // Before the upgrade nothing is read that it may be locking.
  if (!catalog.hasTables)
    return { ...catalog, hasOldRows: catalog.hasOutbox || catalog.hasQueues, hasLeftovers: false };
  if (!catalog.hasQueues && !catalog.hasOutbox) return { ...catalog, hasOldRows: false, hasLeftovers: false };
  const rows = await ask({
    hasOurQueues: catalog.hasQueues ? `${ourQueueNames(schema)} <> '{}'` : 'false',
    hasOldInstance: hasOldInstance(schema),
  });
  const { hasJobs } = await ask({
    hasJobs: rows.hasOurQueues
      ? `EXISTS (SELECT FROM ${schema}.job WHERE ${isJobToMove(ourQueueNames(schema))})`
      : 'false',
  });
  return {
    ...catalog,
    hasOldRows: catalog.hasOutboxInUse || hasJobs,
    hasLeftovers: (catalog.hasOutbox || rows.hasOurQueues) && !rows.hasOldInstance,
  };
}
