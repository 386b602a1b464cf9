import type { PublishOptions } from '../events/publication.js';
import type { Delivery } from '../listeners/durable-options.js';
import type { ActivityMinute, ActivityQuery, HistoryQuery, KeptDelivery } from './records.js';
import type {
  ErrorGroup,
  EventDetails,
  EventFilter,
  EventQuery,
  EventState,
  EventSummary,
} from './stored-events.js';

/** How many deliveries are not yet done. */
export interface Counts {
  /** Waiting for a first attempt or a retry. */
  readonly pending: number;
  /** Being handled now. */
  readonly active: number;
  /** Out of retries. */
  readonly failed: number;
  /** The lag: how long the oldest pending delivery has waited, since its publish or the end of its delay. 0 for none. */
  readonly oldestPendingSeconds: number;
  /** The part of `pending` that has failed, and will be tried again. */
  readonly retrying: number;
  /** The part of `pending` whose time has not come: delayed, debounced or postponed. */
  readonly delayed: number;
  /** The part of `pending` that waits behind another delivery of its key. */
  readonly blocked: number;
}

/** The counts of the whole store, and of each listener. */
export interface PublicationCounts extends Counts {
  readonly listeners: readonly (Counts & {
    readonly listenerId: string;
    /** False if this instance has no listener with the id. */
    readonly registered: boolean;
    readonly paused: boolean;
  })[];
}

/** A delivery that is out of retries. */
export interface FailedPublication {
  /** The `id` of the listener's `Delivery`. */
  readonly id: string;
  readonly listenerId: string;
  /** The name given to `@DurableEvent`. */
  readonly eventName: string;
  /** Missing if the listener or the class is gone. */
  readonly event?: unknown;
  /** The message of the last error. */
  readonly error: string;
  readonly stack?: string;
  readonly attempts: number;
  readonly publishedAt: Date;
  readonly failedAt: Date;
}

/** Which failed deliveries to list. */
export interface FailedQuery {
  readonly listenerId?: string;
  /** The default is 100. */
  readonly limit?: number;
  /** The `id` of the last item of the page before. */
  readonly after?: string;
}

/** Failed deliveries by id, or all those of one listener. */
export type Selection = string | readonly string[] | { readonly listenerId: string };

/** The options of `submit`. */
export interface SubmitOptions extends PublishOptions {
  /** The listener whose delivery is meant, if several durable ones hear the event. The others get it too. */
  readonly listenerId?: string;
}

/** The options of `waitFor`. They end the wait, and not the delivery. */
export interface WaitOptions {
  /** After this long it rejects with an error whose `name` is `TimeoutError`. By default there is no limit. */
  readonly timeoutSeconds?: number;
  /** It rejects with the signal's reason. */
  readonly signal?: AbortSignal;
}

/** Where one delivery stands. */
export interface DeliveryStatus {
  /** `unknown` if the store has no such id: its transaction has not committed, or its end is not kept. */
  readonly state: EventState | 'delivered' | 'cancelled' | 'unknown';
  /** The latest value of `setProgress`. */
  readonly progress?: unknown;
  /** What the listener returned. */
  readonly result?: unknown;
  /** The message of the latest error, or why the result of a `delivered` one cannot be given out. */
  readonly error?: string;
}

/**
 * The deliveries of durable listeners, across all instances. Inject it by type.
 *
 * @example
 * ```ts
 * for (const { id, error } of await publications.failed()) {
 *   if (error.includes('ECONNREFUSED')) await publications.resubmit(id);
 * }
 * ```
 */
export abstract class EventPublications {
  /**
   * Publishes the event, and resolves with the id of its delivery, whose end is kept for a day or `keepSeconds`. It
   * rejects if no durable listener hears the event, or if several do and `listenerId` names none.
   *
   * @example
   * ```ts
   * const id = await publications.submit(new OrderPlaced(this, order.id));
   * const result = await publications.waitFor(id, { timeoutSeconds: 30 });
   * ```
   */
  abstract submit(event: unknown, options?: SubmitOptions): Promise<string>;

