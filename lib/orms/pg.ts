import { errorMonitor, type EventEmitter } from 'node:events';
import { type DatabaseLibrary, hasMethods, type Peek, PROBE } from './database-library.js';
import { callBack, classOfConnection, keepContext } from './driver-calls.js';
import type { Interceptor, Method } from './interceptor.js';
import type { Dialect } from './moments.js';
import { canCommitBehind, commitBehind } from './pg-commit.js';
import {
  hasFunctions,
  type PgClient,
  type Recognition,
  transactionAborted,
  transactionEnded,
} from './recogniser.js';

interface PgHandle extends PgClient {
  readonly connect: unknown;
  /** A client */
  readonly escapeIdentifier?: unknown;
  readonly readyForQuery?: boolean;
  /** A client of a pool */
  readonly release?: unknown;
  /** A pool */
  readonly totalCount?: unknown;
}

/** The first argument of `query`, unless that is a text. */
interface Statement extends Partial<EventEmitter> {
  readonly text?: unknown;
  readonly callback?: unknown;
  /** Of a cursor or a stream. */
  readonly submit?: unknown;
}

/** An error of the server that leaves the connection alive. */
const REFUSAL = /^(?!08|57P)[0-9A-Z]{5}$/;

export const pg: DatabaseLibrary = {
  name: 'pg',
  recogniseHandle: recognisePg,
  probe,
  clients: { packageName: 'pg', find, intercept },
};

export function recognisePg(handle: unknown): Recognition {
  if (!hasFunctions<PgHandle>(handle, 'query')) return undefined;
  const isPool = typeof handle.totalCount === 'number' && typeof handle.connect === 'function';
  if (isPool) return async (text, values) => (await handle.query(text, values)).rows;
  if (!handle.escapeIdentifier) return undefined;
  const { release } = handle;
  return {
    pgClient() {
      // A pool gives its client a new `release` with each loan, and the next borrower's transaction is not ours.
      if (handle.release !== release) throw transactionEnded('pg');
      return handle;
    },
  };
}

// Also serves what only imitates pg's `query`, as PGlite does.
function probe(handle: unknown): Promise<unknown> | undefined {
  if (!hasFunctions<PgHandle>(handle, 'query')) return undefined;
  // pg rejects a query before the new status arrives, so the status holds only while nothing is under way.
  if (handle.readyForQuery !== true || !handle.getTransactionStatus) return handle.query(PROBE);
  return handle.getTransactionStatus() === 'E' ? Promise.reject(transactionAborted()) : Promise.resolve();
}

function find(value: object, peek: Peek): object | undefined {
  if (hasMethods(peek, 'query', 'connect', 'escapeIdentifier')) return classOfConnection(value);
  // A pool
  const type = peek('Client');
  if (!hasMethods(peek, 'query', 'connect') || typeof type !== 'function') return undefined;
  return classOfConnection(type.prototype as object);
}

function intercept(prototype: object, interceptor: Interceptor): void {
  interceptor.replace(prototype, 'query', (query, client: object, args) => {
    const [statement, values] = args as [string | Statement | undefined, unknown];
    const config = typeof statement === 'object' ? statement : undefined;
    const connection = interceptor.watcher.connection(client, dialect);
    const commands = connection.commandsOf(config ? config.text : statement);
    if (commands && config?.submit) keepContext(config);
    if (!commands || config?.submit) return query.apply(client, args);
    const callback = args.find((argument) => typeof argument === 'function') ?? config?.callback;
    const takesStatement = (): boolean => canCommitBehind(client, config ? config.text : statement);
    const send = (...call: unknown[]): Promise<unknown> =>
      connection.send(
        commands,
        (first) => (first ? commitBehind(client, query, first) : Promise.resolve(query.apply(client, call))),
        takesStatement,
      );
    if (typeof callback !== 'function') return send(...args);
    const withoutCallback: unknown = config?.callback
      ? Object.create(config, { callback: { writable: true } })
      : statement;
    callBack(
      send(withoutCallback, values === callback ? undefined : values).then((result) => [null, result]),
      callback as Method,
    );
    return undefined;
  });
}

type Result = { readonly command?: string } | { readonly command?: string }[];

const dialect: Dialect<PgClient & EventEmitter, Result> = {
  name: 'postgres',
  outcomeOf(error, commit) {
    if (!commit) return undefined;
    const { code, severity } = Object(error) as Record<string, unknown>;
    return severity && REFUSAL.test(String(code)) ? 'rolled back' : 'unknown';
  },
  rollBack: (client) => client.query('ROLLBACK'),
  hasRolledBack: (result) => !Array.isArray(result) && result.command === 'ROLLBACK',
  isInTransaction(client) {
    const status = client.getTransactionStatus?.();
    return status ? status !== 'I' : undefined;
  },
  onLost(client, listener) {
    const onError = (): void => listener('failed');
    const onEnd = (): void => listener('closed');
    client.on(errorMonitor, onError).on('end', onEnd);
    return () => client.off(errorMonitor, onError).off('end', onEnd);
  },
};
