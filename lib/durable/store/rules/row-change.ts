import type { RowChange } from '../driver/changes.js';
import type { DeliveryRow, RowValues } from '../driver/delivery-row.js';

/** Deletes the row or, with `set`, changes it. */
export function changeOf({ id, instance, revision, claim }: DeliveryRow, set?: RowValues): RowChange {
  return { row: { id, instance, revision, claim }, set };
}

/** The change by which a row becomes these: none, itself, or its copies for several instances. */
export function becoming(before: DeliveryRow, after: readonly DeliveryRow[]): RowChange {
  const same = after.find(({ instance }) => instance === before.instance);
  const copies = after.filter((row) => row !== same).map((copy) => differences(before, copy));
  return { ...changeOf(before, same && differences(before, same)), ...(copies.length > 0 && { copies }) };
}

// Always with `dueAt`, which tells a driver where in its index the row turns up.
function differences(before: DeliveryRow, after: DeliveryRow): RowValues {
  const values: Record<string, unknown> = { dueAt: after.dueAt };
  for (const field of Object.keys(after) as (keyof DeliveryRow)[])
    if (after[field] !== before[field]) values[field] = after[field];
  return values;
}
