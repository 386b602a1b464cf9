import { type PgClient, rowsOf } from './pg.js';
import { hasFunctions, type Recognition, refuseOutsideTransaction, transactionEnded } from './recogniser.js';

interface KnexHandle {
  readonly raw: unknown;
  readonly isTransaction?: boolean;
  readonly client?: {
    readonly dialect?: unknown;
    readonly driverName?: unknown;
    acquireConnection(): Promise<PgClient>;
  };
  isCompleted(): boolean;
}

export function recogniseKnex(handle: unknown, library = 'Knex'): Recognition {
  if (!hasFunctions<KnexHandle>(handle, 'raw')) return undefined;
  const { client } = handle;
  if (typeof client?.dialect !== 'string') return undefined;
  if (client.dialect !== 'postgresql' || client.driverName === 'cockroachdb') return 'other-database';
  if (!handle.isTransaction) return refuseOutsideTransaction('the Knex instance');
  // Knex's own `raw` takes no `$1`, and hands the parameters to its listeners and its errors.
  return async (text, values) => {
    // In a transaction this borrows nothing: it gives the transaction's connection, even after the end.
    const connection = await client.acquireConnection();
    if (handle.isCompleted()) throw transactionEnded(library);
    return rowsOf(connection, text, values);
  };
}
