import { setTimeout as sleep } from 'node:timers/promises';
import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import { StartUpError } from '../connection/database.js';
import { type Connected, createBoss, dismissBoss, type PgBossLibrary } from '../pg-boss-library.js';
import type { SchemaState } from './schema-state.js';

/** Between two looks for indexes to build: the least that pg-boss allows if somebody waits, and otherwise its default. */
const BUILD_INTERVAL_SECONDS = { awaited: 10, background: 60 };
export type Builds = keyof typeof BUILD_INTERVAL_SECONDS;
const POLL_MS = 200;

/** Installs or upgrades pg-boss's tables. If it has indexes left to build, it is returned, and is building them. */
export async function migrateBoss(
  connected: Connected,
  state: SchemaState,
  builds: Builds,
): Promise<PgBoss | undefined> {
  const { bossVersion } = state;
  if (bossVersion === 'unknown' || bossVersion > connected.library.schemaVersion) return undefined;
  // CREATE SCHEMA needs its right even if the schema is there.
  const settings = {
    migrate: true,
    createSchema: !state.exists,
    bamIntervalSeconds: BUILD_INTERVAL_SECONDS[builds],
  };
  const boss = createBoss(connected, settings);
  if (bossVersion === connected.library.schemaVersion && !(await hasBuildsLeft(boss))) return undefined;
  try {
    await boss.start();
    if (await hasBuildsLeft(boss)) return boss;
    await boss.stop({ graceful: false });
    return undefined;
  } catch (error) {
    dismissBoss(boss);
    throw error;
  }
}

/** Waits for the indexes, whichever instance builds them. */
export async function finishBuilds(boss: PgBoss): Promise<void> {
  let failure: string | undefined;
  boss.on('bam', ({ status, name, error }) => {
    if (status === 'failed') failure = `${name}: ${error}`;
  });
  while (await hasBuildsLeft(boss)) {
    if (failure) {
      throw new StartUpError(`pg-boss could not build an index (${failure}). Mend that, and migrate again.`);
    }
    await sleep(POLL_MS);
  }
}

/** The same as SQL, with the indexes built in line. Empty if there is nothing to do. */
export function bossMigrationSql(library: PgBossLibrary, schema: string, state: SchemaState): string {
  const { bossVersion, exists } = state;
  if (bossVersion === 0) return library.getConstructionPlans(schema, { createSchema: !exists });
  if (bossVersion === 'unknown' || bossVersion >= library.schemaVersion) return '';
  return library.getMigrationPlans(schema, bossVersion);
}

async function hasBuildsLeft(boss: PgBoss): Promise<boolean> {
  return (await boss.getBamStatus()).some(({ status }) => status !== 'completed');
}
