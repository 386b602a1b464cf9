import type { Client, PoolConfig } from 'pg';
import { withoutUndefined } from '../../../../support/check-options.js';
import type { DurableEventsModuleOptions } from '../../../durable-module-options.js';

/** pg lets a connection string override all other settings, and even blanks a password that the string lacks. */
export function connectionSettings(
  PgClient: typeof Client,
  { connection, connectionString }: DurableEventsModuleOptions,
): PoolConfig {
  if (!connection) return { connectionString };
  const { connectionString: url = connectionString, ...settings } = withoutUndefined(
    connection as PoolConfig,
  );
  if (!url) return settings;
  const parsed = new PgClient({ connectionString: url }) as Client & { connectionParameters: PoolConfig };
  return { ...withoutUndefined(parsed.connectionParameters), password: parsed.password, ...settings };
}

/** Whether the option `ssl` has replaced the CA that the URL names. */
export function overridesRootCertificate({
  connection,
  connectionString,
}: DurableEventsModuleOptions): boolean {
  const { connectionString: url = connectionString ?? '', ssl } = (connection ?? {}) as PoolConfig;
  return Boolean(ssl) && !('ca' in Object(ssl)) && /[?&]sslrootcert=/.test(url);
}
