import { AsyncResource } from 'node:async_hooks';
import { handingOut, type Interceptor, type Method } from './interceptor.js';
import { type DatabaseLibrary, hasMethods, PROBE } from './database-library.js';
import type { CallbackBeginning, Outcome } from './moments.js';
import { hasFunctions, type Recognition } from './recogniser.js';

const TEXT_OID = 25;

/** From version 4 on, each `begin` runs in the stores of this channel. Nothing there can hold a `COMMIT` back. */
export const TRANSACTION_CHANNEL = 'tracing:postgres:transaction:start';

interface PostgresJsHandle {
  unsafe(text: string, values?: unknown[]): PromiseLike<object[]>;
  typed(value: unknown, oid: number): unknown;
}

export const postgresJs: DatabaseLibrary = {
  name: 'postgres.js',
  recogniseHandle: recognisePostgresJs,
  probe: (handle) => (hasFunctions<PostgresJsHandle>(handle, 'unsafe') ? handle.unsafe(PROBE) : undefined),
  clients: {
    packageName: 'postgres',
    find: (value, peek) => (hasMethods(peek, 'begin', 'unsafe', 'typed') ? value : undefined),
    intercept,
    lostIfBound: ['begin'],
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

function intercept(sql: object, interceptor: Interceptor): void {
  const describe = () => (handle: object) => ({ ...opened(handle, undefined, interceptor), client: sql });
  interceptor.replace(sql, 'begin', interceptor.aroundCall(describe, ['cancel', 'signal']));
}

function opened(sql: object, savepointOf: unknown, interceptor: Interceptor): CallbackBeginning {
  const handle = withRowCallbacksBound(sql, interceptor);
  const aroundSavepoint = interceptor.aroundCall(() => (inner: object) => opened(inner, handle, interceptor));
  for (const name of ['savepoint', 'begin']) interceptor.wrap(handle, name, aroundSavepoint);
  let outcome: Outcome = 'committed';
  // After `prepare`, any connection of any process may finish it.
  for (const [name, result] of [
    ['rollback', 'rolled back'],
    ['prepare', 'unknown'],
  ] as const) {
    interceptor.wrap(handle, name, (method, self, args) => {
      const returned = method.apply(self, args);
      if (outcome !== 'rolled back') outcome = result;
      return returned;
    });
  }
  return {
    handle,
    savepointOf,
    outcome: () => outcome,
    run(callback) {
      const result = callback(handle);
      return Array.isArray(result) ? Promise.all(result) : result;
    },
  };
}

/** postgres.js calls back with rows in the async context of its socket, which knows nothing of the transaction. */
function withRowCallbacksBound(sql: object, interceptor: Interceptor): object {
  const bindCallbacks = (query: unknown): unknown => {
    if (!hasFunctions<{ cursor: unknown }>(query, 'cursor')) return query;
    for (const name of ['cursor', 'forEach']) interceptor.wrap(query, name, callWithBoundCallback);
    return query;
  };
  for (const name of ['unsafe', 'file']) interceptor.wrap(sql, name, handingOut(bindCallbacks));
  return new Proxy(sql as Method, {
    apply: (tag, self, args: unknown[]) => bindCallbacks(tag.apply(self, args)),
  });
}

function callWithBoundCallback(method: Method, query: unknown, args: unknown[]): unknown {
  const bound = args.map((each) => (typeof each === 'function' ? AsyncResource.bind(each as Method) : each));
  return method.apply(query, bound);
}
