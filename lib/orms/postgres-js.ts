import type { ClientInterceptor } from './client-interceptor.js';
import { type DatabaseLibrary, hasMethods, PROBE } from './database-library.js';
import type { OpenedTransaction } from './opened-transaction.js';
import { hasFunctions, type Recognition } from './recogniser.js';

const TEXT_OID = 25;

interface PostgresJsHandle {
  unsafe(text: string, values?: unknown[]): PromiseLike<object[]>;
  typed(value: unknown, oid: number): unknown;
}

export const postgresJs: DatabaseLibrary = {
  name: 'postgres.js',
  recogniseHandle: recognisePostgresJs,
  probe: (handle) => (hasFunctions<PostgresJsHandle>(handle, 'unsafe') ? handle.unsafe(PROBE) : undefined),
  clients: {
    find: (value, peek) => (hasMethods(peek, 'begin', 'unsafe', 'typed') ? value : undefined),
    intercept,
  },
};

export function recognisePostgresJs(handle: unknown): Recognition {
  if (typeof handle !== 'function') return undefined;
  if (!hasFunctions<PostgresJsHandle>(handle, 'unsafe', 'typed')) return undefined;
  return async (text, values) => {
    // Without their types, postgres.js spends a round trip on asking the server for them.
    const parameters = values.map((value) => handle.typed(value, TEXT_OID));
    const rows = await handle.unsafe(text, parameters);
    return Array.from(rows, withLowerCaseNames);
  };
}

// Undoes the option `transform: postgres.pascal`.
function withLowerCaseNames(row: object): object {
  return Object.fromEntries(Object.entries(row).map(([name, value]) => [name.toLowerCase(), value]));
}

function intercept(sql: object, interceptor: ClientInterceptor): void {
  interceptor.transactionCall(sql, 'begin', {
    promiseMethods: ['cancel', 'signal'],
    describe: () => (handle: object) => opened(handle, undefined, interceptor),
  });
}

function opened(handle: object, savepointOf: unknown, interceptor: ClientInterceptor): OpenedTransaction {
  const describe = () => (inner: object) => opened(inner, handle, interceptor);
  for (const name of ['savepoint', 'begin']) interceptor.transactionCall(handle, name, { describe });
  let isRolledBack = false;
  interceptor.replace(handle, 'rollback', (rollback, self, args) => {
    isRolledBack = true;
    return rollback.apply(self, args);
  });
  return {
    handle,
    savepointOf,
    isRolledBack: () => isRolledBack,
    run(callback) {
      const result = callback(handle);
      return Array.isArray(result) ? Promise.all(result) : result;
    },
  };
}
