import type { Connection, ConnectionOptions } from 'mysql2';
import { DONE } from '../../../../support/promises.js';
import { withTimeLimit } from '../../../../support/time-limit.js';
import type { DurableEventsModuleOptions } from '../../../durable-module-options.js';
import { DatabaseTimeoutError } from '../../sql/errors.js';
import { explainLoadFailure } from '../../sql/load-failure.js';
import { StatementLimit } from '../../sql/statement-limit.js';
import { connectionSettings, type MysqlSettings } from './connection-settings.js';
import { DEADLOCK, errnoOf, tooLarge, withoutStatement } from './server-errors.js';
import { SessionPool } from './session-pool.js';
import { Session } from './session.js';

/** After its timeout, a caller waits this long to hear whether the statement was stopped or has just committed. */
const VERDICT_MS = 1000;
const DEADLOCK_TRIES = 5;

interface Mysql2 {
  createConnection(options: ConnectionOptions): Connection;
  readonly ConnectionConfig: { readonly parseUrl: (url: string) => object };
}

/**
 * The statements as one transaction, which commits on the server. After an error the server skips the rest of the
 * message, and would keep the locks for a client that is frozen. `wait_timeout` then ends the session.
 */
export function atomically(statements: readonly string[]): string[] {
  return ['START TRANSACTION', 'SET wait_timeout = 2', ...statements, 'COMMIT', 'SET wait_timeout = DEFAULT'];
}

export type Sender = Pick<MysqlDatabase, 'send' | 'read' | 'readOne'>;

/** A few connections on which nothing waits without limit, not even for a server that is frozen. */
export class MysqlDatabase {
  /** The server's `max_allowed_packet`. It would drop the connection that sends more. */
  mostBytes = Infinity;
  /** For statements that may take long, as an operator's. It leaves a connection for heartbeats, publishes and claims. */
  readonly unhurried: Sender;
  private readonly pool: SessionPool;
  private readonly sessions = new Set<Session>();
  private readonly busy = new Set<Session>();
  /** One at a time, since each takes a connection outside the pool. */
  private killing = DONE;
  private isClosed = false;

  private constructor(
    private readonly mysql: Mysql2,
    private readonly settings: MysqlSettings,
    private readonly timeoutMs: number,
  ) {
    this.pool = new SessionPool(settings.poolSize, () => this.connect());
    const limit = new StatementLimit(Math.max(settings.poolSize - 1, 1), timeoutMs);
    this.unhurried = {
      send: (statements) => limit.run(() => this.send(statements)),
      read: (...statements) => limit.run(() => this.read(...statements)),
      readOne: (...statements) => limit.run(() => this.readOne(...statements)),
    };
  }

  static async open(options: DurableEventsModuleOptions): Promise<MysqlDatabase> {
    const mysql = await loadMysql2();
    const settings = connectionSettings(mysql.ConnectionConfig.parseUrl, options);
    return new MysqlDatabase(mysql, settings, (options.queryTimeoutSeconds ?? 10) * 1000);
  }

  /** Sends the statements in one message, and resolves with the rows of each that gives rows. */
  async send<Sets extends object[][]>(
    statements: readonly string[],
    timeoutMs = this.timeoutMs,
  ): Promise<Sets> {
    const text = statements.join(';\n');
    this.checkSize(text.length);
    for (let tries = 1; ; tries++) {
      try {
        return (await this.sendOnce(text, timeoutMs)) as Sets;
      } catch (error) {
        // InnoDB has rolled all of it back.
        if (errnoOf(error) === DEADLOCK && tries < DEADLOCK_TRIES) continue;
        throw error instanceof DatabaseTimeoutError ? error : withoutStatement(error);
      }
    }
  }

  /** The rows of the last statement that gives any. */
  async read<Row>(...statements: string[]): Promise<Row[]> {
    return (await this.send(statements)).at(-1) as Row[];
  }

