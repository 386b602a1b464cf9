import type { Counts } from '../event-publications.js';
import type { ActivityMinute, KeptDelivery } from '../records.js';
import type { ErrorGroup, EventDetails, EventFilter, EventState, EventSummary } from '../stored-events.js';
import type { ShownOptions } from './cluster.js';
import type { Limits } from './dispatch.js';

/** All the given parts must be true. Its values have been checked, and `key` is as it is stored. */
export interface DeliveryFilter extends Omit<EventFilter, 'state'> {
  readonly ids?: readonly string[];
  readonly idEndsWith?: string;
  /** Only the copies for this instance, of `everyInstance` deliveries. */
  readonly instance?: string;
  readonly states?: readonly EventState[];
  /** A part of the event's name, in any case. */
  readonly nameContains?: string;
  readonly publishedBefore?: Date;
}

export type HistoryFilter = Pick<
  DeliveryFilter,
  'ids' | 'idEndsWith' | 'listenerId' | 'eventName' | 'nameContains' | 'key'
>;

/** Deliveries of one listener. They are all copies for one instance, or none is. */
export interface DeliveryBatch {
  readonly listenerId: string;
  readonly instance?: string;
  readonly ids: readonly string[];
}

export interface Page {
  readonly limit: number;
  readonly after?: string;
}

/** Whether a listener can work, and under which limits. */
export interface ListenerReadiness extends Limits {
  readonly listenerId: string;
  readonly paused: boolean;
  /** How many running instances have the listener. */
  readonly instances: number;
  /** How many of those run it. The limits are those of the one that started last. */
  readonly workers: number;
  /** What keeps it from working on one of those, such as a broker that is away. */
  readonly obstacle?: string;
}

export interface ListenerStatus extends ListenerReadiness, Counts {
  /** How many of its deliveries had `RetryLater` as the end of their last attempt. */
  readonly postponed: number;
}

export interface KnownListener {
  readonly listenerId: string;
  /** The stored names, base classes and patterns that it hears, in any of its versions. */
  readonly hears: readonly string[];
  /** The part of `hears` that is for named events. */
  readonly patterns: readonly string[];
  /** Those of its newest version. */
  readonly options: ShownOptions;
}

export interface RunningInstance {
  readonly id: string;
  readonly host: string;
  readonly startedAt: Date;
  readonly seenAt: Date;
  readonly isWorker: boolean;
  readonly obstacle?: string;
}

/** `data` is the event as it is stored, which may be damaged. */
export type DeliveryDetails = Omit<EventDetails, 'event'> & { readonly data: unknown };

/** What an operator reads in a store. */
export interface DeliveryReader {
  /** By the store's clock. */
  now(): Promise<Date>;
  /** For each listener that has a subscription or a delivery, or is paused. */
  counts(): Promise<ListenerStatus[]>;
  // These two give the same listeners, and count nothing.
  readiness(): Promise<ListenerReadiness[]>;
  listeners(): Promise<KnownListener[]>;
  isPaused(listenerId: string): Promise<boolean>;
  instances(listenerId: string): Promise<RunningInstance[]>;
  count(filter: DeliveryFilter): Promise<number>;
  /** In the order of their ids. The copies of one `everyInstance` delivery share a page, even beyond its limit. */
  list(filter: DeliveryFilter, page: Page): Promise<EventSummary[]>;
  /** The same page, with events and errors. */
  details(filter: DeliveryFilter, page: Page): Promise<DeliveryDetails[]>;
  /** The 1,000 largest. A fingerprint is 16 hex digits, and depends on the listener too. */
  errorGroups(filter: DeliveryFilter): Promise<ErrorGroup[]>;
  /** The listeners with such deliveries whose keys and delays no worker has worked out yet. */
  withUnplaced(filter: DeliveryFilter): Promise<string[]>;
}

/** What the store remembers of finished attempts. */
export interface RecordReader {
  /** In the reverse order of their ids. */
  history(filter: HistoryFilter, page: Page): Promise<KeptDelivery[]>;
  countHistory(filter: HistoryFilter): Promise<number>;
  /** The minutes from `since` on that had attempts: of one listener, or of all together. */
  activity(since: Date, listenerId: string | undefined): Promise<ActivityMinute[]>;
  /** The same for each listener. */
  activityOfEach(since: Date): Promise<(ActivityMinute & { readonly listenerId: string })[]>;
}

/** What an operator does to a store. Changes are made in bounded batches, and wake the workers. */
export interface DeliveryChanger {
  /** The deliveries that pass the filter, in batches of a size that memory can hold. */
  find(filter: DeliveryFilter): AsyncIterable<DeliveryBatch> | Iterable<DeliveryBatch>;
  /** Keeps a text for all instances, for at least that long. */
  keepQuestionPart(questionId: string, part: number, text: string, seconds: number): Promise<void>;
  questionPart(questionId: string, part: number): Promise<string | undefined>;
  /** Changes only delayed, retrying and failed deliveries. */
  runNow(filter: DeliveryFilter): Promise<number>;
  /** Makes the debounced and the postponed deliveries of these listeners due, and no others. For tests. */
  hurry(listenerIds: readonly string[]): Promise<void>;
  /** Leaves active deliveries. */
  cancel(filter: DeliveryFilter): Promise<number>;
  setPaused(listenerId: string, paused: boolean): Promise<void>;
  /** Ends the listener's subscription, its schedule and its pause, or changes nothing if a running instance has it. Says if it did. */
  unsubscribe(listenerId: string): Promise<boolean>;
  /** Deletes every delivery, active ones too, and all subscriptions, instances, pauses and records. */
  empty(): Promise<void>;
}

export interface DeliveryAdmin {
  readonly reader: DeliveryReader;
  readonly records: RecordReader;
  readonly changer: DeliveryChanger;
}
