import type { Client, ClientConfig, Pool, PoolClient, PoolConfig, QueryResult } from 'pg';
import { withoutUndefined } from '../../../../support/check-options.js';
import type { DurableEventsModuleOptions } from '../../../durable-module-options.js';
import { withTimeLimit } from '../../../../support/time-limit.js';
import { type Database, DatabaseTimeoutError } from './database.js';
import { loadPackage } from './load-package.js';

/** With the version, since on Node 20 npm would choose pg-boss 10 by its `engines`. */
export const SERVER_PEERS = 'pg-boss@12 pg';
const GOODBYE_MS = 250;

interface Pg {
  readonly Client: typeof Client;
  readonly Pool: typeof Pool;
}

/** A pool on which nothing waits without limit, not even for a server that is frozen. */
export class ServerDatabase implements Database {
  private readonly pool: Pool;
  private readonly TrackedClient: new (config?: ClientConfig) => Client;
  private readonly clients = new Set<Client>();
  private needsReadCommitted = false;

  private constructor(
    pg: Pg,
    private readonly config: PoolConfig,
    private readonly timeoutMs: number,
  ) {
    const { clients } = this;
    this.TrackedClient = class extends pg.Client {
      constructor(config?: ClientConfig) {
        super(config);
        clients.add(this);
        this.once('end', () => clients.delete(this));
        // A query in progress rejects with the same error, and the pool drops an idle client by itself.
        this.on('error', () => {});
      }
    };
    this.pool = new pg.Pool({ ...config, Client: this.TrackedClient });
    this.pool.on('error', () => {});
  }

  static async open(options: DurableEventsModuleOptions, timeoutMs: number): Promise<ServerDatabase> {
    const { default: pg } = await loadPackage('pg', SERVER_PEERS, () => import('pg'));
    const config: PoolConfig = {
      fallback_application_name: 'nestjs-context-events',
      keepAlive: true,
      connectionTimeoutMillis: timeoutMs,
      allowExitOnIdle: true,
      ...connectionSettings(pg, options),
    };
    return new ServerDatabase(pg, config, timeoutMs);
  }

  /** Our functions take a lock and then read, which a stricter default would answer from before the lock. */
  async checkIsolation(): Promise<void> {
    const [row] = await this.query<{ level: string }>(
      `SELECT current_setting('transaction_isolation') AS level`,
    );
    this.needsReadCommitted = row?.level !== 'read committed';
  }

  async query<Row>(text: string, values?: readonly unknown[], timeoutMs = this.timeoutMs): Promise<Row[]> {
    let client: PoolClient | undefined;
    let isLate = false;
    const connectAndRun = async (): Promise<Row[]> => {
      const connected = await this.pool.connect();
      if (isLate) {
        connected.release();
        return [];
      }
      client = connected;
      return this.run(connected, text, values);
    };
    try {
      const rows = await withTimeLimit(connectAndRun(), timeoutMs, () => {
        isLate = true;
        throw new DatabaseTimeoutError(timeoutMs);
      });
      client?.release();
      return rows;
    } catch (error) {
      // Its state is unknown: it may be busy, or in a transaction that has failed.
      client?.release(true);
      throw withoutQuotedData(error);
    }
  }

  /** A connection outside the pool, which is ended with it. */
  newClient(): Client {
    return new this.TrackedClient(this.config);
  }

  async close(): Promise<void> {
    void this.pool.end();
    const ended = Promise.all([...this.clients].map((client) => client.end()));
    await withTimeLimit<unknown>(ended, GOODBYE_MS, () => undefined);
    for (const client of this.clients) client.connection.stream.destroy();
  }

  private async run<Row>(client: PoolClient, text: string, values?: readonly unknown[]): Promise<Row[]> {
    const wrapped = this.needsReadCommitted && values !== undefined;
    if (wrapped) await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
    const results = (await client.query(text, values as unknown[])) as QueryResult | QueryResult[];
    if (wrapped) await client.query('COMMIT');
    return [results].flat().flatMap(({ rows }) => rows as Row[]);
  }
}

// pg lets a connection string override all other settings, and even blanks a password that the string lacks.
function connectionSettings(
  pg: Pg,
  { connection, connectionString }: DurableEventsModuleOptions,
): PoolConfig {
  if (!connection) return { connectionString };
  const { connectionString: url = connectionString, ...settings } = withoutUndefined(
    connection as PoolConfig,
  );
  if (!url) return settings;
  const parsed = new pg.Client({ connectionString: url }) as Client & { connectionParameters: PoolConfig };
  return { ...withoutUndefined(parsed.connectionParameters), password: parsed.password, ...settings };
}

// These fields quote rows and parameters, which hold events.
function withoutQuotedData(error: unknown): unknown {
  for (const field of ['detail', 'where']) Reflect.deleteProperty(Object(error) as object, field);
  return error;
}
