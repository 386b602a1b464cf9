import type { StoredEvent } from '../../serialization/event-serializer.js';

/** What is stored of one publish. A released version must stay readable. */
export interface DeliveryData extends StoredEvent {
  /** What each propagator captured, by its name. */
  readonly context?: Readonly<Record<string, string>>;
  /** The same, for what a listener can do without, such as a trace. */
  readonly hints?: Readonly<Record<string, string>>;
  /** Its transaction may have committed or not. Its first attempt fails, so that an operator decides. */
  readonly inDoubt?: true;
  /** Set if the publisher did not have the listener, whose filters are then still to be applied. */
  readonly unfiltered?: {
    readonly sourceClasses: readonly string[];
    /** The entry of the subscription by which the event matched. */
    readonly heardAs: string;
  };
}

export interface RetrySettings {
  readonly retries: number;
  readonly retryDelaySeconds: number;
  readonly timeoutSeconds: number;
}

/** When a delivery runs among its listener's others. Only an instance that has the listener can tell. */
export interface Placement {
  readonly key?: string;
  /** While its key has a delivery that has not failed for good, this one is dropped. */
  readonly isUnique?: boolean;
  /** As `storedGroup` gives it. */
  readonly groupKey?: string;
  /** Only if they are a function of the event. */
  readonly retries?: number;
  readonly priority?: number;
  readonly delaySeconds?: number;
  /** The delivery replaces the debounced ones of its key that are not active, and is due after `delaySeconds`. */
  readonly debounce?: { readonly maxSeconds?: number };
  /**
   * For an event whose publisher lacked the listener. One that is `refused` by the filters is dropped. One that is
   * `undecided` is admitted, and does not use up its idempotency key.
   */
  readonly verdict?: 'refused' | 'undecided';
}

/** One event for one listener, on its way into the store. */
export interface NewDelivery {
  readonly listenerId: string;
  readonly id: string;
  readonly data: DeliveryData;
  /** Missing if the publisher does not have the listener. */
  readonly plan?: RetrySettings & Placement;
  readonly idempotencyHash?: string;
  /** Somebody has its id, so its end is kept. */
  readonly isSubmitted?: boolean;
  /** A worker has to see to its key, its repeats, its copies or its placement before it can be claimed. */
  readonly needsAdmission: boolean;
}

/** It replaces no earlier delivery, and does not use up its idempotency key. */
export function inDoubt(row: NewDelivery): NewDelivery {
  const plan = row.plan && {
    ...row.plan,
    debounce: undefined,
    ...(row.plan.isUnique && { isUnique: false, key: undefined }),
  };
  return { ...row, plan, idempotencyHash: undefined, data: { ...row.data, inDoubt: true } };
}

export function listenersOf(rows: readonly NewDelivery[]): string[] {
  return [...new Set(rows.map(({ listenerId }) => listenerId))];
}
