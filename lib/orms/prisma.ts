import type { ClientInterceptor } from './client-interceptor.js';
import { type DatabaseLibrary, hasMethods, PROBE } from './database-library.js';
import { hasFunctions, type Recognition, transactionAborted } from './recogniser.js';

const RAW_QUERY_FAILED = /Raw query failed\. Code: `(\w{5})`\. Message: `(.*?)(?:\nDETAIL: .*)?`\s*$/s;

/** `$transaction` does not tell a transaction from the root client: in Prisma 7 both have it. */
interface PrismaHandle {
  $queryRawUnsafe(text: string, ...values: unknown[]): PromiseLike<unknown[] | undefined>;
  readonly _activeProvider?: unknown;
}

interface PrismaClient {
  readonly $transaction: unknown;
}

export const prisma: DatabaseLibrary = {
  name: 'Prisma',
  recogniseHandle,
  probe: (handle) => (hasFunctions<PrismaHandle>(handle, '$queryRawUnsafe') ? probe(handle) : undefined),
  clients: {
    find: (value, peek) =>
      hasMethods(peek, '$transaction', '$queryRawUnsafe', '$executeRawUnsafe') ? value : undefined,
    intercept: (client, interceptor) => intercept(client as PrismaClient, interceptor, new WeakSet()),
  },
};

function recogniseHandle(handle: unknown): Recognition {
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

async function probe(handle: PrismaHandle): Promise<void> {
  try {
    if (await handle.$queryRawUnsafe(PROBE)) return;
  } catch {
    // The error may be that of another statement of the batch, so ask again.
  }
  await handle.$queryRawUnsafe(PROBE);
}

// A handle is a Proxy of its client, so it has the client's replaced method, and a change to it would change the client.
function intercept(client: PrismaClient, interceptor: ClientInterceptor, handles: WeakSet<object>): void {
  interceptor.transactionCall(client, '$transaction', {
    describe: (self) => (handle: object) => {
      const savepointOf = handles.has(self) ? self : undefined;
      handles.add(handle);
      return { handle, savepointOf };
    },
  });
  interceptor.handsOut(client, '$extends', (extended: PrismaClient) => {
    // An extension inherits from the first client, and not from the one that it extends.
    if (extended.$transaction !== client.$transaction) intercept(extended, interceptor, handles);
  });
}
