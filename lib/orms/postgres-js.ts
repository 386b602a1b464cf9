import { hasFunctions, type Recognition } from './recogniser.js';

const TEXT_OID = 25;

interface PostgresJsHandle {
  unsafe(text: string, values: unknown[]): PromiseLike<object[]>;
  typed(value: unknown, oid: number): unknown;
}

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
