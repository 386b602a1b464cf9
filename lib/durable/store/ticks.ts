import { setTimeout as sleep } from 'node:timers/promises';
import { groupBy } from '../../support/group-by.js';
import { describeError } from '../../support/log.js';
import { piecesOf } from '../../support/pieces.js';
import type { Subscription } from './presence.js';
import type { Change, Verdict } from './driver/changes.js';
import type { DeliveryRow, RowWithData, StoreTime } from './driver/delivery-row.js';
import type { Where } from './driver/records.js';
import { escapeListenerId, unescapeListenerId } from './listener-id.js';
import type { DeliveryData } from './new-delivery.js';
import {
  applyChanges,
  IN_DOUBT,
  isInDoubt,
  SCHEDULE_CHANGES,
  type ScheduleChange,
  setAside,
  type StoredChange,
} from './rules/schedule-changes.js';
import {
  advance,
  AT_ONCE,
  begin,
  blankRecord,
  type Calendar,
  type Declared,
  differsFromDecorator,
  keyOf,
  recordKeyOf,
  type ScheduleRecord,
  type StoredSchedule,
} from './rules/ticks.js';
import { readRunning } from './running-instances.js';
import { readSchedules, type ScheduleQuery, type ScheduleView } from './schedule-views.js';
import type { StoreContext } from './store-context.js';

/** How many schedules one request changes. */
const BATCH = 250;

/** How many schedules one look finds. The next finds the rest. */
const MOST_CHECKED = 10_000;

/** A claim may lock a row for a moment. One that stays locked for longer than this is left to the next look. */
const LOCK_PATIENCE_MS = 1000;
const PAUSE_AFTER_LOCK_MS = 20;

/** Whatever writes a listener's schedules passes it. */
export const schedulesGuard = (listener: string): string => `schedules ${listener}`;

/** A listener with a schedule. */
export interface Scheduled {
  readonly listenerId: string;
  /** That of its decorator. Missing if this instance does not run the listener. */
  readonly rule?: string;
}

/** A tick that this instance has claimed. */
export interface ClaimedTick {
  readonly id: string;
  readonly claimId: string;
  readonly key: string | undefined;
  readonly data: DeliveryData;
}

type Key = string | undefined;

/** The schedules in the store, and the delivery that each has. Any instance may do any of this at any time. */
export class Ticks {
  /** By listener. The calls of one instance take turns, since they would only outdate each other's guard. */
  private readonly turns = new Map<string, Promise<unknown>>();

  constructor(private readonly context: StoreContext) {}

  list(query: ScheduleQuery): Promise<ScheduleView[]> {
    return readSchedules(this.context, query);
  }

  /** What the newest version of a listener, on any instance, has subscribed with. */
  async subscriptionOf(listenerId: string): Promise<Subscription | undefined> {
    const listener = escapeListenerId(listenerId);
    const { rows } = await this.context.driver.records.read('subscription', { listener });
    const newest = rows.toSorted((a, b) => (b.firstSeen ?? 0) - (a.firstSeen ?? 0))[0];
    return newest && (JSON.parse(newest.definition) as Subscription);
  }

  /** By listener id, the keys of the schedules that may need `advance`. It reads none whose tick is still to come. */
  async findUnchecked(listeners: readonly Required<Scheduled>[]): Promise<Map<string, Key[]>> {
    const { records } = this.context.driver;
    const listener = { oneOf: listeners.map(({ listenerId }) => escapeListenerId(listenerId)) };
    const { now, rows } = await records.read('schedule', { listener, key: '' });
    const undecided = listeners.flatMap(({ listenerId, rule }) => {
      const id = escapeListenerId(listenerId);
      const record = rows.find((each) => each.listener === id) ?? blankRecord(id, undefined);
      return differsFromDecorator(record, rule) ? record : [];
    });
    const where = { listener, checkAt: { below: now + 1 } };
    const due = await records.read('schedule', where, { orderBy: 'checkAt', limit: MOST_CHECKED });
    return keysByListener([...undecided, ...due.rows]);
  }

  /** The same, for the schedules whose latest ticks are these deliveries. */
  async findByTicks(deliveryIds: readonly string[]): Promise<Map<string, Key[]>> {
    const { rows } = await this.context.driver.records.read('schedule', { delivery: { oneOf: deliveryIds } });
    return keysByListener(rows);
  }

