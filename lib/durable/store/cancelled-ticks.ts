import type { Change } from './driver/changes.js';
import type { DeliveryRow } from './driver/delivery-row.js';
import type { Driver } from './driver/driver.js';
import { TICK_NAME } from './rules/ticks.js';

/**
 * To be called once an operator's `changes` of these rows are made. A schedule whose tick they delete then gets its
 * next at once, and not only when the deleted one would have been due.
 */
export async function noteCancelledTicks(
  driver: Driver,
  rows: readonly DeliveryRow[],
  changes: readonly Change[],
): Promise<void> {
  const ticks = new Set(rows.filter(({ eventName }) => eventName === TICK_NAME).map(({ id }) => id));
  const ids = changes
    .flatMap((change) => change.rows)
    .flatMap(({ row, set }) => (!set && ticks.has(row.id) ? row.id : []));
  if (ids.length > 0) await driver.records.update('schedule', { delivery: { oneOf: ids } }, { checkAt: 0 });
}
