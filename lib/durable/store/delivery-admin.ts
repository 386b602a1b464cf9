import type { Counts } from '../event-publications.js';
import type { ActivityMinute, KeptDelivery } from '../records.js';
import type { EventDetails, EventFilter, EventState } from '../stored-events.js';
import type { Limits, ShownOptions } from './presence.js';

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

export const NO_COUNTS: Counts = {
  pending: 0,
  active: 0,
  failed: 0,
  oldestPendingSeconds: 0,
  retrying: 0,
  delayed: 0,
  blocked: 0,
};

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

/** How many deliveries a group has, in any state. A long name is cut, and ends in its hash. */
export interface GroupSize {
  readonly group: string;
  readonly count: number;
}

/** `data` is the event as it is stored, which may be damaged. */
export type DeliveryDetails = Omit<EventDetails, 'event'> & { readonly data: unknown };

/** The attempts of one listener in one minute. */
export interface ActivityCount {
  readonly listenerId: string;
  readonly minute: Date;
  delivered: number;
  errors: number;
  totalMs: number;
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
