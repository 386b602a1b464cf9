import type { Records } from './driver/records.js';
import type { StoreContext } from './store-context.js';

/** The instances that have not left and were seen within so many seconds, in the order in which they started. */
export async function readRunning(
  { driver, instanceId, timings }: StoreContext,
  withinSeconds = timings.instanceLease,
): Promise<Records['instance'][]> {
  const { now, rows } = await driver.records.read('instance', { gone: false });
  // The process that has a store to itself runs, however far the clock has jumped.
  const owner = driver.isShared ? undefined : instanceId;
  return rows
    .filter(({ id, seenAt }) => id === owner || seenAt > now - withinSeconds * 1000)
    .sort((a, b) => a.startedAt - b.startedAt);
}
