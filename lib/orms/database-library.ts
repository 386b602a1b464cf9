import type { Interception } from './interceptor.js';
import type { Recognition } from './recogniser.js';

/** The comment keeps Pgpool-II from sending it to a standby, whose transaction is not the one that failed. */
export const PROBE = '/*NO LOAD BALANCE*/ SELECT 1';

/** Reads a member of the value that is being looked at. It may answer `undefined` rather than run the user's code. */
export type Peek = (key: string) => unknown;

/** All that we know of one library. It is known by its shape, so that none has to be installed. */
export interface DatabaseLibrary {
  readonly name: string;
  /** How to write through a transaction's handle. */
  recogniseHandle(handle: unknown): Recognition;
  /**
   * Runs `PROBE` through the library's own call, so that it queues behind a statement that nobody awaited.
   * Returns nothing if the handle has no such call.
   */
  probe(handle: unknown): PromiseLike<unknown> | undefined;
  /** Left out if the library has no transaction call. */
  readonly clients?: LibraryClients;
}

export interface LibraryClients extends Interception {
  /** The object to intercept, if `value` is a client of this library or stands for one. */
  find(value: object, peek: Peek): object | undefined;
  /** The client's methods that escape us if they are bound before start-up, because we replace nothing that they call. */
  readonly lostIfBound?: readonly string[];
}

export function hasMethods(peek: Peek, ...names: string[]): boolean {
  return names.every((name) => typeof peek(name) === 'function');
}
