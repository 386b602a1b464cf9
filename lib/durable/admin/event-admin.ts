import { isObject } from '../../support/check-options.js';
import { groupBy } from '../../support/group-by.js';
import type { ActivityMinute, ActivityQuery, KeptDelivery } from '../records.js';
import { plainValueOf } from '../result-text.js';
import type {
  DeliveryDetails,
  DeliveryFilter,
  GroupSize,
  KnownListener,
  ListenerReadiness,
  ListenerStatus,
  RunningInstance,
} from '../store/delivery-admin.js';
import type { DeliveryChanger } from '../store/delivery-changer.js';
import type { DeliveryAdmin } from '../store/event-store.js';
import { SCHEDULE_CHANGES } from '../store/rules/schedule-changes.js';
import type { ErrorGroup, EventSummary } from '../stored-events.js';
import { ActivitySeries } from './activity-series.js';
import { UnknownListenerError, UnknownQueueError } from './admin-errors.js';
import {
  type Action,
  type EventSelection,
  type PageQuery,
  type Pausable,
  readActivityQuery,
  readFilter,
  readHistoryQuery,
  readId,
  readIdOrItsEnd,
  readListenerId,
  readQuery,
  readQuestionId,
  readQueue,
  readSelection,
  type SearchFilter,
  type SearchHistoryQuery,
} from './admin-input.js';
import { CHANGES, type Scope } from './changes.js';
import {
  type QueueStatus,
  queuesOf,
  type ScheduleView,
  withoutComingTicks,
  type WorkStatus,
} from './overview.js';
import { confirmedScope, putQuestion, type Question } from './questions.js';
import { type DeliveryReport, readReport } from './reports.js';
import { unplacedError, waitForPlacement } from './unplaced.js';

const MOST_FOUND = 50;

/** For each stored name, the name in code of its class, and then those of its base classes. */
export type Lineages = ReadonlyMap<string, readonly string[]>;

/** The durable listeners of this process. The command line has none. */
export interface LocalListeners {
  has(listenerId: string): boolean;
  /** The event as the listener would get it, or nothing if there is no such listener. It may throw. */
  read(listenerId: string, data: unknown): unknown;
  /** A result or a progress, with its classes. It may throw. Without it they are read as plain data. */
  readonly readValue?: (text: string) => unknown;
  lineages(): Lineages;
  /** Adds the attempts that this process has counted to the store's. Never rejects. */
  flushActivity(): Promise<void>;
}

/** `event` is missing if this process cannot read it. `toPlainData(data)` shows it with no classes. */
export type WithEvent<Stored> = Stored & { readonly event?: unknown };

const NO_LISTENERS: LocalListeners = {
  has: () => false,
  read: () => undefined,
  lineages: () => new Map(),
  flushActivity: () => Promise.resolve(),
};

/**
 * What an operator reads and does. The API, the command line and the page are faces of it, and `EventPublications`
 * documents the methods that it shares. It refuses with the errors of admin-errors.ts.
 */
export class EventAdmin {
  constructor(
    private readonly open: () => Promise<DeliveryAdmin>,
    private readonly local = NO_LISTENERS,
  ) {}

  /** The counts, pause, limits and instances of each listener. `totalOf` adds them up. */
  async status(): Promise<ListenerStatus[]> {
    return (await this.open()).reader.counts();
  }

  /** `status` for people. A change to a schedule is a delivery for a moment, and no listener is missing for it. */
  async shownStatus(): Promise<ListenerStatus[]> {
    return (await this.status()).filter(
      ({ listenerId, failed }) => listenerId !== SCHEDULE_CHANGES || failed > 0,
    );
  }

  /** `shownStatus`, in which the next tick of a schedule is not pending. */
  async workStatus(): Promise<WorkStatus[]> {
    const { reader, schedules } = await this.open();
    return withoutComingTicks(await this.shownStatus(), await schedules.list({}), await reader.now());
  }

  /** Those of these listeners. */
  async queues(statuses: readonly ListenerStatus[]): Promise<QueueStatus[]> {
    return queuesOf(statuses, await this.listeners());
  }

  async largestGroups(listenerId: string, limit: number): Promise<GroupSize[]> {
    return (await this.openFor('largestGroups()', { listenerId })).reader.largestGroups(listenerId, limit);
  }

  /** Those whose ticks come first. */
  async schedules(query: { listenerId?: string; key?: string; limit: number }): Promise<ScheduleView[]> {
    return (await this.openFor('schedules()', { listenerId: query.listenerId })).schedules.list(query);
  }

  /** `status` without the counts, and so cheap. */
  async readiness(): Promise<ListenerReadiness[]> {
    return (await this.open()).reader.readiness();
  }

