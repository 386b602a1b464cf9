import { fieldOf } from '../../../../support/log.js';
import { StoreNotReadyError } from '../../event-store.js';
import { cannotOpen, DatabaseTimeoutError, StartUpError } from '../../sql/errors.js';
import type { MysqlDatabase } from './mysql-database.js';
import { errnoOf } from './server-errors.js';

/** Of the network, of a name that is not known yet, and of a server that is stopping or full. */
const NOT_THERE_YET =
  /^(ECONN(REFUSED|RESET|ABORTED)|E(HOST|NET)(UNREACH|DOWN)|ETIMEDOUT|EPIPE|EADDRNOTAVAIL|ENOTFOUND|EAI_AGAIN|PROTOCOL_CONNECTION_LOST|ER_SERVER_SHUTDOWN|ER_CON_COUNT_ERROR)$/;
const MAKES_NO_WRITES = 'The server is read-only: connect to the primary';
const FEWER_CONNECTIONS = 'Lower "max" of "connection" in each instance, or raise the limit';
const LOGIN = 'The server is up, but refuses the login: check the user and the password';
const MISSING_RIGHT =
  'The user lacks a right: grant what docs/mysql.md lists. If the tables are missing or old, first run ' +
  '"npx nestjs-context-events migrate" as a user that may make them';

/** By the number of the server's error. */
const CURES: Readonly<Record<number, string>> = {
  1040: FEWER_CONNECTIONS,
  1044: MISSING_RIGHT,
  1045: LOGIN,
  1049: 'Create that database, or correct its name in the URL',
  1130: LOGIN,
  1142: MISSING_RIGHT,
  1143: MISSING_RIGHT,
  1146: 'A table of the store has been dropped: restore it from a backup',
  1203: FEWER_CONNECTIONS,
  1226: FEWER_CONNECTIONS,
  1290: MAKES_NO_WRITES,
  1698: LOGIN,
  1792: MAKES_NO_WRITES,
  1836: MAKES_NO_WRITES,
  3159: 'The server refuses this login without TLS: add ssl-mode=VERIFY_IDENTITY to the URL, or set connection: { ssl: true }',
};

interface Server {
  readonly version: string;
  readonly name: string | null;
  readonly mostBytes: number;
  readonly isLoggingStatements: boolean;
}

/** Resolves with the name of the database. */
export async function checkServer(database: MysqlDatabase, readOnly: boolean): Promise<string> {
  const { version, name, mostBytes, isLoggingStatements } = await database.readOne<Server>(
    `SELECT VERSION() AS version, DATABASE() AS name, @@max_allowed_packet AS most_bytes,
       @@log_bin AND @@binlog_format = 'STATEMENT' AS is_logging_statements`,
  );
  const [product, oldest] = /MariaDB/i.test(version) ? ['MariaDB', '10.6'] : ['MySQL', '8.0.21'];
  if (version.localeCompare(oldest, 'en', { numeric: true }) < 0)
    throw cannotOpen(`the server is ${product} ${version}`, `Upgrade it to ${oldest} or later`);
  if (name === null)
    throw cannotOpen('the URL names no database', 'End it with one: mysql://user@host/database');
  if (isLoggingStatements && !readOnly) {
    const cause = 'the server has binlog_format=STATEMENT, which cannot log writes at READ COMMITTED';
    throw cannotOpen(cause, 'Set it to ROW or MIXED');
  }
  database.mostBytes = mostBytes;
  return name;
}

/** Says which of the usual causes keeps the store from opening. */
export function explainStartUpError(error: unknown): unknown {
  if (error instanceof StartUpError) return error;
  const code = String(fieldOf(error, 'code'));
  const isTimeout = error instanceof DatabaseTimeoutError;
  // The path of a Unix socket is missing until its server is up.
  const isAway = isTimeout || NOT_THERE_YET.test(code) || fieldOf(error, 'syscall') === 'connect';
  const cure = CURES[errnoOf(error)] ?? cureForConnection(code, isAway);
  const explained = cannotOpen(isTimeout ? 'timeout' : (error as Error).message.replace(/\.$/, ''), cure, {
    cause: error,
  });
  return isAway ? new StoreNotReadyError(explained.message, { cause: error }) : explained;
}

function cureForConnection(code: string, isAway: boolean): string {
  if (isAway) return 'The server does not answer: check that it is up, and its host and port';
  if (code === 'HANDSHAKE_NO_SSL_SUPPORT') return 'Turn TLS on in the server, or remove "ssl" and ssl-mode';
  if (code === 'PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED') return 'Put that option in "connection", or in the URL';
  if (code !== 'HANDSHAKE_SSL_ERROR') return 'Check connectionString';
  return "Check the server's certificate. If its CA is unknown, set connection: { ssl: { ca, verifyIdentity: true } }";
}
