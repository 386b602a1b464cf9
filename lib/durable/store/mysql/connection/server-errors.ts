import { fieldOf } from '../../../../support/log.js';
import { LockError, RefusedDataError, StepError } from '../../driver/driver.js';

export const DEADLOCK = 1213;
const LOCK_WAIT_TIMEOUT = 1205;
/** A shutdown, an error during the commit, an interruption, a killed connection, and a server that is read-only. */
const CONCERNS_ALL = [1053, 1180, 1317, 1927, 1290, 1792, 1836];
/** Bad data, a broken constraint, or a trigger that objects. */
const CAUSED_BY_DATA = /^(22|23|45)/;
const CHECK_CONSTRAINT = 3819;

export function errnoOf(error: unknown): number {
  return Number(fieldOf(error, 'errno'));
}

/** A new error with the cause alone. That of mysql2 holds the statement, and so the events. */
export function withoutStatement(error: unknown): Error {
  const { message, code, errno, sqlState, syscall, fatal } = error as Error & Record<string, unknown>;
  // A host with several addresses fails with an AggregateError, which has no message.
  const text = (message || String(code)).replace(/( near| value:| entry) '.*/s, '$1 …');
  const isRefusal = typeof sqlState === 'string' && !fatal && !CONCERNS_ALL.includes(errno as number);
  const made = isRefusal ? refusal(text, errno as number, sqlState) : new Error(text);
  return Object.assign(made, { code, errno, syscall });
}

export function tooLarge(bytes: number, mostBytes: number): Error {
  return new RefusedDataError(
    `The events take ${bytes} bytes as a statement, and the database takes only ${mostBytes}. ` +
      'Raise max_allowed_packet on the server, or keep large data outside the event.',
  );
}

function refusal(message: string, errno: number, sqlState: string): Error {
  if (errno === LOCK_WAIT_TIMEOUT) {
    return new LockError(
      'Another session holds a lock on the tables of durable events. ' +
        'SHOW PROCESSLIST and information_schema.innodb_trx show which: end its transaction.',
    );
  }
  const isData = CAUSED_BY_DATA.test(sqlState) || errno === CHECK_CONSTRAINT;
  return isData ? new RefusedDataError(message) : new StepError(message);
}