  /** What each listener hears, and its options. It counts nothing, and so is cheap. */
  async listeners(): Promise<KnownListener[]> {
    return (await this.open()).reader.listeners();
  }

  /** Of the classes that this process has. */
  lineages(): Lineages {
    return this.local.lineages();
  }

  async instances(given: string): Promise<RunningInstance[]> {
    const listenerId = readListenerId('instances()', given);
    return (await this.open()).reader.instances(listenerId);
  }

  async list(query: SearchFilter & PageQuery = {}): Promise<EventSummary[]> {
    const { filter, page } = readQuery('list()', query);
    return (await this.openFor('list()', filter)).reader.list(filter, page);
  }

  async count(given: SearchFilter = {}): Promise<number> {
    const filter = readFilter('count()', given);
    return (await this.openFor('count()', filter)).reader.count(filter);
  }

  /** `list` with events and errors. */
  async details(query: SearchFilter & PageQuery): Promise<WithEvent<DeliveryDetails>[]> {
    const { filter, page } = readQuery('list()', query);
    const found = await (await this.openFor('list()', filter)).reader.details(filter, page);
    return found.map((delivery) => this.withEvent(delivery));
  }

  /** With no `instance`, any copy of an `everyInstance` delivery. */
  async get(id: string, instance?: string): Promise<WithEvent<DeliveryDetails> | undefined> {
    return (await this.details({ id: readId('get()', id), instance, limit: 1 }))[0];
  }

  /** Nothing for the end of an id, or if the store has neither the delivery nor its end. */
  async report(id: string): Promise<DeliveryReport | undefined> {
    const [wholeId] = readIdOrItsEnd('report()', id).ids ?? [];
    if (wholeId === undefined) return undefined;
    return readReport((await this.open()).results, wholeId, this.local.readValue ?? plainValueOf);
  }

  /** The open and the kept deliveries that have this id, or whose id ends so. */
  async find(id: string): Promise<{ open: EventSummary[]; kept: KeptDelivery[] }> {
    const filter = readIdOrItsEnd('find()', id);
    const { reader, records } = await this.open();
    const page = { limit: MOST_FOUND };
    return { open: await reader.list(filter, page), kept: await records.history(filter, page) };
  }

  async errorGroups(given: SearchFilter = {}): Promise<ErrorGroup[]> {
    const filter = readFilter('errorGroups()', given);
    return (await this.openFor('errorGroups()', filter)).reader.errorGroups(filter);
  }

  async history(query: SearchHistoryQuery = {}): Promise<KeptDelivery[]> {
    const { filter, page } = readHistoryQuery('history()', query);
    return (await this.openHistoryOf(filter)).history(filter, page);
  }

  async countHistory(query: SearchHistoryQuery = {}): Promise<number> {
    const { filter } = readHistoryQuery('history()', query);
    return (await this.openHistoryOf(filter)).countHistory(filter);
  }

  async activity(query: ActivityQuery = {}): Promise<ActivityMinute[]> {
    const { listenerId, minutes } = readActivityQuery('activity()', query);
    const { records } = await this.openFor('activity()', { listenerId });
    await this.local.flushActivity();
    const series = new ActivitySeries(minutes);
    return series.of(await records.activity(series.since, listenerId));
  }

  /** For the listeners that had an attempt in that time. */
  async activityByListener(minutes: number): Promise<Map<string, ActivityMinute[]>> {
    const { records } = await this.open();
    await this.local.flushActivity();
    const series = new ActivitySeries(minutes);
    const byListener = groupBy(await records.activityOfEach(series.since), ({ listenerId }) => listenerId);
    return new Map(Array.from(byListener, ([listenerId, counted]) => [listenerId, series.of(counted)]));
  }

  /**
   * Counts what the action would take now, and refuses what it would. Given the question's id, `runNow`, `cancel`,
   * `retire` and `discardPending` take only deliveries that it counted and that still match.
   */
  async ask(action: Action, selection: EventSelection): Promise<Question> {
    const place = `${action}()`;
    const filter = readSelection(action, selection);
    const { reader, changer } = await this.openFor(place, filter);
    const unplaced = await waitForPlacement(reader, filter);
    if (unplaced.length > 0) throw unplacedError(place, unplaced);
    return putQuestion(changer, filter);
  }

  runNow(selection: EventSelection, questionId?: string): Promise<number> {
    return this.act('runNow', selection, questionId);
  }

  cancel(selection: EventSelection, questionId?: string): Promise<number> {
    return this.act('cancel', selection, questionId);
  }

  /** See `DurablePort`. Work that is due goes first, since it may publish an event that replaces a debounced one. */
  async hurry(listenerIds: readonly string[]): Promise<void> {
    const { reader, changer } = await this.open();
    const chosen = (await reader.counts()).filter(({ listenerId }) => listenerIds.includes(listenerId));
    if (!chosen.some(hasWorkNow)) await changer.hurry(listenerIds);
  }

