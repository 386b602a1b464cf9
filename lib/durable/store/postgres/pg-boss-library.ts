import { clearInterval, clearTimeout, setInterval, setTimeout } from 'node:timers';
import type * as Library from 'pg-boss' with { 'resolution-mode': 'import' };
import { logWarning } from '../../../support/log.js';
import type { TroubleLog } from '../../trouble-log.js';
import { type Database, DDL_TIMEOUT_MS } from './connection/database.js';
import { loadPackage } from './connection/load-package.js';

export type PgBossLibrary = typeof Library & { readonly schemaVersion: number };

/** That of pg-boss 12.40. */
const OLDEST_SCHEMA = 48;

/** What our own statements lean on. A later pg-boss will do as long as it makes these. */
const RELIED_ON = [
  'job_common',
  'create_queue(queue_name text, options jsonb)',
  'group_tier text',
  'heartbeat_on timestamp',
  'paused_on timestamp',
  `(name, singleton_key) WHERE state IN ('active', 'retry', 'failed') AND policy = 'key_strict_fifo'`,
  '(name, singleton_key, state DESC, created_on, id)',
  '(name, priority DESC, created_on',
  '(name, state, blocked, start_after)',
];

const DDL = /\b(CREATE (UNIQUE )?INDEX|ALTER TABLE|REINDEX|DROP INDEX)\b/;

export async function loadPgBoss(install: string): Promise<PgBossLibrary> {
  const library = await loadPackage('pg-boss', install, () => import('pg-boss'));
  // It exports no version, but its schema has one.
  const plans = (library as Partial<typeof Library>).getConstructionPlans?.('probe') ?? '';
  const schemaVersion = Number(/version\(version\) VALUES \('(\d+)'\)/.exec(plans)?.[1]);
  if (schemaVersion >= OLDEST_SCHEMA && RELIED_ON.every((part) => plans.includes(part))) {
    return { ...library, schemaVersion };
  }
  throw new Error(
    `DurableEventsModule cannot work with the installed pg-boss, which is ` +
      `${schemaVersion > OLDEST_SCHEMA ? 'newer than it knows' : 'older than 12.40'}. Run: npm install pg-boss@~12.40`,
  );
}

/** A pg-boss on our connections that does nothing unasked, since the schema may hold the app's own queues. */
export function createBoss(
  library: PgBossLibrary,
  database: Database,
  settings: Pick<Library.ConstructorOptions, 'schema' | 'backend' | 'migrate' | 'createSchema'>,
  trouble: TroubleLog,
): Library.PgBoss {
  const executeSql = async (text: string, values?: unknown[]): Promise<{ rows: unknown[] }> => ({
    rows: await database.query(
      text,
      values?.length ? values : undefined,
      DDL.test(text) ? DDL_TIMEOUT_MS : undefined,
    ),
  });
  const boss = new library.PgBoss({
    ...settings,
    db: { executeSql },
    schedule: false,
    supervise: false,
    registerInstance: false,
    monitorIntervalSeconds: 1,
    clock: BACKGROUND_CLOCK,
  });
  boss.on('error', trouble.report);
  boss.on('warning', ({ message }) => logWarning(`The store of durable events: ${message}`));
  return boss;
}

/** Its timers do not keep a process alive whose start-up has failed. */
const BACKGROUND_CLOCK: Library.Clock = {
  now: () => Date.now(),
  setTimeout: (task, milliseconds) => setTimeout(task, milliseconds).unref(),
  clearTimeout: (timer) => clearTimeout(timer as NodeJS.Timeout),
  setInterval: (task, milliseconds) => setInterval(task, milliseconds).unref(),
  clearInterval: (timer) => clearInterval(timer as NodeJS.Timeout),
};
