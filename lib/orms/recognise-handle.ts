import { recogniseDrizzle } from './drizzle.js';
import { recogniseKnex } from './knex.js';
import { recogniseKysely } from './kysely.js';
import { recogniseMikroOrm } from './mikro-orm.js';
import { recognisePg } from './pg.js';
import { recognisePostgresJs } from './postgres-js.js';
import { recognisePrisma } from './prisma.js';
import type { RunSql } from './recogniser.js';
import { recogniseSequelize } from './sequelize.js';
import type { SqlExecutor } from './sql-executor.js';
import { recogniseTypeOrm } from './typeorm.js';
import { withoutParameters } from './without-parameters.js';

const RECOGNISERS = [
  recogniseDrizzle,
  recogniseTypeOrm,
  recognisePg,
  recognisePostgresJs,
  recognisePrisma,
  recogniseKnex,
  recogniseKysely,
  recogniseMikroOrm,
  recogniseSequelize,
];

/**
 * Recognises a library's transaction by its shape, so that no library has to be installed.
 *
 * The executor belongs to the transaction that the handle is in now, so it must not be kept for the handle's next
 * one. It takes single statements whose parameters are strings or null, written `$1::text`, and whose columns are
 * text with lower-case names. For a pool or a root client it either rejects or runs in autocommit.
 */
export function recogniseHandle(handle: unknown): SqlExecutor | 'other-database' | undefined {
  for (const recognise of RECOGNISERS) {
    const recognition = recognise(handle);
    if (recognition === 'other-database') return recognition;
    if (recognition) return executorOf(recognition);
  }
  return undefined;
}

function executorOf(run: RunSql): SqlExecutor {
  return {
    async executeSql(text, values = []) {
      try {
        return { rows: await run(text, values) };
      } catch (error) {
        throw withoutParameters(error, values);
      }
    },
  };
}
