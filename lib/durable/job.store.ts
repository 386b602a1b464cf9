import type { ConstructorOptions, PgBoss, PGliteLike, SendOptions } from 'pg-boss' with {
  'resolution-mode': 'import',
};
import { describeError, logError, logWarning } from '../support/log.js';
import type { DurableEventsModuleOptions, SqlExecutor } from './durable-module.options.js';
import { EMBEDDED_PEERS, type EmbeddedDatabase, openEmbeddedDatabase } from './embedded.database.js';
import type { StoredEvent } from './event.codec.js';
import { loadPackage } from './load-package.js';

export interface NewJob {
  readonly queue: string;
  readonly data: StoredEvent;
  readonly options: SendOptions & { readonly id: string };
}

// A dead worker is noticed within heartbeatSeconds plus two of these intervals.
const SUPERVISION = { superviseIntervalSeconds: 10, monitorIntervalSeconds: 10 };

const QUEUE = {
  notify: true,
  heartbeatSeconds: 20,
  // Nothing undelivered may expire. Waiting jobs get 63 years, as pg-boss has no "never" for them. It deletes failed
  // and completed jobs by one setting, so that is off, and `sweep` deletes the completed ones.
  retentionSeconds: 2_000_000_000,
  deleteAfterSeconds: 0,
};

const SWEEP_BATCH = 10_000;
const QUIET_MS = 60_000;

/** The open pg-boss, on PostgreSQL or on the embedded database. */
export class JobStore {
  private readonly queues = new Map<string, Promise<void>>();
  private readonly lastWrites = new Map<string, Promise<unknown>>();

  private constructor(
    readonly boss: PgBoss,
    /** The table of all jobs, ready for SQL. */
    readonly jobs: string,
    readonly embedded: EmbeddedDatabase | undefined,
  ) {}

  static async open(options: DurableEventsModuleOptions): Promise<JobStore> {
    const { connectionString, dataDir = '.nestjs-events', schema = 'nestjs_events' } = options;
    const install = connectionString ? 'pg-boss pg' : EMBEDDED_PEERS;
    const { PgBoss, fromPglite } = await loadPackage('pg-boss', install, import('pg-boss'));
    const embedded = connectionString ? undefined : await openEmbeddedDatabase(dataDir);
    const database: ConstructorOptions = embedded
      ? { backend: 'pglite', db: fromPglite(embedded.pglite as PGliteLike) }
      : { connectionString };
    const boss = new PgBoss({ ...database, ...SUPERVISION, schema, schedule: false, useListenNotify: true });
    logTroubleOf(boss);
    const store = new JobStore(boss, `${schema}.job`, embedded);
    try {
      await boss.start();
      if (embedded) await store.failAbandonedJobs();
      return store;
    } catch (error) {
      await store.close().catch(() => {});
      const cure = embedded
        ? `Check the folder ${dataDir}`
        : 'Check connectionString, and that the server is up';
      throw new Error(`Cannot open the store of durable events: ${describeError(error).message}. ${cure}.`, {
        cause: error,
      });
    }
  }

  async close(): Promise<void> {
    await this.boss.stop({ graceful: false }).finally(() => this.embedded?.close());
  }

  async query<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    return (await this.boss.getDb().executeSql(text, values)).rows as Row[];
  }

  ensureQueue(name: string, keyed: boolean): Promise<void> {
    if (!this.queues.has(name)) {
      const creating = this.boss.createQueue(name, {
        ...QUEUE,
        policy: keyed ? 'key_strict_fifo' : 'standard',
      });
      this.queues.set(name, creating);
      creating.catch(() => this.queues.delete(name));
    }
    return this.queues.get(name)!;
  }

  /** Writes through `transaction` if there is one. Jobs with one key are written in the order of the calls. */
  async send(job: NewJob, transaction?: SqlExecutor): Promise<void> {
    const { singletonKey } = job.options;
    if (singletonKey === undefined || transaction) return this.insert(job, transaction);
    const line = `${job.queue} ${singletonKey}`;
    const insert = (): Promise<void> => this.insert(job, undefined);
    const write = this.lastWrites.get(line)?.then(insert, insert) ?? insert();
    this.lastWrites.set(line, write);
    await write.finally(() => this.lastWrites.get(line) === write && this.lastWrites.delete(line));
  }

  async sweep(): Promise<void> {
    const sql = `WITH gone AS (
      DELETE FROM ${this.jobs} WHERE (name, id) IN (
        SELECT name, id FROM ${this.jobs} WHERE state = 'completed' LIMIT ${SWEEP_BATCH} FOR UPDATE SKIP LOCKED
      ) RETURNING 1
    ) SELECT count(*)::int AS count FROM gone`;
    while ((await this.query<{ count: number }>(sql))[0]?.count === SWEEP_BATCH);
    // The embedded database has no autovacuum.
    if (this.embedded) await this.query('VACUUM');
  }

  private async insert({ queue, data, options }: NewJob, db: SqlExecutor | undefined): Promise<void> {
    const keyed = options.singletonKey !== undefined;
    await this.ensureQueue(queue, keyed);
    await this.boss.send(queue, data, db ? { ...options, db } : options);
    if (!keyed || !db) return;
    // pg-boss orders a key by when each transaction began, but one that began first may have waited for a row lock.
    await db.executeSql(
      `UPDATE ${this.jobs} SET created_on = clock_timestamp() WHERE name = $1 AND id = $2`,
      [queue, options.id],
    );
  }

  // Whoever held these had the folder's lock, which is ours now: there is no need to wait for a lost heartbeat.
  private async failAbandonedJobs(): Promise<void> {
    const sql = `SELECT name, array_agg(id::text) AS ids FROM ${this.jobs} WHERE state = 'active' GROUP BY name`;
    for (const { name, ids } of await this.query<{ name: string; ids: string[] }>(sql)) {
      await this.boss.fail(name, ids, { message: 'The process ended during this attempt.' });
    }
  }
}

// While the database is down, every poll of every worker fails alike.
function logTroubleOf(boss: PgBoss): void {
  const lastLogged = new Map<string, number>();
  boss.on('warning', ({ message }) => logWarning(`The store of durable events: ${message}`));
  boss.on('error', (error) => {
    const kind = describeError(error).message.replace(/ \(Queue: .*/, '');
    for (const [other, time] of lastLogged) if (Date.now() - time > QUIET_MS) lastLogged.delete(other);
    if (lastLogged.has(kind)) return;
    lastLogged.set(kind, Date.now());
    logError('The store of durable events had an error, and will try again', error);
  });
}