  /** The same, for the schedules that somebody has changed. With no ids, of all listeners. */
  async findChanged(listenerIds?: readonly string[]): Promise<Map<string, Key[]>> {
    const listener = listenerIds && { listener: { oneOf: listenerIds.map(escapeListenerId) } };
    const { rows } = await this.context.driver.records.read('schedule', { ...listener, checkAt: AT_ONCE });
    return keysByListener(rows);
  }

  /** Gives each of these schedules the tick that it should have. Resolves with whether it has stored any. */
  async advance({ listenerId, rule }: Scheduled, keys: readonly Key[], calendar: Calendar): Promise<boolean> {
    const listener = escapeListenerId(listenerId);
    let hasStored = false;
    for (const piece of piecesOf(keys, BATCH)) {
      await untilDone(async () => {
        const made = await this.rewrite(listener, listener, async () => {
          const { schedules, now } = await this.read(listener, piece);
          const declared = await this.declared(listener, rule, schedules);
          return schedules.flatMap((schedule) => advance(schedule, declared, calendar, now) ?? []);
        });
        hasStored ||= [...made].some(([{ inserts }, verdict]) => inserts && verdict === 'done');
        return [...made.values()];
      });
    }
    return hasStored;
  }

  /** What each tick stands for, or nothing if its attempt cannot begin now. No two may have the same key. */
  async begin(
    { listenerId, rule }: Scheduled,
    ticks: readonly ClaimedTick[],
    calendar: Calendar,
  ): Promise<(DeliveryData | undefined)[]> {
    const listener = escapeListenerId(listenerId);
    const [keys, ids] = [ticks.map(({ key }) => key), ticks.map(({ id }) => id)];
    let decisions: ReturnType<typeof begin>[] = [];
    const made = await this.rewrite(listener, listener, async () => {
      const { schedules, rows, now } = await this.read(listener, keys, ids);
      const declared = await this.declared(listener, rule, schedules);
      decisions = ticks.map(({ id, claimId }, index) => {
        const row = rows.get(id);
        return row?.claim === claimId ? begin(schedules[index]!, row, declared, calendar, now) : undefined;
      });
      return decisions.flatMap((decision) => decision?.change ?? []);
    });
    return decisions.map((decision, index) =>
      decision && made.get(decision.change) === 'done' ? (decision.data ?? ticks[index]!.data) : undefined,
    );
  }

  /** Makes the changes that have been committed, but for their ticks. Resolves with the ids of their listeners. */
  async applyChanges(read: (data: DeliveryData) => ScheduleChange): Promise<string[]> {
    const listenerIds = new Set<string>();
    const { queries } = this.context.driver;
    const filter = { listenerId: SCHEDULE_CHANGES, states: ['waiting', 'retrying'] } as const;
    let after: string | undefined;
    do {
      let lastOfFullPage: string | undefined;
      await untilDone(async () => {
        const { rows, now } = await queries.listWithData(filter, { limit: BATCH, after });
        lastOfFullPage = rows[BATCH - 1]?.id;
        const changes = await this.usableChanges(rows, read, now);
        const verdicts: Verdict[] = [];
        for (const [listenerId, ofListener] of groupBy(changes, (change) => change.listenerId)) {
          listenerIds.add(listenerId);
          verdicts.push(...(await this.applyToRecords(escapeListenerId(listenerId), ofListener)));
        }
        return verdicts;
      });
      after = lastOfFullPage;
    } while (after !== undefined);
    return [...listenerIds];
  }

  private async usableChanges(
    rows: readonly RowWithData[],
    read: (data: DeliveryData) => ScheduleChange,
    now: StoreTime,
  ): Promise<StoredChange[]> {
    const usable: StoredChange[] = [];
    const changes: Change[] = [];
    for (const row of rows.filter(({ hold }) => hold === null)) {
      try {
        if (isInDoubt(row)) changes.push(setAside(row, IN_DOUBT, now));
        else usable.push({ ...read(row.data), row });
      } catch (error) {
        changes.push(setAside(row, describeError(error).message, now));
      }
    }
    if (changes.length > 0)
      await this.context.driver.deliveries.apply({ listener: SCHEDULE_CHANGES, isExclusive: false, changes });
    return usable;
  }

