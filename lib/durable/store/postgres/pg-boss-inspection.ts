import type { PgBoss } from 'pg-boss' with { 'resolution-mode': 'import' };
import { type Connected, createBoss } from './pg-boss-library.js';
import { ourQueues } from './queue-name.js';
import { readBossVersion } from './schema/schema-state.js';

/**
 * Gives the function that lets pg-boss warn of a vacuum that is held back, and rebuild bloated indexes if the table is
 * ours alone. pg-boss runs only for that long.
 */
export function inspectionOf(
  connected: Connected,
  { mayRebuildIndexes }: { readonly mayRebuildIndexes: boolean },
): () => Promise<void> {
  const { library, database, schema } = connected;
  // One for all inspections, since it remembers what it has warned of.
  let boss: PgBoss | undefined;
  return async () => {
    // pg-boss starts on no schema but that of its own version.
    if ((await readBossVersion(connected)) !== library.schemaVersion) return;
    const [queues] = await database.query<{ first: string | null; areAllOurs: boolean }>(
      `SELECT min(name) AS first, count(*) = (SELECT count(*) FROM ${schema}.queue) AS "areAllOurs"
       FROM ${ourQueues(schema)} q`,
    );
    if (!queues?.first) return;
    boss ??= createBoss(connected, { migrate: false });
    try {
      await boss.start();
      await boss.supervise(queues.first, { reindex: queues.areAllOurs && mayRebuildIndexes });
    } finally {
      await boss.stop({ graceful: false });
    }
  };
}
