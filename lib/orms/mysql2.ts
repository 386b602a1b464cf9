import { errorMonitor, EventEmitter } from 'node:events';
import { type DatabaseLibrary, hasMethods, type Peek, PROBE } from './database-library.js';
import { callBack, classOfConnection, keepContext } from './driver-calls.js';
import type { Interceptor, Method } from './interceptor.js';
import type { Dialect, Outcome } from './moments.js';
import { throughCallbacks, throughPromises, type WithPromises } from './mysql-connection.js';
import { hasFunctions, type Recognition } from './recogniser.js';
import type { Command } from './sql-commands.js';

// The flags of the server's status.
const IN_TRANSACTION = 1;
const AUTOCOMMIT = 2;

const DEADLOCK = 1213;
/** It rolls the whole transaction back only under `innodb_rollback_on_timeout`. */
const LOCK_WAIT_TIMEOUT = 1205;
/** Shutdown, an error during the commit, an interruption, and a connection that was killed. */
const LEAVES_COMMIT_OPEN = [1053, 1180, 1317, 1927];

interface MysqlConnection extends EventEmitter {
  query(text: string, callback: Method): unknown;
  promise(): { query(text: string): Promise<unknown> };
  readonly unprepare: unknown;
  /** The app has asked it to end. */
  readonly _closing?: boolean;
}

/** The arguments of a statement's callback. */
type Answer = [error: null, result: unknown, fields: unknown];

/** The errors after which the server was asked, and was in no transaction. */
const endingErrors = new WeakSet<object>();
/** With `autocommit` off, any statement may begin a transaction. */
const withoutAutocommit = new WeakSet<object>();

export const mysql2: DatabaseLibrary = {
  name: 'mysql2',
  recogniseHandle: recogniseMysql2,
  probe(handle) {
    if (!isMysql(handle)) return undefined;
    return (hasFunctions<MysqlConnection>(handle, 'promise') ? handle.promise() : handle).query(PROBE);
  },
  clients: { packageName: 'mysql2', find, intercept },
};

export function recogniseMysql2(handle: unknown): Recognition {
  if (!isMysql(handle)) return undefined;
  return 'promise' in handle ? throughCallbacks(() => handle) : throughPromises(handle as WithPromises);
}

/** A connection or a pool, with callbacks or with promises. */
function isMysql(value: unknown): value is ReturnType<MysqlConnection['promise']> {
  return hasFunctions<Record<string, unknown>>(value, 'query', 'execute', 'escapeId');
}

function find(value: object, peek: Peek): object | undefined {
  if (!hasMethods(peek, 'query', 'execute', 'escapeId')) return undefined;
  if (hasMethods(peek, 'promise')) return hasMethods(peek, 'unprepare') ? classOfConnection(value) : value;
  const wrapped = peek('pool') ?? peek('connection');
  return hasFunctions<MysqlConnection>(wrapped, 'promise')
    ? find(wrapped, (key) => Reflect.get(wrapped, key))
    : undefined;
}

function intercept(client: object, interceptor: Interceptor): void {
  if (!hasFunctions<MysqlConnection>(client, 'unprepare')) return interceptPool(client, interceptor);
  const around = (method: Method, connection: MysqlConnection, args: unknown[]): unknown =>
    aroundStatement(interceptor, method, connection, args);
  for (const name of ['query', 'execute']) interceptor.replace(client, name, around);
}

// Only its connections show their class.
function interceptPool(pool: object, interceptor: Interceptor): void {
  interceptor.replace(pool, 'getConnection', (getConnection, self, [callback]) =>
    getConnection.call(self, (error: unknown, connection: object | undefined) => {
      if (connection) interceptor.add(classOfConnection(connection)!, mysql2.clients!);
      (callback as Method)(error, connection);
    }),
  );
}