  private async applyToRecords(listener: string, all: readonly StoredChange[]): Promise<Verdict[]> {
    const byKey = groupBy(all, ({ key }) => key);
    const made = await this.rewrite(listener, SCHEDULE_CHANGES, async () => {
      const { records } = await this.readRecords(listener, [...byKey.keys()]);
      return Array.from(byKey.values(), (changes, index) => applyChanges(records[index]!, changes));
    });
    return [...made.values()];
  }

  /** Makes what `decide` gives, and asks it again if another instance has written the listener's schedules meanwhile. */
  private rewrite(
    listener: string,
    listenerOfRows: string,
    decide: () => Promise<Change[]>,
  ): Promise<Map<Change, Verdict>> {
    const { deliveries } = this.context.driver;
    const write = async (): Promise<Map<Change, Verdict>> => {
      for (;;) {
        const { name, version } = await deliveries.readGuard(schedulesGuard(listener));
        const changes = await decide();
        if (changes.length === 0) return new Map();
        const guard = { name, version, value: null };
        const answer = await deliveries.apply({
          listener: listenerOfRows,
          isExclusive: false,
          guard,
          changes,
        });
        if (!answer.isOutdated)
          return new Map(changes.map((change, index) => [change, answer.verdicts[index]!]));
      }
    };
    const writing = (this.turns.get(listener) ?? Promise.resolve()).then(write, write);
    this.turns.set(listener, writing);
    return writing;
  }

  /** One schedule for each key, and the rows that they name or that have `otherIds`. */
  private async read(
    listener: string,
    keys: readonly Key[],
    otherIds: readonly string[] = [],
  ): Promise<{ schedules: StoredSchedule[]; rows: Map<string | null, DeliveryRow>; now: StoreTime }> {
    const { records, now } = await this.readRecords(listener, keys);
    const named = records.flatMap(({ delivery, begun }) => [delivery, begun]).filter((id) => id !== null);
    const ids = [...new Set([...named, ...otherIds])];
    const read =
      ids.length > 0 ? await this.context.driver.deliveries.readRows(listener, ids) : { rows: [], now };
    const rows = new Map<string | null, DeliveryRow>(read.rows.map((row) => [row.id, row]));
    const schedules = records.map((record) => {
      const begun = rows.get(record.begun);
      return { record, tick: rows.get(record.delivery), running: begun?.claim ? begun : undefined };
    });
    return { schedules, rows, now: read.now };
  }

  private async readRecords(
    listener: string,
    keys: readonly Key[],
  ): Promise<{ records: ScheduleRecord[]; now: StoreTime }> {
    const recordKeys = keys.map(recordKeyOf);
    const where: Where<ScheduleRecord> = { listener, key: { oneOf: recordKeys } };
    const { rows, now } = await this.context.driver.records.read('schedule', where);
    const stored = new Map(rows.map((record) => [record.key, record]));
    return { records: keys.map((key, at) => stored.get(recordKeys[at]!) ?? blankRecord(listener, key)), now };
  }

  private async declared(
    listener: string,
    rule: string | undefined,
    schedules: readonly StoredSchedule[],
  ): Promise<Declared | undefined> {
    if (rule === undefined) return undefined;
    const isContested = schedules.some(({ record }) => differsFromDecorator(record, rule));
    return { rule, isNewest: isContested && (await this.isNewestInstance(listener)) };
  }

  private async isNewestInstance(listener: string): Promise<boolean> {
    const { instanceId, timings } = this.context;
    const running = await readRunning(this.context, timings.seenJustNow);
    const newest = running.findLast(({ worked }) => worked && Object.hasOwn(worked, listener));
    return newest?.id === instanceId;
  }
}

/** Repeats `step` while some of its changes were not made. */
async function untilDone(step: () => Promise<Verdict[]>): Promise<void> {
  const deadline = performance.now() + LOCK_PATIENCE_MS;
  for (;;) {
    const verdicts = await step();
    if (verdicts.includes('stale')) continue;
    if (!verdicts.includes('locked') || performance.now() > deadline) return;
    await sleep(PAUSE_AFTER_LOCK_MS);
  }
}

function keysByListener(records: readonly ScheduleRecord[]): Map<string, Key[]> {
  const groups = groupBy(records, ({ listener }) => unescapeListenerId(listener));
  return new Map(Array.from(groups, ([listenerId, group]) => [listenerId, [...new Set(group.map(keyOf))]]));
}