  /** The state and the progress of a delivery, and the result of one that was submitted. */
  abstract status(id: string): Promise<DeliveryStatus>;

  /**
   * Resolves with what the listener of a submitted delivery returned, on any instance. It rejects if the delivery fails
   * for good or is cancelled, if the app closes, and at once inside the transaction that submitted it.
   */
  abstract waitFor<Result = unknown>(id: string, options?: WaitOptions): Promise<Result>;

  /** For a listener: reports a value of up to 10,000 bytes, which `status` shows. Frequent calls are merged. */
  abstract setProgress(delivery: Delivery, value: unknown): Promise<void>;

  /**
   * Cancels a delivery in any state. An active one has its signal aborted, on whichever instance, and is not retried.
   * Resolves with `false` if it had ended already, or is unknown.
   */
  abstract abort(id: string): Promise<boolean>;

  /** Counted now. */
  abstract counts(): Promise<PublicationCounts>;

  /** The deliveries that are out of retries, oldest first. An unknown listener has none. */
  abstract failed(query?: FailedQuery): Promise<FailedPublication[]>;

  /** Gives failed deliveries one more attempt, under the same id. Resolves with how many there were. */
  abstract resubmit(selection: Selection): Promise<number>;

  /**
   * Deletes failed deliveries, and resolves with how many there were. With `pending` it deletes a listener's waiting ones
   * too and, unless a running instance has that listener, ends its subscription.
   */
  abstract discard(
    selection: Selection | { readonly listenerId: string; readonly pending: boolean },
  ): Promise<number>;

  /**
   * Records a delivery in the open transaction, and resolves with `false` if a committed one has recorded it before.
   * Writes that follow a `true` in that transaction happen exactly once.
   *
   * @example
   * ```ts
   * if (!(await publications.markHandled(delivery))) return;
   * ```
   */
  abstract markHandled(delivery: Delivery): Promise<boolean>;

  /** A page of deliveries, oldest first and with no payloads. */
  abstract list(query?: EventQuery): Promise<EventSummary[]>;

  /** One delivery with its errors. Nothing if it has been delivered or cancelled. */
  abstract get(id: string): Promise<EventDetails | undefined>;

  /** Retrying and failed deliveries by their latest error, largest group first. */
  abstract errorGroups(filter?: EventFilter): Promise<ErrorGroup[]>;

  /**
   * Makes delayed and retrying deliveries due at once, and gives failed ones another attempt. Resolves with the count.
   * A field that is `undefined` is refused.
   */
  abstract runNow(selection: string | readonly string[] | EventFilter): Promise<number>;

  /**
   * Deletes deliveries that are not active, which frees their keys. Resolves with the count. An empty filter is refused,
   * and so is a field that is `undefined`.
   */
  abstract cancel(selection: string | readonly string[] | EventFilter): Promise<number>;

  /**
   * Stops a listener, or each that is in a queue now, on all instances and across restarts. Attempts in hand finish, and
   * events are still stored.
   */
  abstract pause(listeners: string | { readonly queue: string }): Promise<void>;

  /** Lets a paused listener, or all those of a queue, go on. */
  abstract resume(listeners: string | { readonly queue: string }): Promise<void>;

  /**
   * For a listener that is gone from the code: ends its subscription and its schedule, deletes its deliveries, and
   * resolves with their count. It rejects, and changes nothing, if a running instance has the listener.
   */
  abstract retire(listenerId: string): Promise<number>;

  /** A page of the finished deliveries that `keepSeconds` keeps, the last published first. */
  abstract history(query?: HistoryQuery): Promise<KeptDelivery[]>;

  /** The attempts of each minute, oldest first. Those of other instances may be up to 15 seconds behind. */
  abstract activity(query?: ActivityQuery): Promise<ActivityMinute[]>;
}
