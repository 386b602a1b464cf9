import type { Client, ClientConfig, Pool, PoolClient, PoolConfig, QueryResult, types } from 'pg';
import { withTimeLimit } from '../../../../support/time-limit.js';
import type { DurableEventsModuleOptions } from '../../../durable-module-options.js';
import { DatabaseTimeoutError } from '../../sql/errors.js';
import { explainLoadFailure } from '../../sql/load-failure.js';
import { keepCancelling } from './cancel-statement.js';
import { connectionSettings } from './connection-settings.js';
import { type Database, sqlStateOf, UnconfirmedCommitError, withEncodingAdvice } from './database.js';
import { StatementLimit } from '../../sql/statement-limit.js';
import { onPrimary } from './on-primary.js';
import { ownTypeParsers } from './type-parsers.js';

/** With the one for LISTEN that makes four, so twenty instances fit a server's default of 100. */
const POOL_SIZE = 3;
/** After its timeout, a caller waits this long to hear whether the statement was cancelled or has just committed. */
const VERDICT_MS = 1000;
/** A connection keeps its place in the pool until the server has let go of it, or has been silent for this long. */
const RETIREMENT_MS = 5000;
/** The pool gives up this much later than we do, since only our error names the cure. */
const POOL_MARGIN_MS = 100;
const GOODBYE_MS = 250;
const INVALID_TRANSACTION_TERMINATION = '2D000';
/** It warns when its wait for a standby is cancelled, and the statement then succeeds. No locale changes its name. */
const WAITS_FOR_STANDBY = 'SyncRepWaitForLSN';

interface Pg {
  readonly Client: typeof Client;
  readonly Pool: typeof Pool;
  readonly types: typeof types;
}

/** A pool on which nothing waits without limit, not even for a server that is frozen. */
export class ServerDatabase implements Database {
  /** For statements that may take long, as an operator's. It leaves a connection for heartbeats, publishes and claims. */
  readonly unhurried: Database;
  private readonly pool: Pool;
  private readonly TrackedClient: new (config?: ClientConfig) => Client;
  private readonly clients = new Set<Client>();
  private readonly statements = new Map<Client, Promise<unknown>>();

  private constructor(
    private readonly pg: Pg,
    private readonly config: PoolConfig,
    private readonly timeoutMs: number,
  ) {
    const { clients } = this;
    this.TrackedClient = class extends pg.Client {
      /** Whatever `pg.defaults` says, since our parsers read text. */
      readonly binary = false;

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
    const limit = new StatementLimit(Math.max((config.max || POOL_SIZE) - 1, 1), timeoutMs);
    this.unhurried = {
      query: (...args) => limit.run(() => this.query(...args)),
      close: () => this.close(),
    };
  }

  static async open(options: DurableEventsModuleOptions, timeoutMs: number): Promise<ServerDatabase> {
    const pg = await loadPg();
    const config: PoolConfig = {
      fallback_application_name: 'nestjs-context-events',
      max: POOL_SIZE,
      keepAlive: true,
      connectionTimeoutMillis: timeoutMs + POOL_MARGIN_MS,
      allowExitOnIdle: true,
      ...connectionSettings(pg.Client, options),
      types: ownTypeParsers(pg.types),
    };
    return new ServerDatabase(pg, config, timeoutMs);
  }

  async query<Row>(text: string, values?: readonly unknown[], timeoutMs = this.timeoutMs): Promise<Row[]> {
    const began = performance.now();
    let client: PoolClient | undefined;
    let isLate = false;
    // If the event loop stood still before anything was sent, the server has not had its time.
    const deservesAnotherTry = (): boolean =>
      !client && !this.pool.ending && performance.now() - began > timeoutMs + VERDICT_MS;
    const connectAndRun = async (): Promise<Row[]> => {
      const connected = await this.pool.connect();
      if (isLate) {
        connected.release();
        return [];
      }
      client = connected;
      return this.run(connected, text, values);
    };
    const running = connectAndRun();
    try {
      const rows = await withTimeLimit(running, timeoutMs, () => undefined);
      if (rows) {
        client?.release();
        return rows;
      }
    } catch (error) {
      if (deservesAnotherTry()) return this.query(text, values, timeoutMs);
      if (client) void this.retire(client);
      throw withEncodingAdvice(withoutQuotedData(error));
    }
    isLate = true;
    if (deservesAnotherTry()) return this.query(text, values, timeoutMs);
    if (client) {
      void this.retire(client);
      const rows = await withTimeLimit(running, VERDICT_MS, () => undefined).catch((error: unknown) => {
        if (error instanceof UnconfirmedCommitError) throw error;
      });
      if (rows) return rows;
    }
    throw new DatabaseTimeoutError(timeoutMs);
  }

  /** A connection outside the pool, which is ended with it. */
  newClient(): Client {
    return new this.TrackedClient(this.config);
  }

  async close(): Promise<void> {
    void this.pool.end();
    await Promise.all([...this.clients].map((client) => this.end(client, GOODBYE_MS)));
  }

  private async run<Row>(client: PoolClient, text: string, values?: readonly unknown[]): Promise<Row[]> {
    const statement = outsidePgpoolsTransaction(() => client.query(onPrimary(text), values as unknown[]));
    let isConfirmed = true;
    const onNotice = ({ routine }: { routine?: string }): void => {
      if (routine === WAITS_FOR_STANDBY) isConfirmed = false;
    };
    client.on('notice', onNotice);
    this.statements.set(client, statement);
    try {
      const results = (await statement) as QueryResult | QueryResult[];
      if (!isConfirmed) throw new UnconfirmedCommitError();
      return [results].flat().flatMap(({ rows }) => rows as Row[]);
    } finally {
      client.off('notice', onNotice);
      this.statements.delete(client);
    }
  }

  // It is not used again: it may be in a transaction that has failed, or a request to cancel may be on its way.
  private async retire(client: PoolClient): Promise<void> {
    await this.end(client, RETIREMENT_MS);
    client.release(true);
  }

  // Closing the socket is not enough. The server would go on with the statement, and commit it.
  private async end(client: Client, limitMs: number): Promise<void> {
    const cancelling = new AbortController();
    const cancelAndEnd = async (): Promise<void> => {
      const statement = this.statements.get(client);
      if (statement) {
        void keepCancelling(client, () => new this.pg.Client(this.config), cancelling.signal);
        await statement.catch(() => {});
      }
      await client.end();
    };
    await withTimeLimit<void>(cancelAndEnd(), limitMs, () => {});
    cancelling.abort();
    client.connection.stream.destroy();
  }
}

// A new process of Pgpool-II asks for the server's version and leaves that transaction open, so that a procedure may
// not commit. The error has rolled everything back, and has ended that transaction.
async function outsidePgpoolsTransaction<Result>(send: () => Promise<Result>): Promise<Result> {
  try {
    return await send();
  } catch (error) {
    if (sqlStateOf(error) !== INVALID_TRANSACTION_TERMINATION) throw error;
    return send();
  }
}

// These fields quote rows and parameters, which hold events.
function withoutQuotedData(error: unknown): unknown {
  for (const field of ['detail', 'where']) Reflect.deleteProperty(Object(error) as object, field);
  return error;
}

async function loadPg(): Promise<Pg> {
  try {
    return (await import('pg')).default;
  } catch (error) {
    throw explainLoadFailure('pg', 'pg', error);
  }
}
