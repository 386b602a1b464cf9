/** Where a delivery stands. One that is `blocked` waits behind another of its key. */
export type EventState = 'waiting' | 'delayed' | 'blocked' | 'active' | 'retrying' | 'failed';

/** Chooses the deliveries of which all the given parts are true. */
export interface EventFilter {
  readonly listenerId?: string;
  /** The name given to `@DurableEvent`, or that of a named event. */
  readonly eventName?: string;
  /** The string that the listener's `key` or `debounce.key` gave. */
  readonly key?: string;
  readonly state?: EventState;
  /** The `fingerprint` of an error group. */
  readonly error?: string;
  /** Published at least this long ago. */
  readonly olderThanSeconds?: number;
}

/** Which page of deliveries to list. */
export interface EventQuery extends EventFilter {
  /** The default is 100. */
  readonly limit?: number;
  /** The `id` of the last item of the page before. */
  readonly after?: string;
}

/** A delivery: one event on its way to one listener. */
export interface EventSummary {
  /** The `id` of the listener's `Delivery`. */
  readonly id: string;
  readonly listenerId: string;
  /** The instance that this copy is for, if the listener has `everyInstance`. The copies share their `id`. */
  readonly instance?: string;
  readonly eventName: string;
  readonly state: EventState;
  /** How many have begun. */
  readonly attempts: number;
  readonly publishedAt: Date;
  /** The time of the next attempt, if it is delayed or retrying. */
  readonly dueAt?: Date;
  /** The message of the latest error. */
  readonly error?: string;
  /** The id of the delivery that holds its key, if it is blocked. */
  readonly blockedBy?: string;
}

/** A delivery with its content and its errors. */
export interface EventDetails extends EventSummary {
  /** Missing if this instance cannot read it. */
  readonly event?: unknown;
  /** The first error and the latest nine, oldest first. Long texts are cut. */
  readonly errors: readonly {
    readonly attempt: number;
    readonly at: Date;
    readonly message: string;
    readonly stack?: string;
  }[];
}

/** The retrying and failed deliveries of one listener whose latest errors differ only in numbers, ids or addresses. */
export interface ErrorGroup {
  /** Give it to a filter as `error`. */
  readonly fingerprint: string;
  readonly listenerId: string;
  /** That of one of its deliveries. */
  readonly message: string;
  readonly count: number;
  /** When one of these deliveries first failed in this way. */
  readonly firstAt: Date;
  readonly lastAt: Date;
}
