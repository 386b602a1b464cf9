import { isObject } from '../support/check-options.js';
import type { Outcome } from './moments.js';

/** Of Node's sockets, PostgreSQL, postgres.js, MySQL's drivers, SQL Server's, and Prisma. */
const CONNECTION_TROUBLE =
  /^(E(CONN\w+|PIPE|TIMEDOUT|TIMEOUT|HOSTUNREACH|NETUNREACH|SOCKET)|08...|57P0.|(PROTOCOL_)?CONNECTION_\w+|P10(01|02|08|17))$/;

/** For a library that does not say whether the server has answered. Any other error is a refusal. */
export function outcomeOfFailedCommit(error: unknown, depth = 0): Outcome {
  if (!isObject(error) || depth > 4) return 'rolled back';
  const { code, fatal, cause, original, driverError } = error as Record<string, unknown>;
  if (fatal === true || CONNECTION_TROUBLE.test(String(code))) return 'unknown';
  return outcomeOfFailedCommit(cause ?? original ?? driverError, depth + 1);
}
