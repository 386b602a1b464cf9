import { classNameOf } from '../../../support/log.js';

/** An upgrade of a large store may rightly take longer than any query. */
export const DDL_TIMEOUT_MS = 15 * 60_000;

export class DatabaseTimeoutError extends Error {
  constructor(milliseconds: number) {
    super(
      `The database of durable events did not answer within ${milliseconds / 1000} s. ` +
        'Check the server, or raise queryTimeoutSeconds.',
    );
  }
}

/** A start-up error whose message has its cure already. */
export class StartUpError extends Error {}

export function cannotOpen(cause: string, cure: string, options?: ErrorOptions): StartUpError {
  return new StartUpError(`Cannot open the store of durable events: ${cause}. ${cure}.`, options);
}

export function notInTransaction(action: string, handle: unknown): Error {
  return new Error(
    `Cannot ${action} in this transaction, because its handle (${classNameOf(handle)}) is in none. ` +
      'Pass the work the handle of the transaction, not the pool or the data source.',
  );
}
