import { AsyncResource } from 'node:async_hooks';
import type { EventEmitter } from 'node:events';
import { chainOf } from '../support/reflection.js';
import type { Interceptor, Method } from './interceptor.js';
import type { Dialect } from './moments.js';

/** The prototype that gives a driver's connections their `query`. */
export function classOfConnection(connection: object): object | undefined {
  return chainOf(connection).findLast((link) => Object.hasOwn(link, 'query'));
}

/** Gives an answer to a driver's caller that has passed a callback. Its errors are uncaught, as the driver has it. */
export function callBack(answer: Promise<unknown[]>, callback: Method): void {
  const call = (args: unknown[]): void => {
    try {
      callback(...args);
    } catch (error) {
      process.nextTick(() => {
        throw error;
      });
    }
  };
  answer.then(call, (error: unknown) => call([error]));
}

/** A stream of rows emits in the async context of its socket, which knows nothing of the transaction. */
export function keepContext(stream: Partial<EventEmitter>): void {
  if (stream.emit) stream.emit = AsyncResource.bind(stream.emit.bind(stream));
}

// A failed COMMIT leaves the transaction open.
const SQLITE: Dialect = { name: 'sqlite', outcomeOf: () => undefined };

/** SQLite's drivers are synchronous, so a library's own way to them stands in for the driver. */
export function sendToSqlite(
  interceptor: Interceptor,
  handle: object,
  text: unknown,
  send: () => unknown,
): unknown {
  const connection = interceptor.watcher.connection(handle, SQLITE);
  const commands = connection.commandsOf(text);
  return commands ? connection.send(commands, () => Promise.resolve(send())) : send();
}
