import type { DeliveryData } from '../new-delivery.js';

/** Milliseconds since 1970 by the store's clock, with their fraction. */
export type StoreTime = number;

/** An active delivery is a `waiting` one that has a claim. */
export type RowState = 'incoming' | 'delayed' | 'blocked' | 'waiting' | 'failed';

/** Why an active delivery is deleted when its attempt ends, however that ends. */
export type Ending = 'succeeded' | 'replaced' | 'aborted';

export interface StoredError {
  readonly attempt: number;
  /** In ISO 8601. */
  readonly at: string;
  readonly message: string;
  readonly stack?: string;
  /** Only the latest has its group's fingerprint. */
  readonly group?: string;
}

/** A delivery as every store keeps it, without its event. docs/internals/stored-format.md explains the fields. */
export interface DeliveryRow {
  /** As `escapeListenerId` gives it. So is every `listener` that a driver takes or gives. */
  readonly listener: string;
  readonly id: string;
  /** Whose copy it is, for an `everyInstance` listener. Otherwise empty. */
  readonly instance: string;
  /** Begins at 0. The driver adds one whenever it changes the row. */
  readonly revision: number;
  readonly state: RowState;
  /** Rises in the order of the inserts. */
  readonly position: number;
  readonly publishedAt: StoreTime;
  readonly dueAt: StoreTime;
  readonly priority: number;
  /** Empty if it has no group. */
  readonly groupKey: string;
  readonly key: string | null;
  readonly debounceUntil: StoreTime | null;
  readonly idempotencyHash: string | null;
  readonly isUnique: boolean;
  readonly isSubmitted: boolean;
  readonly hold: string | null;
  readonly claim: string | null;
  /** It was claimed before it had a slot, so its attempt may not have begun. */
  readonly isAhead: boolean;
  readonly ending: Ending | null;
  readonly attempts: number;
  readonly crashesInARow: number;
  readonly isSuspect: boolean;
  readonly isPostponed: boolean;
  readonly retries: number | null;
  readonly retryDelaySeconds: number | null;
  readonly timeoutSeconds: number | null;
  readonly errors: readonly StoredError[] | null;
  readonly errorGroup: string | null;
  readonly failingSince: StoreTime | null;
  readonly failedAt: StoreTime | null;
  readonly eventName: string;
}

/** `data` is whole, with its shared body put back. It may be damaged. */
export interface RowWithData extends DeliveryRow {
  readonly data: DeliveryData;
}

/** What a change may set. A driver leaves the body out of `data` if the row's is shared. */
export type RowValues = Partial<Omit<RowWithData, 'listener' | 'id' | 'revision' | 'eventName'>>;

/** A delivery to insert. What is missing is null, false, 0 or empty, and the driver adds the position and the time. */
export interface NewRow {
  readonly listener: string;
  readonly id: string;
  readonly state: RowState;
  readonly eventName: string;
  /** It has no `body` if there is a `bodyId`. */
  readonly data: Omit<DeliveryData, 'body'> & { readonly body?: string };
  readonly bodyId?: string;
  readonly hold?: string;
  readonly retries?: number;
  readonly retryDelaySeconds?: number;
  readonly timeoutSeconds?: number;
  readonly key?: string;
  readonly groupKey?: string;
  readonly idempotencyHash?: string;
  readonly isUnique?: boolean;
  readonly isSubmitted?: boolean;
  readonly priority?: number;
  /** Without it, `dueAt` is `delaySeconds` after the insert. */
  readonly dueAt?: StoreTime;
  readonly delaySeconds?: number;
  /** `debounceUntil` is this long after the insert. */
  readonly maxSeconds?: number;
}

/** What is inserted at once. A large body is written once, however many deliveries have it. */
export interface NewRows {
  readonly deliveries: readonly NewRow[];
  readonly bodies: readonly { readonly id: string; readonly body: string }[];
}

/** Rows, and the store's time when they were read. */
export interface Read<Row> {
  readonly now: StoreTime;
  readonly rows: readonly Row[];
}
