import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import { type Connected, createBoss } from './pg-boss-library.js';
import { readBossVersion } from './schema/schema-state.js';

export type Inspect = (queue: string, options: { readonly reindex: boolean }) => Promise<void>;

/** Lets pg-boss warn of a vacuum that is held back, and rebuild bloated indexes. It runs only for that long. */
export function inspectionBy(connected: Connected): Inspect {
  // One for all inspections, since it compares each with the last.
  let boss: PgBoss | undefined;
  return async (queue, { reindex }) => {
    // pg-boss starts on no schema but that of its own version.
    if ((await readBossVersion(connected)) !== connected.library.schemaVersion) return;
    boss ??= createBoss(connected, { migrate: false });
    try {
      await boss.start();
      await boss.supervise(queue, { reindex });
    } finally {
      await boss.stop({ graceful: false });
    }
  };
}