  async abort(id: string): Promise<boolean> {
    return (await this.open()).changer.abort(readId('abort()', id));
  }

  async pause(given: Pausable): Promise<void> {
    const listenerIds = await this.listenerIdsOf('pause()', given);
    await (await this.open()).changer.pause(listenerIds);
  }

  async resume(given: Pausable): Promise<void> {
    const listenerIds = await this.listenerIdsOf('resume()', given);
    await (await this.open()).changer.resume(listenerIds);
  }

  async retire(given: string, questionId?: string): Promise<number> {
    const listenerId = readListenerId('retire()', given);
    const { changer, scope } = await this.openToRemove('retire()', listenerId, questionId);
    if (await changer.unsubscribe(listenerId)) return CHANGES.cancel(changer, scope);
    throw new Error(
      `retire(): a running instance has the listener ${JSON.stringify(listenerId)}, so nothing was deleted. ` +
        'Deploy without it first. To delete its deliveries and keep it, use cancel().',
    );
  }

  /** `retire`, or only `cancel` if a running instance has the listener. */
  async discardPending(listenerId: string, questionId?: string): Promise<number> {
    const { changer, scope } = await this.openToRemove('discard()', listenerId, questionId);
    await changer.unsubscribe(listenerId);
    return CHANGES.cancel(changer, scope);
  }

  /** Deletes all that the store holds, active deliveries too. For a restored copy, before its first start. */
  async empty(): Promise<void> {
    await (await this.open()).changer.empty();
  }

  /** A mistyped id must not look like a listener with nothing wrong. */
  async checkListener(place: string, listenerId: string): Promise<void> {
    if (this.local.has(listenerId)) return;
    const known = await this.listeners();
    if (!known.some((each) => each.listenerId === listenerId))
      throw new UnknownListenerError(place, listenerId);
  }

  private async listenerIdsOf(place: string, given: Pausable): Promise<string[]> {
    if (!isObject(given)) {
      await this.checkListener(place, readListenerId(place, given));
      return [given];
    }
    const queue = readQueue(place, given);
    const members = (await this.listeners()).filter(({ options }) => options.queue === queue);
    if (members.length === 0) throw new UnknownQueueError(place, queue);
    return members.map(({ listenerId }) => listenerId);
  }

  private async openFor(place: string, { listenerId }: DeliveryFilter): Promise<DeliveryAdmin> {
    if (listenerId !== undefined) await this.checkListener(place, listenerId);
    return this.open();
  }

  // Kept deliveries outlast a listener that has been retired.
  private async openHistoryOf({ listenerId }: DeliveryFilter): Promise<DeliveryAdmin['records']> {
    const { records } = await this.open();
    if (listenerId === undefined) return records;
    const kept = await records.history({ listenerId }, { limit: 1 });
    if (kept.length === 0) await this.checkListener('history()', listenerId);
    return records;
  }

  private async act(action: Action, selection: EventSelection, questionId?: string): Promise<number> {
    const place = `${action}()`;
    const filter = readSelection(action, selection);
    const { reader, changer } = await this.openFor(place, filter);
    const unplaced = questionId === undefined ? await waitForPlacement(reader, filter) : [];
    // A key can only choose too few. So the deliveries that are known to have it are taken in any case.
    if (unplaced.length > 0 && filter.key === undefined) throw unplacedError(place, unplaced);
    const count = await CHANGES[action](changer, await scopeOf(place, changer, filter, questionId));
    if (unplaced.length > 0) throw unplacedError(place, unplaced, count);
    return count;
  }

  private async openToRemove(
    place: string,
    listenerId: string,
    questionId: string | undefined,
  ): Promise<{ changer: DeliveryChanger; scope: Scope }> {
    const filter = readSelection('cancel', { listenerId });
    const { changer } = await this.openFor(place, filter);
    return { changer, scope: await scopeOf(place, changer, filter, questionId) };
  }

  private withEvent(delivery: DeliveryDetails): WithEvent<DeliveryDetails> {
    try {
      return { ...delivery, event: this.local.read(delivery.listenerId, delivery.data) };
    } catch {
      return delivery; // An attempt fails for the same reason, and its error says why.
    }
  }
}

async function scopeOf(
  place: string,
  changer: DeliveryChanger,
  filter: DeliveryFilter,
  questionId: string | undefined,
): Promise<Scope> {
  if (questionId === undefined) return () => [filter];
  return confirmedScope(changer, readQuestionId(place, questionId), filter);
}

function hasWorkNow({ pending, active, retrying, delayed, blocked, rateLimit }: ListenerStatus): boolean {
  const waiting = pending - retrying - delayed - blocked;
  return active > 0 || (waiting > 0 && !rateLimit);
}
