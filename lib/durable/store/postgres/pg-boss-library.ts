import { clearInterval, clearTimeout, setInterval, setTimeout } from 'node:timers';
import type * as Library from 'pg-boss' with { 'resolution-mode': 'import' };
import { logWarning } from '../../../support/log.js';
import { TroubleLog } from '../../trouble-log.js';
import { type Database, DDL_TIMEOUT_MS } from './connection/database.js';
import { loadPackage } from './connection/load-package.js';
import { ServerDatabase } from './connection/server-database.js';
import { KNOWN_PG_BOSS } from './pg-boss-facts.js';

export type PgBossLibrary = typeof Library & { readonly schemaVersion: number };

/** A database, and the place of the store in it. */
export interface Connected {
  readonly library: PgBossLibrary;
  readonly database: Database;
  /** Quoted. */
  readonly schema: string;
  readonly timeoutMs: number;
}

const DDL = /\b(CREATE (UNIQUE )?INDEX|ALTER TABLE|REINDEX|DROP INDEX)\b/;

export async function loadPgBoss(install: string): Promise<PgBossLibrary> {
  const library = await loadPackage('pg-boss', install, () => import('pg-boss'));
  // It exports no version, but its schema has one.
  const plans = (library as Partial<typeof Library>).getConstructionPlans?.('probe') ?? '';
  const schemaVersion = Number(/\.version\s*\(version\)\s*VALUES\s*\('?(\d+)/i.exec(plans)?.[1]);
  if (schemaVersion >= KNOWN_PG_BOSS.schemaVersion) return { ...library, schemaVersion };
  const isOlder = !plans || schemaVersion < KNOWN_PG_BOSS.schemaVersion;
  throw new Error(
    `DurableEventsModule cannot work with the installed pg-boss, which is ` +
      `${isOlder ? `older than ${KNOWN_PG_BOSS.lowest}` : 'newer than it knows'}. ` +
      `Run: npm install pg-boss@${KNOWN_PG_BOSS.range}`,
  );
}

/** A pg-boss on our connections that does nothing unasked, since the schema may hold the app's own queues. */
export function createBoss(
  { library, database, schema }: Connected,
  settings: Pick<Library.ConstructorOptions, 'migrate' | 'createSchema' | 'bamIntervalSeconds'>,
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
    schema,
    backend: database instanceof ServerDatabase ? 'postgres' : 'pglite',
    db: { executeSql },
    schedule: false,
    supervise: false,
    registerInstance: false,
    openTelemetry: { enabled: false },
    monitorIntervalSeconds: 1,
    clock: BACKGROUND_CLOCK,
  });
  boss.on('error', new TroubleLog().report);
  boss.on('warning', ({ message }) => logWarning(`The store of durable events: ${message}`));
  return boss;
}

/** pg-boss waits for its statements, which a frozen server would never answer, so it is not waited for. */
export function dismissBoss(boss: Library.PgBoss): void {
  boss.removeAllListeners('error').on('error', () => {});
  boss.stop({ graceful: false }).catch(() => {});
}

/** Its timers do not keep a process alive whose start-up has failed. */
const BACKGROUND_CLOCK: Library.Clock = {
  now: () => Date.now(),
  setTimeout: (task, milliseconds) => setTimeout(task, milliseconds).unref(),
  clearTimeout: (timer) => clearTimeout(timer as NodeJS.Timeout),
  setInterval: (task, milliseconds) => setInterval(task, milliseconds).unref(),
  clearInterval: (timer) => clearInterval(timer as NodeJS.Timeout),
};
