import type { Interceptor, Method } from './interceptor.js';
import { type DatabaseLibrary, hasMethods, type Peek, PROBE } from './database-library.js';
import { requireMember } from './missing-member.js';
import { aroundBatch } from './prisma-batch.js';
import { hasFunctions, type Recognition, type RunSql, transactionAborted } from './recogniser.js';

const RAW_QUERY_FAILED = /Raw query failed\. Code: `(\w{5})`\. Message: `(.*?)(?:\nDETAIL: .*)?`\s*$/s;

/** `$transaction` does not tell a transaction from the root client: in Prisma 7 both have it. */
interface PrismaHandle {
  $queryRawUnsafe(text: string, ...values: unknown[]): PromiseLike<unknown[] | undefined>;
  readonly _activeProvider?: unknown;
}

/** The argument of `_transactionWithCallback`. */
interface CallbackCall {
  readonly callback: Method;
}

export const prisma: DatabaseLibrary = {
  name: 'Prisma',
  recogniseHandle,
  probe: (handle) => (hasFunctions<PrismaHandle>(handle, '$queryRawUnsafe') ? probe(handle) : undefined),
  clients: { packageName: '@prisma/client', find, intercept },
};

function recogniseHandle(handle: unknown): Recognition {
  if (!hasFunctions<PrismaHandle>(handle, '$queryRawUnsafe')) return undefined;
  const provider = handle._activeProvider;
  if (provider === 'mysql') return { onMysql: throughRawQuery(handle) };
  return typeof provider === 'string' && !provider.includes('postgres')
    ? 'other-database'
    : throughRawQuery(handle);
}

function throughRawQuery(handle: PrismaHandle): RunSql {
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

/** All extensions inherit from the first client, whichever they were made from. */
function find(value: object, peek: Peek): object | undefined {
  if (!hasMethods(peek, '$transaction', '$queryRawUnsafe', '$executeRawUnsafe')) return undefined;
  return peek('_originalClient') ?? value;
}

// A handle is a Proxy of its client, so it has the client's replaced method, and a change to it would change the client.
function intercept(client: object, interceptor: Interceptor): void {
  requireMember(client, '_activeProvider');
  const handles = new WeakSet<object>();
  const describe = (self: object) => (handle: object) => {
    const savepointOf = handles.has(self) ? self : undefined;
    handles.add(handle);
    // Prisma 6 never gives back a connection whose COMMIT has failed, so a refusal of ours must come before that.
    return { handle, savepointOf, client, commitsAtOnce: true };
  };
  interceptor.replace(client, '_transactionWithArray', (method, self: object, args) =>
    handles.has(self) ? method.apply(self, args) : aroundBatch(interceptor, method, self, args),
  );
  // `$transaction` calls these, also if that was bound before start-up, or is wrapped by an extension.
  interceptor.replace(client, '_transactionWithCallback', (method, self: object, [argument]) => {
    const call = argument as CallbackCall;
    const open = (callback: unknown): unknown => method.call(self, { ...call, callback });
    return interceptor.called(open, call.callback, describe(self));
  });
}
