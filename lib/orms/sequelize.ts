import { type PgClient, rowsOf } from './pg.js';
import { hasFunctions, type Recognition, refuseOutsideTransaction, transactionEnded } from './recogniser.js';

interface Sequelize {
  getDialect(): string;
  readonly transaction: unknown;
}

interface SequelizeTransaction {
  readonly commit: unknown;
  readonly sequelize?: unknown;
  readonly connection?: PgClient;
  readonly finished?: string;
  /** Set on a savepoint. */
  readonly parent?: SequelizeTransaction;
}

export function recogniseSequelize(handle: unknown): Recognition {
  if (isSequelize(handle)) {
    if (handle.getDialect() !== 'postgres') return 'other-database';
    return refuseOutsideTransaction('the Sequelize instance');
  }
  if (!hasFunctions<SequelizeTransaction>(handle, 'commit') || !isSequelize(handle.sequelize))
    return undefined;
  if (handle.sequelize.getDialect() !== 'postgres') return 'other-database';
  const { connection } = handle;
  if (!connection) return undefined;
  // Sequelize's own `query` rewrites `$` in the SQL, may retry, and hands the parameters to its log and its hooks.
  return async (text, values) => {
    if (hasEnded(handle)) throw transactionEnded('Sequelize');
    return rowsOf(connection, text, values);
  };
}

function isSequelize(value: unknown): value is Sequelize {
  return hasFunctions<Sequelize>(value, 'getDialect', 'transaction');
}

function hasEnded({ finished, parent }: SequelizeTransaction): boolean {
  if (finished) return true;
  return parent ? hasEnded(parent) : false;
}