  async readOne<Row>(...statements: string[]): Promise<Row> {
    return (await this.read<Row>(...statements))[0]!;
  }

  checkSize(bytes: number): void {
    if (bytes >= this.mostBytes) throw tooLarge(bytes, this.mostBytes);
  }

  async close(): Promise<void> {
    this.isClosed = true;
    const stopping = Promise.all(Array.from(this.busy, (session) => this.kill(session)));
    await withTimeLimit<unknown>(stopping, VERDICT_MS, () => {});
    await Promise.all(Array.from(this.sessions, (session) => this.end(session)));
  }

  private async sendOnce(text: string, timeoutMs: number): Promise<object[][]> {
    const began = performance.now();
    let isLate = false;
    let session: Session | undefined;
    const borrowAndRun = async (): Promise<object[][] | undefined> => {
      const borrowed = await this.pool.borrow(() => !isLate);
      if (!borrowed) return undefined;
      if (isLate) return void this.pool.giveBack(borrowed);
      session = borrowed;
      return this.run(borrowed, text, () => !isLate);
    };
    const running = borrowAndRun();
    const results = await withTimeLimit(running, timeoutMs, () => undefined);
    if (results) return results;
    isLate = true;
    if (session) {
      const late = session;
      void this.kill(late).then(() => this.retire(late));
      const verdict = await withTimeLimit(running, VERDICT_MS, () => undefined).catch(() => undefined);
      if (verdict) return verdict;
    } else if (performance.now() - began > timeoutMs + VERDICT_MS) {
      // The event loop stood still before anything was sent, so the server has not had its time.
      return this.sendOnce(text, timeoutMs);
    }
    throw new DatabaseTimeoutError(timeoutMs);
  }

  // A session that is late is about to be killed, and one that has failed may be in a transaction.
  private async run(session: Session, text: string, isInTime: () => boolean): Promise<object[][]> {
    this.busy.add(session);
    try {
      const results = await session.run(text);
      if (isInTime()) this.pool.giveBack(session);
      return results;
    } catch (error) {
      if (isInTime()) void this.retire(session);
      throw error;
    } finally {
      this.busy.delete(session);
    }
  }

  private async connect(): Promise<Session> {
    const settings = await this.settings.forConnection();
    if (this.isClosed) throw new Error('The store of durable events has been closed.');
    for (const session of this.sessions) if (session.isLost) void this.end(session);
    // Our own limit covers the handshake too.
    const session = new Session(this.mysql.createConnection({ connectTimeout: 0, ...settings }));
    this.sessions.add(session);
    const lockWaitSeconds = Math.ceil(this.timeoutMs / 2000);
    try {
      await withTimeLimit(session.setUp(lockWaitSeconds), this.timeoutMs, () => {
        throw new DatabaseTimeoutError(this.timeoutMs);
      });
      return session;
    } catch (error) {
      await this.end(session);
      throw error;
    }
  }

  // Closing the socket is not enough. The server would go on with the statement, and commit it.
  private kill(victim: Session): Promise<void> {
    const connectAndKill = async (): Promise<void> => {
      const settings = await this.settings.forConnection();
      const killer = new Session(this.mysql.createConnection(settings));
      this.sessions.add(killer);
      const killing = withTimeLimit(killer.run(victim.killStatement), 2 * VERDICT_MS, () => []);
      await killing.finally(() => this.end(killer));
    };
    this.killing = this.killing.then(() => (this.busy.has(victim) ? connectAndKill() : DONE)).catch(() => {});
    return this.killing;
  }

  private async retire(session: Session): Promise<void> {
    await this.end(session);
    this.pool.passOn();
  }

  private async end(session: Session): Promise<void> {
    this.busy.delete(session);
    if (this.sessions.delete(session)) await session.end();
  }
}

async function loadMysql2(): Promise<Mysql2> {
  try {
    return (await import('mysql2')).default as unknown as Mysql2;
  } catch (error) {
    throw explainLoadFailure('mysql2', 'mysql2', error);
  }
}
