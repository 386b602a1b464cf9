import type { PoolConfig } from 'pg';
import { describeError, fieldOf } from '../../../../support/log.js';
import type { DurableEventsModuleOptions } from '../../../durable-module-options.js';
import { StoreNotReadyError } from '../../event-store.js';
import { cannotOpen, DatabaseTimeoutError, StartUpError } from '../../sql/errors.js';
import { overridesRootCertificate } from './connection-settings.js';
import { type Database, sqlStateOf } from './database.js';

const OLDEST_POSTGRES = 13;
/** Of the network, of a name that is not known yet, and of a server that is starting, stopping or full. */
const NOT_THERE_YET =
  /^(ECONN(REFUSED|RESET|ABORTED)|E(HOST|NET)(UNREACH|DOWN)|ETIMEDOUT|EPIPE|EADDRNOTAVAIL|ENOTFOUND|EAI_AGAIN|080..|57P0[123]|53300)$/;
const TOO_MANY_CONNECTIONS = '53300';
const UNKNOWN_AUTHORITY = /SELF_SIGNED_CERT|^UNABLE_TO_(VERIFY_LEAF_SIGNATURE|GET_ISSUER_CERT)/;
const WRONG_HOST = 'ERR_TLS_CERT_ALTNAME_INVALID';
/** As PostgreSQL says it since 14 and before, and as poolers and hosted services do. */
const NEEDS_TLS = /no encryption|SSL off|(SSL|TLS)\b.* required|connection is insecure/i;

export interface Server {
  readonly majorVersion: number;
  readonly isStandby: boolean;
  readonly isReadOnly: boolean;
}

/** What was being opened. `dataDir` is given for the embedded store, and `server` once it has answered. */
export interface Opening {
  readonly options: DurableEventsModuleOptions;
  readonly schema: string;
  readonly dataDir: string | undefined;
  readonly server: Server | undefined;
}

export async function describeServer(database: Database): Promise<Server> {
  const [server] = await database.query<Server>(
    `SELECT current_setting('server_version_num')::int / 10000 AS "majorVersion",
       pg_is_in_recovery() AS "isStandby", current_setting('transaction_read_only')::boolean AS "isReadOnly"`,
  );
  return server!;
}

export function checkVersion({ majorVersion }: Server): void {
  if (majorVersion < OLDEST_POSTGRES)
    throw cannotOpen(`the server is PostgreSQL ${majorVersion}`, `Upgrade it to ${OLDEST_POSTGRES} or later`);
}

export function checkWritable({ isStandby, isReadOnly }: Server): void {
  if (isStandby) throw cannotOpen('the server is a standby, which takes no writes', 'Connect to the primary');
  if (isReadOnly) {
    const cure = 'Turn default_transaction_read_only off for this role and database';
    throw cannotOpen('the connection is read-only', cure);
  }
}

/** Says which of the usual causes keeps the store from opening. */
export function explainStartUpError(error: unknown, opening: Opening): unknown {
  if (error instanceof StartUpError) return error;
  const code = sqlStateOf(error);
  // A host with several addresses fails with an AggregateError, which has no message.
  const message = error instanceof DatabaseTimeoutError ? 'timeout' : describeError(error).message || code;
  const cure = opening.dataDir
    ? `Check the folder ${opening.dataDir}`
    : (cureForTls(code, message, opening) ?? cureFor(error, message, opening));
  const explained = cannotOpen(message, cure, { cause: error });
  if (opening.dataDir || !isNotThereYet(error, message)) return explained;
  return new StoreNotReadyError(explained.message, { cause: error });
}

function isNotThereYet(error: unknown, message: string): boolean {
  const code = sqlStateOf(error);
  // The path of a Unix socket is missing until its server is up. pg's own errors have no code.
  if (code === 'ENOENT') return fieldOf(error, 'syscall') === 'connect';
  return code ? NOT_THERE_YET.test(code) : /timeout|Connection terminated/.test(message);
}

function cureForTls(code: string, message: string, { options }: Opening): string | undefined {
  if (UNKNOWN_AUTHORITY.test(code) && overridesRootCertificate(options)) {
    return `The option "ssl" of "connection" replaces the URL's sslrootcert: remove that option, or give it the CA as { ca }`;
  }
  const cure = cureForCertificate(code);
  if (cure) return [cure, cureAsInPsql(code, options)].filter(Boolean).join('. ');
  if (NEEDS_TLS.test(message)) {
    return (
      'The server refuses this login without TLS: add sslmode=verify-full to the URL, or set ' +
      'connection: { ssl: true }. If it has no TLS, add the login to its pg_hba.conf'
    );
  }
  if (message.includes('does not support SSL'))
    return 'Turn TLS on in the server, or remove "ssl" and sslmode';
  return undefined;
}

function cureForCertificate(code: string): string | undefined {
  if (UNKNOWN_AUTHORITY.test(code)) {
    return (
      "The CA of the server's certificate is unknown: add sslrootcert=<its file> to the URL, or set " +
      'connection: { ssl: { ca } }'
    );
  }
  if (code === WRONG_HOST) return "Connect by a host name that the server's certificate has";
  return code.startsWith('CERT_') ? "The server's certificate is not valid: renew it" : undefined;
}

/** pg takes these modes for verify-full, so it refuses certificates that psql accepts with the same URL. */
function cureAsInPsql(
  code: string,
  { connection, connectionString }: DurableEventsModuleOptions,
): string | undefined {
  const { connectionString: url = connectionString ?? '', ssl } = (connection ?? {}) as PoolConfig;
  // That option replaces whatever the URL says.
  if (ssl !== undefined) return undefined;
  const parameters = new URLSearchParams(url.split('?')[1]);
  const setting = parameters.has('sslmode') ? 'sslmode' : 'PGSSLMODE';
  const mode = parameters.get('sslmode') ?? process.env.PGSSLMODE;
  if (parameters.has('sslrootcert')) {
    const checksOnlyCa = setting === 'sslmode' && (mode === 'require' || mode === 'verify-ca');
    if (code !== WRONG_HOST || !checksOnlyCa) return undefined;
    return `Unlike psql, pg checks the host name with sslmode=${mode}. To check only the CA, add uselibpqcompat=true to the URL`;
  }
  if (mode !== 'require' && mode !== 'prefer') return undefined;
  return (
    `Unlike psql, pg checks the certificate with ${setting}=${mode}. To encrypt without checking who the server is, ` +
    `change that to ${setting}=no-verify`
  );
}

function cureFor(error: unknown, message: string, { schema, server }: Opening): string {
  const code = sqlStateOf(error);
  if (code.startsWith('28') || /password|SASL/.test(message)) {
    return 'The server is up, but refuses the login: check the user and the password';
  }
  if (code === '42501') return cureForMissingRight(schema);
  if (code === TOO_MANY_CONNECTIONS)
    return 'Lower "max" of "connection" in each instance, or raise the limit';
  if (isNotThereYet(error, message))
    return 'The server does not answer: check that it is up, and its host and port';
  return server ? `Check the schema ${schema}` : 'Check connectionString';
}

export function cureForMissingRight(schema: string): string {
  return (
    `The role lacks a right: grant it what docs/postgresql.md lists for the schema ${schema}. If the schema is ` +
    'missing or old, first run "npx nestjs-context-events migrate" as a role that may change it'
  );
}
