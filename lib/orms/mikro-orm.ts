import { type DatabaseLibrary, hasMethods, type Peek, PROBE } from './database-library.js';
import { recogniseKnex } from './knex.js';
import { recogniseKysely } from './kysely.js';
import { type EntityManager, EntityManagers } from './mikro-orm-managers.js';
import { hasFunctions, type Recognition, refuseOutsideTransaction } from './recogniser.js';

export const mikroOrm: DatabaseLibrary = {
  name: 'MikroORM',
  recogniseHandle,
  probe: (handle) => (hasFunctions<EntityManager>(handle, 'execute') ? handle.execute(PROBE) : undefined),
  clients: {
    packageName: '@mikro-orm/core',
    find,
    intercept: (em, interceptor) => new EntityManagers(interceptor).interceptAll(em as EntityManager),
  },
};

function recogniseHandle(handle: unknown): Recognition {
  if (!hasFunctions<EntityManager>(handle, 'getTransactionContext')) return undefined;
  // Read once: the global entity manager answers with the transaction of whichever async context asks.
  const transaction = handle.getTransactionContext();
  if (!transaction) return refuseOutsideTransaction("MikroORM's EntityManager");
  // MongoDB's session
  if (hasFunctions<{ endSession: unknown }>(transaction, 'endSession')) return 'other-database';
  // MikroORM 6 is built on Knex, and 7 on Kysely.
  return recogniseKnex(transaction, 'MikroORM') ?? recogniseKysely(transaction, 'MikroORM');
}

function find(value: object, peek: Peek): object | undefined {
  if (hasMethods(peek, 'transactional', 'fork', 'getContext')) return value;
  return hasMethods(peek, 'discoverEntity', 'getMetadata', 'close') ? (peek('em') ?? value) : undefined;
}
