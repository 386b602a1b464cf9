import { createHash } from 'node:crypto';
import type { Change } from '../driver/changes.js';
import type { RowWithData, StoreTime } from '../driver/delivery-row.js';
import { type ScheduleRecord, withSetRule } from './ticks.js';

/**
 * A store can only insert deliveries in a user's transaction. So `set` and `remove` store a delivery for this listener,
 * which no worker has, and whichever instance finds it makes the change.
 */
export const SCHEDULE_CHANGES = 'nestjs-context-events.schedules';

/** A call of `set`, or with no rule of `remove`. */
export interface ScheduleChange {
  readonly listenerId: string;
  readonly key: string | undefined;
  readonly rule: string | null;
}

export interface StoredChange extends ScheduleChange {
  readonly row: RowWithData;
}

export const IN_DOUBT =
  'The outcome of the transaction that changed this schedule is unknown, because its process or its connection ended ' +
  'during the commit. If its rows are there, run this delivery now. If not, cancel it.';

export function isInDoubt({ data, attempts }: RowWithData): boolean {
  return data.inDoubt === true && attempts === 0;
}

/** Uses up the changes of one schedule. The one that was stored last holds. */
export function applyChanges(record: ScheduleRecord, changes: readonly StoredChange[]): Change {
  const last = changes.reduce((a, b) => (b.row.position > a.row.position ? b : a));
  const changed = withSetRule(record, last.rule);
  return {
    rows: changes.map(({ row }) => ({ row })),
    records: changed && [{ table: 'schedule', put: changed }],
  };
}

/** Puts a change on the failed list, where an operator decides. */
export function setAside(row: RowWithData, message: string, now: StoreTime): Change {
  const group = createHash('sha256').update(`${row.listener} ${message}`).digest('hex').slice(0, 16);
  const attempts = row.attempts + 1;
  const errors = [{ attempt: attempts, at: new Date(now).toISOString(), message, group }];
  const set = {
    state: 'failed',
    attempts,
    errors,
    errorGroup: group,
    failingSince: now,
    failedAt: now,
  } as const;
  return { rows: [{ row, set }] };
}
