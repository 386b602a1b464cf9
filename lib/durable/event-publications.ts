import type { Delivery } from '../listeners/durable-options.js';

/** How many stored events are not yet delivered. */
export interface Counts {
  /** Waiting for a first attempt or a retry. */
  readonly pending: number;
  /** Being handled now. */
  readonly active: number;
  /** Out of retries. */
  readonly failed: number;
  /** The lag: how long the oldest pending event has waited, since its publish or the end of its delay. 0 for none. */
  readonly oldestPendingSeconds: number;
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

  /**
   * Deletes failed events, and resolves with how many there were. With `pending` it deletes a listener's waiting ones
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
  // Not abstract, so that a stand-in which extends this class need not have it.
  markHandled(_delivery: Delivery): Promise<boolean> {
    return Promise.reject(new Error(`${this.constructor.name} has no markHandled(). Add that method.`));
  }
}
