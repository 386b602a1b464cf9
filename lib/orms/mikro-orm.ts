import { recogniseKnex } from './knex.js';
import { recogniseKysely } from './kysely.js';
import { hasFunctions, type Recognition, refuseOutsideTransaction } from './recogniser.js';

interface EntityManager {
  getTransactionContext(): unknown;
}

export function recogniseMikroOrm(handle: unknown): Recognition {
  if (!hasFunctions<EntityManager>(handle, 'getTransactionContext')) return undefined;
  // Read once: the global entity manager answers with the transaction of whichever async context asks.
  const transaction = handle.getTransactionContext();
  if (!transaction) return refuseOutsideTransaction("MikroORM's EntityManager");
  // MongoDB's session
  if (hasFunctions<{ endSession: unknown }>(transaction, 'endSession')) return 'other-database';
  // MikroORM 6 is built on Knex, and 7 on Kysely.
  return recogniseKnex(transaction, 'MikroORM') ?? recogniseKysely(transaction);
}
