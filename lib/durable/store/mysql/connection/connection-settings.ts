import type { ConnectionOptions, SslOptions } from 'mysql2';
import { withoutUndefined } from '../../../../support/check-options.js';
import type { DurableEventsModuleOptions } from '../../../durable-module-options.js';
import { cannotOpen } from '../../sql/errors.js';

/** Whatever else is set, the store's statements and its reading of their rows need these. */
const OWN_SETTINGS: ConnectionOptions = {
  multipleStatements: true,
  charset: 'utf8mb4',
  decimalNumbers: true,
  supportBigNumbers: false,
  bigNumberStrings: false,
  typeCast: true,
  rowsAsArray: false,
  nestTables: false,
  namedPlaceholders: false,
  queryFormat: undefined,
  flags: [],
};

/** As the `mysql` client and Prisma ask for TLS in a URL. mysql2 would pass over them, and connect without. */
const TLS_PARAMETERS = ['ssl-mode', 'sslmode', 'sslaccept'];
const TLS_MODES: Readonly<Record<string, SslOptions | undefined>> = {
  disabled: undefined,
  required: { rejectUnauthorized: false },
  accept_invalid_certs: { rejectUnauthorized: false },
  verify_ca: {},
  verify_identity: { verifyIdentity: true },
  strict: { verifyIdentity: true },
};

export interface MysqlSettings {
  /** Called for each new connection, since the password may be a short-lived token. */
  readonly forConnection: () => Promise<ConnectionOptions>;
  readonly poolSize: number;
}

/** `connection` overrides the URL. */
export function connectionSettings(
  parseUrl: (url: string) => object,
  { connectionString, connection }: DurableEventsModuleOptions,
): MysqlSettings {
  const given = { ...fromUrl(parseUrl, connectionString!), ...withoutUndefined(connection ?? {}) };
  const { max = 3, password, ssl, ...rest } = given;
  const settings = { ...rest, ssl: ssl === true ? TLS_MODES.verify_identity : ssl, ...OWN_SETTINGS };
  return {
    poolSize: max,
    forConnection: async () => ({
      ...(settings as ConnectionOptions),
      password: typeof password === 'function' ? await password() : password,
    }),
  };
}

function fromUrl(parseUrl: (url: string) => object, url: string): object {
  // The error of the parser would quote the password.
  if (!URL.canParse(url))
    throw cannotOpen(
      'connectionString is no valid URL',
      'Percent-encode the special characters of its password',
    );
  const settings = parseUrl(url) as Record<string, unknown>;
  for (const name of TLS_PARAMETERS.filter((each) => each in settings)) {
    const mode = String(settings[name]).toLowerCase();
    if (!Object.hasOwn(TLS_MODES, mode))
      throw cannotOpen(
        `${name}=${mode} is not known`,
        'Use ssl-mode=VERIFY_IDENTITY, VERIFY_CA, REQUIRED or DISABLED',
      );
    settings.ssl ??= TLS_MODES[mode];
    delete settings[name];
  }
  return settings;
}
