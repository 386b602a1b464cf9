/** How many stored events are not yet delivered. */
export interface Counts {
  /** Waiting for a first attempt or a retry. */
  readonly pending: number;
  /** Being handled now. */
  readonly active: number;
  /** Out of retries. */
  readonly failed: number;
}

/** The counts of the whole store, and of each listener. */
export interface PublicationCounts extends Counts {
  readonly listeners: readonly (Counts & {
    readonly listenerId: string;
    /** False if this instance has no listener with the id. */
    readonly registered: boolean;
  })[];
}

/** One event that one listener has run out of retries for. */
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

/** Which failed events to list. */
export interface FailedQuery {
  readonly listenerId?: string;
  /** The default is 100. */
  readonly limit?: number;
  /** The `id` of the last item of the page before. */
  readonly after?: string;
}

/** Failed events by id, or all those of one listener. */
export type Selection = string | readonly string[] | { readonly listenerId: string };

/**
 * The stored events of durable listeners, across all instances. Inject it by type.
 *
 * @example
 * ```ts
 * for (const { id, error } of await publications.failed()) {
 *   if (error.includes('ECONNREFUSED')) await publications.resubmit(id);
 * }
 * ```
 */
export abstract class EventPublications {
  /** Counted now. */
  abstract counts(): Promise<PublicationCounts>;

  /** The events that are out of retries, oldest first. */
  abstract failed(query?: FailedQuery): Promise<FailedPublication[]>;

  /** Gives failed events one more attempt, under the same id. Resolves with how many there were. */
  abstract resubmit(selection: Selection): Promise<number>;

  /** Deletes failed events; with `pending`, a listener's waiting ones too. Resolves with how many there were. */
  abstract discard(
    selection: Selection | { readonly listenerId: string; readonly pending: boolean },
  ): Promise<number>;
}
