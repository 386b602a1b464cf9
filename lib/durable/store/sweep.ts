import { groupBy } from '../../support/group-by.js';
import type { StoreTime } from './driver/delivery-row.js';
import type { Driver } from './driver/driver.js';
import type { Records, Table, Where } from './driver/records.js';
import { Results } from './results.js';
import type { StoreContext } from './store-context.js';

const HOUR_MS = 3_600_000;
const ACTIVITY_KEPT_MS = 24 * HOUR_MS;
/** Longer than any attempt, which may have begun just before its delivery went. */
const HANDLED_AFTER_DELIVERY_MS = 25 * HOUR_MS;
const READ_AT_ONCE = 1000;
const DELETED_AT_ONCE = 5000;

/** The tables whose records are of no use once they have expired. */
const EXPIRING = ['history', 'question', 'result', 'progress', 'groupRate'] as const;

/** Deletes the records that are no longer needed. Any number of instances may do it at once. */
export async function sweepRecords(context: StoreContext): Promise<void> {
  const { driver, timings } = context;
  const now = await driver.now();
  await sweepInstances(driver, now - timings.instanceMemory * 1000);
  await sweepHandled(driver, now);
  await sweepIdempotency(driver, now);
  await new Results(context).prolongRepeats(now);
  for (const table of EXPIRING) await deleteAll(driver, table, { expiresAt: { below: now } });
  await deleteAll(driver, 'activity', { minute: { below: now - ACTIVITY_KEPT_MS } });
}

async function sweepInstances(driver: Driver, seenBefore: StoreTime): Promise<void> {
  const forgotten = { gone: true, seenAt: { below: seenBefore } };
  const { rows } = await driver.records.read('instance', forgotten);
  const ids = rows.filter(({ broadcasts }) => broadcasts.length === 0).map(({ id }) => id);
  if (ids.length > 0) await deleteAll(driver, 'instance', { ...forgotten, id: { oneOf: ids } });
}

// A record goes at the second check in a row that finds its delivery gone.
async function sweepHandled(driver: Driver, now: StoreTime): Promise<void> {
  const { records } = driver;
  const due = { checkAt: { below: now } };
  const among = (chosen: readonly Records['handled'][]): Where<Records['handled']> => ({
    ...due,
    id: { oneOf: chosen.map(({ id }) => id) },
  });
  let checked = READ_AT_ONCE;
  while (checked === READ_AT_ONCE) {
    const { rows } = await records.read('handled', due, { orderBy: 'checkAt', limit: READ_AT_ONCE });
    if (rows.length === 0) return;
    const pendingIds = await withDelivery(driver, rows);
    const pending = rows.filter(({ id }) => pendingIds.has(id));
    const justGone = rows.filter(({ id, jobIsGone }) => !pendingIds.has(id) && !jobIsGone);
    const longGone = rows.filter(({ id, jobIsGone }) => !pendingIds.has(id) && jobIsGone);
    checked = await records.delete('handled', among(longGone), READ_AT_ONCE);
    checked += await records.update('handled', among(pending), { jobIsGone: false, checkAt: now + HOUR_MS });
    checked += await records.update('handled', among(justGone), {
      jobIsGone: true,
      checkAt: now + HANDLED_AFTER_DELIVERY_MS,
    });
  }
}

/** The ids of those that still have a delivery. One that names no listener may be of any. */
async function withDelivery(driver: Driver, handled: readonly Records['handled'][]): Promise<Set<string>> {
  const found = new Set<string>();
  for (const [named, records] of groupBy(handled, ({ listener }) => listener)) {
    const ids = records.map(({ id }) => id);
    for (const listener of named === null ? await driver.queries.listeners() : [named])
      for (const { id } of (await driver.deliveries.readRows(listener, ids)).rows) found.add(id);
  }
  return found;
}

// A repeat may still be incoming, for a worker that has been down for longer than the record's day.
async function sweepIdempotency(driver: Driver, now: StoreTime): Promise<void> {
  const swept = new Set<string>();
  let after: StoreTime | undefined = 0;
  while (after !== undefined) {
    const first = { orderBy: 'expiresAt', limit: READ_AT_ONCE } as const;
    const { rows } = await driver.records.read('idempotency', { expiresAt: { above: after } }, first);
    const expired: Records['idempotency'][] = rows.filter(({ expiresAt }) => expiresAt < now);
    for (const { listener } of expired) {
      if (swept.has(listener)) continue;
      swept.add(listener);
      const [oldest] = (await driver.deliveries.readIncoming(listener, 1, [])).rows;
      const below = Math.min(now, oldest?.publishedAt ?? now);
      await deleteAll(driver, 'idempotency', { listener, expiresAt: { below } });
    }
    after = expired[READ_AT_ONCE - 1]?.expiresAt;
  }
}

async function deleteAll<T extends Table>(
  { records }: Driver,
  table: T,
  where: Where<Records[T]>,
): Promise<void> {
  let count = DELETED_AT_ONCE;
  while (count === DELETED_AT_ONCE) count = await records.delete(table, where, DELETED_AT_ONCE);
}
