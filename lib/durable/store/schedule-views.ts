import { escapeListenerId, unescapeListenerId } from './listener-id.js';
import {
  AT_ONCE,
  keyOf,
  recordKeyOf,
  type ScheduleRecord,
  type Timetable,
  timetableOf,
} from './rules/ticks.js';
import type { StoreContext } from './store-context.js';

/** One schedule of a listener. */
export interface ScheduleView extends Timetable {
  readonly listenerId: string;
  readonly key?: string;
  /** It comes from `Schedules.set`, and not from the decorator. */
  readonly isSet: boolean;
  /** Missing from the start of a tick's first attempt until that tick has ended. It may be overdue. */
  readonly nextTick?: { readonly id: string; readonly dueAt: Date };
}

export interface ScheduleQuery {
  readonly listenerId?: string;
  readonly key?: string;
  /** Only the schedules whose latest ticks are these deliveries. */
  readonly deliveryIds?: readonly string[];
  readonly limit?: number;
}

/** With a limit, those whose ticks come first. */
export async function readSchedules(
  { driver }: StoreContext,
  { listenerId, key, deliveryIds, limit }: ScheduleQuery,
): Promise<ScheduleView[]> {
  const where = {
    ...(listenerId !== undefined && { listener: escapeListenerId(listenerId) }),
    ...(key !== undefined && { key: recordKeyOf(key) }),
    ...(deliveryIds && { delivery: { oneOf: deliveryIds } }),
  };
  const first = limit === undefined ? undefined : ({ orderBy: 'tickAt', limit } as const);
  const { rows } = await driver.records.read('schedule', where, first);
  return rows.flatMap((record) => viewOf(record) ?? []);
}

/** Has the next look at the schedules find that these deliveries were cancelled. Else it is found at their time. */
export async function noteCancelledTicks(
  { driver }: Pick<StoreContext, 'driver'>,
  listener: string,
  ids: readonly string[],
): Promise<void> {
  await driver.records.update('schedule', { listener, delivery: { oneOf: ids } }, { checkAt: AT_ONCE });
}

function viewOf(record: ScheduleRecord): ScheduleView | undefined {
  const { listener, setRule, rule, delivery, isOpen, tickAt } = record;
  const timetable = timetableOf(setRule ?? rule);
  if (!timetable) return undefined;
  const key = keyOf(record);
  return {
    listenerId: unescapeListenerId(listener),
    ...(key !== undefined && { key }),
    ...timetable,
    isSet: setRule !== null,
    ...(isOpen && delivery !== null && { nextTick: { id: delivery, dueAt: new Date(tickAt) } }),
  };
}
