import { hasFunctions, type Recognition } from './recogniser.js';

const RAW_QUERY_FAILED = /Raw query failed\. Code: `(\w{5})`\. Message: `(.*?)(?:\nDETAIL: .*)?`\s*$/s;

/** `$transaction` does not tell a transaction from the root client: in Prisma 7 both have it. */
interface PrismaHandle {
  $queryRawUnsafe(text: string, ...values: unknown[]): PromiseLike<unknown[] | undefined>;
  readonly _activeProvider?: unknown;
}

export function recognisePrisma(handle: unknown): Recognition {
  if (!hasFunctions<PrismaHandle>(handle, '$queryRawUnsafe')) return undefined;
  const provider = handle._activeProvider;
  if (typeof provider === 'string' && !provider.includes('postgres')) return 'other-database';
  return async (text, values) => {
    try {
      const rows = await handle.$queryRawUnsafe(text, ...values);
      // Prisma batches the statements of one tick. Behind one that fails, ours is not run and resolves with nothing.
      if (!rows) throw transactionAborted();
      return rows;
    } catch (error) {
      throw databaseErrorIn(error) ?? error;
    }
  };
}

// Prisma's code is P2010 for every SQLSTATE. Its `meta` differs by engine, while its message does not.
function databaseErrorIn(error: unknown): Error | undefined {
  const [, code, message] = RAW_QUERY_FAILED.exec(String(error)) ?? [];
  return code ? Object.assign(new Error(message), { code }) : undefined;
}

function transactionAborted(): Error {
  const message = 'current transaction is aborted, because an earlier statement in it failed';
  return Object.assign(new Error(message), { code: '25P02' });
}
