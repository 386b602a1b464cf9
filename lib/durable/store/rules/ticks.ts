import type { Change, RowChange } from '../driver/changes.js';
import type { DeliveryRow, NewRow, StoreTime } from '../driver/delivery-row.js';
import type { Records } from '../driver/records.js';
import { escapeListenerId, unescapeListenerId } from '../listener-id.js';
import type { DeliveryData } from '../new-delivery.js';
import { risingId } from '../rising-id.js';
import { storedKey } from '../stored-key.js';
import { stateAt } from './shown-state.js';

// A schedule has one pending delivery, and gets the next when that has ended. So the ticks that pass meanwhile are
// counted when the next begins. Its record's `checkAt` says when to look whether the delivery has ended unnoticed.

export type ScheduleRecord = Records['schedule'];

/** When a schedule ticks. */
export interface Timetable {
  readonly expression: string;
  readonly timeZone: string;
}

/** The rule of a schedule that has no ticks. Any other rule is a timetable, as `ruleOf` gives it. */
export const OFF = 'null';

/** The rule of a schedule that is new or was removed, so that any instance may give it one. */
const UNDECIDED = '';

/** The `checkAt` of a schedule that somebody has changed, or whose tick they have deleted. */
export const AT_ONCE = 0;

/** A delivery that is due has this long to begin before anybody looks. */
const GRACE_MS = 5000;
const DAY_MS = 86_400_000;

/** What the rules need to know of dates and events. */
export interface Calendar {
  /** The first tick that is later than `after`. Nothing if there is none. */
  next(rule: string, after: StoreTime): StoreTime | undefined;
  /** Takes `first` and the later ticks up to `now` as one: the last of them, and how many others there are. */
  latest(rule: string, first: StoreTime, now: StoreTime): { dueAt: StoreTime; missed: number };
  dataFor(key: string | undefined, dueAt: StoreTime, missed: number): DeliveryData;
}

/** A schedule as it was read. */
export interface StoredSchedule {
  readonly record: ScheduleRecord;
  /** The delivery that was made last, unless it has gone. */
  readonly tick: DeliveryRow | undefined;
  /** The delivery whose attempt began last, if it is active. */
  readonly running: DeliveryRow | undefined;
}

/** What an instance knows of a listener's decorator. */
export interface Declared {
  readonly rule: string;
  /** No instance that started later runs the listener. In a deploy, only such a one may change the rule. */
  readonly isNewest: boolean;
}

export function ruleOf(timetable: Timetable | undefined): string {
  return timetable ? JSON.stringify([timetable.expression, timetable.timeZone]) : OFF;
}

export function timetableOf(rule: string): Timetable | undefined {
  if (rule === OFF || rule === UNDECIDED) return undefined;
  const [expression, timeZone] = JSON.parse(rule) as [string, string];
  return { expression, timeZone };
}

export function recordKeyOf(key: string | undefined): string {
  return key === undefined ? '' : storedKey(key);
}

export function keyOf({ name }: ScheduleRecord): string | undefined {
  return name === null ? undefined : unescapeListenerId(name);
}

/** Stands for a schedule that is not stored. */
export function blankRecord(listener: string, key: string | undefined): ScheduleRecord {
  return {
    listener,
    key: recordKeyOf(key),
    name: key === undefined ? null : escapeListenerId(key),
    setRule: null,
    rule: UNDECIDED,
    delivery: null,
    tickAt: 0,
    isOpen: false,
    begun: null,
    checkAt: AT_ONCE,
  };
}

/** Whether the decorator has a say in this schedule, and says something else than is stored. */
export function differsFromDecorator({ key, setRule, rule }: ScheduleRecord, declared: string): boolean {
  return key === '' && setRule === null && rule !== declared;
}

/** The record after `set`, or with no rule after `remove`. Nothing if it stays. `advance` then sees to its tick. */
export function withSetRule(record: ScheduleRecord, setRule: string | null): ScheduleRecord | undefined {
  if (record.setRule === setRule) return undefined;
  return { ...record, setRule, rule: setRule === null ? UNDECIDED : record.rule, checkAt: AT_ONCE };
}