function aroundStatement(
  interceptor: Interceptor,
  method: Method,
  handle: MysqlConnection,
  args: unknown[],
): unknown {
  const [statement] = args as [string | { sql?: unknown } | undefined];
  const connection = interceptor.watcher.connection(handle, dialect);
  const text = typeof statement === 'string' ? statement : statement?.sql;
  const commands = connection.commandsOf(text) ?? (withoutAutocommit.has(handle) ? [] : undefined);
  // A pool's own `query` passes a command that it has made, with the callback inside.
  if (!commands || statement instanceof EventEmitter) return method.apply(handle, args);
  const index = args.findIndex((argument) => typeof argument === 'function');
  if (index < 0 && commands.length === 0) {
    const rows = method.apply(handle, args) as EventEmitter;
    keepContext(rows);
    return rows;
  }

  // The caller gets the driver's command, or a stand-in while the statement is held back.
  let emitter: EventEmitter | undefined;
  const send = (): Promise<Answer> =>
    new Promise((resolve, reject) => {
      const settle = (error: Error | null, result: unknown, fields: unknown): void =>
        error ? reject(error) : resolve([null, result, fields]);
      const given = index < 0 ? [args[0], args[1], settle] : args.with(index, settle);
      const command = method.apply(handle, given) as EventEmitter;
      emitter ??= command;
    });
  const answer = connection.send(commands, () =>
    send().catch((error: Error) => askAfter(error, commands, handle)),
  );
  const returned = emitter ?? new EventEmitter();
  callBack(
    answer,
    (args[index] as Method | undefined) ?? ((error) => error && returned.emit('error', error)),
  );
  return returned;
}

/** An error carries no status. */
async function askAfter(error: Error, commands: readonly Command[], handle: MysqlConnection): Promise<never> {
  const { errno, fatal } = error as { errno?: number; fatal?: boolean };
  if (!fatal && (errno === LOCK_WAIT_TIMEOUT || commands.some(isImplicitCommit))) {
    const result = await handle
      .promise()
      .query('DO 0')
      .catch(() => undefined);
    const status = statusOf((result as unknown[] | undefined)?.[0]);
    if (status !== undefined && !(status & IN_TRANSACTION)) endingErrors.add(error);
  }
  throw error;
}

const dialect: Dialect<MysqlConnection, Answer> = {
  name: 'mysql',
  outcomeOf(error, commit): Outcome | undefined {
    const { errno = 0, fatal, sqlState } = error as { errno?: number; fatal?: boolean; sqlState?: string };
    const isRefusal = !!sqlState && !fatal && !LEAVES_COMMIT_OPEN.includes(errno);
    const hasEnded = endingErrors.has(error as object);
    if (!commit) return errno === DEADLOCK || hasEnded ? 'rolled back' : undefined;
    if (!isRefusal) return 'unknown';
    if (!isImplicitCommit(commit)) return 'rolled back';
    return hasEnded ? 'committed' : undefined;
  },
  rollBack: (connection) => connection.promise().query('ROLLBACK'),
  isInTransaction(connection, [, result]) {
    const status = statusOf(result);
    if (status === undefined) return undefined;
    if (status & AUTOCOMMIT) withoutAutocommit.delete(connection);
    else withoutAutocommit.add(connection);
    return (status & IN_TRANSACTION) !== 0;
  },
  onLost(connection, listener) {
    const onError = ({ fatal }: { fatal?: boolean }): unknown => fatal && listener('failed');
    const onEnd = (): void => listener(connection._closing ? 'closed' : 'failed');
    connection.on('end', onEnd).on(errorMonitor, onError);
    return () => connection.off('end', onEnd).off(errorMonitor, onError);
  },
};

function isImplicitCommit(command: Command): boolean {
  return command.kind === 'commit' && command.isImplicit === true;
}

/** Rows have none. Of several results the last counts, and a column may have the same name. */
function statusOf(result: unknown): number | undefined {
  const last: unknown = Array.isArray(result) ? result.at(-1) : result;
  const { serverStatus, affectedRows } = Object(last) as Record<string, number | undefined>;
  return affectedRows === undefined ? undefined : serverStatus;
}