/** Gives a schedule its next tick if it has none, and moves or deletes one that another rule has outdated. */
export function advance(
  schedule: StoredSchedule,
  declared: Declared | undefined,
  calendar: Calendar,
  now: StoreTime,
): Change | undefined {
  const { record, tick, running } = schedule;
  const rule = ruleToFollow(record, declared);
  if (rule === undefined) return undefined;
  const pending = tick?.state === 'failed' ? undefined : tick;
  if (pending && !isOutdated(record, pending, rule, now)) return checkLater(record, pending, now);

  const rows = pending ? [{ row: pending }] : [];
  if (rule === OFF && record.key !== '' && !running)
    return { rows, records: [{ table: 'schedule', delete: record }] };
  const at = timetableOf(rule) && calendar.next(rule, startOfNext(schedule, rule, now));
  if (at === undefined) {
    const checkAt = now + (running ? GRACE_MS : DAY_MS);
    return put({ ...record, rule, delivery: null, isOpen: false, checkAt }, rows);
  }
  const next = newTick(record, at, calendar, now);
  const moved = { ...record, rule, delivery: next.id, tickAt: at, isOpen: true, checkAt: at + GRACE_MS };
  return { ...put(moved, rows), inserts: { deliveries: [next], bodies: [] } };
}

/**
 * An attempt of `row` begins. The first settles which ticks it stands for, and gives it new `data`. Nothing if it has to
 * go back: its schedule has ended, or another tick of it is running, as when a failed one has been run again.
 */
export function begin(
  { record, running }: StoredSchedule,
  row: DeliveryRow,
  declared: Declared | undefined,
  calendar: Calendar,
  now: StoreTime,
): { readonly change: Change; readonly data?: DeliveryData } | undefined {
  if (running && running.id !== row.id) return undefined;
  const isFirst = record.delivery === row.id && record.isOpen;
  if (isFirst && hasEnded(record, ruleToFollow(record, declared))) return undefined;
  const begun = { ...record, begun: row.id, checkAt: now };
  if (!isFirst) return { change: put(begun) };
  // Only `runNow` begins it early. That is an extra run, so its tick is still to come.
  const isExtra = record.tickAt > now;
  const { dueAt, missed } = isExtra
    ? { dueAt: now, missed: 0 }
    : calendar.latest(record.setRule ?? record.rule, record.tickAt, now);
  const data = calendar.dataFor(keyOf(record), dueAt, missed);
  const tickAt = isExtra ? record.tickAt - 1 : dueAt;
  return { change: put({ ...begun, tickAt, isOpen: false }, [{ row, set: { data } }]), data };
}

/** Nothing if the decision is another instance's. */
function ruleToFollow(record: ScheduleRecord, declared: Declared | undefined): string | undefined {
  if (record.setRule !== null) return record.setRule;
  if (record.key !== '') return OFF;
  if (record.rule === UNDECIDED) return declared?.rule ?? UNDECIDED;
  return declared?.isNewest || declared?.rule === record.rule ? declared.rule : undefined;
}

/** A tick that is due still runs after a change of the rule, unless its schedule has ended. One that has begun always does. */
function isOutdated(record: ScheduleRecord, tick: DeliveryRow, rule: string, now: StoreTime): boolean {
  if (!record.isOpen || tick.claim !== null) return false;
  return hasEnded(record, rule) || (rule !== record.rule && tick.state === 'delayed' && record.tickAt > now);
}

/** The schedule for which the latest tick was made has been removed or turned off. */
function hasEnded(record: ScheduleRecord, rule: string | undefined): boolean {
  return record.rule === UNDECIDED || rule === OFF;
}

/** The time after which the next tick comes. */
function startOfNext({ record, tick }: StoredSchedule, rule: string, now: StoreTime): StoreTime {
  const isAhead = record.isOpen && record.tickAt > now;
  // An extra run that has failed before it could begin has not used up the tick.
  if (rule === record.rule) return isAhead && tick ? record.tickAt - 1 : record.tickAt;
  // A tick that an operator has skipped stays skipped through a deploy.
  const isSkipped = isAhead && !tick && record.setRule === null && record.rule !== UNDECIDED;
  return isSkipped ? record.tickAt : now;
}

/** The longer a delivery has waited, as in a pause, the later the next look. An attempt brings the look forward again. */
function checkLater(
  record: ScheduleRecord,
  { claim, dueAt }: DeliveryRow,
  now: StoreTime,
): Change | undefined {
  if (claim !== null || record.checkAt > now) return undefined;
  return put({ ...record, checkAt: Math.max(dueAt, now) + Math.max(GRACE_MS, now - dueAt) });
}

// It has no settings, so that it takes those of the instance that claims it, which a deploy may have changed.
function newTick(record: ScheduleRecord, dueAt: StoreTime, calendar: Calendar, now: StoreTime): NewRow {
  const data = calendar.dataFor(keyOf(record), dueAt, 0);
  const { listener } = record;
  return { listener, id: risingId(), state: stateAt(dueAt, now), dueAt, eventName: data.event, data };
}

function put(record: ScheduleRecord, rows: readonly RowChange[] = []): Change {
  return { rows, records: [{ table: 'schedule', put: record }] };
}
