import type { DeliveryData, RetrySettings } from '../new-delivery.js';
import type { DeliveryRow, NewRows, RowValues } from './delivery-row.js';
import type { RecordChange } from './records.js';

/** One delivery as it was read, and what becomes of it. */
export interface RowChange {
  readonly row: Pick<DeliveryRow, 'id' | 'instance' | 'revision' | 'claim'>;
  /** Missing if it is deleted. */
  readonly set?: RowValues;
  /** Each is inserted: the row as it was, with these values, which include another `instance`. */
  readonly copies?: readonly RowValues[];
}

/**
 * What a rule has decided. It is made whole, or not at all if one of its rows is locked, has gone, or has another
 * revision or claim. No row or record is in two changes of one request.
 */
export interface Change {
  readonly rows: readonly RowChange[];
  readonly records?: readonly RecordChange[];
  /** They may be for any listener. */
  readonly inserts?: NewRows;
}

export type Verdict = 'done' | 'locked' | 'stale';

/** A value with a version, for a decision that rests on what is not there. One that was never written has version 0. */
export interface Guard<Value = unknown> {
  readonly name: string;
  readonly version: number;
  readonly value: Value | null;
}

/** Deliveries that succeeded while this claim had them. */
export interface Finished {
  readonly claim: string;
  readonly ids: readonly string[];
  /** Above 0, each is copied to the history, with its `attempts`. */
  readonly keepSeconds: number;
}

export interface KeyOfInstance {
  readonly key: string;
  readonly instance: string;
}

/** Which of a listener's deliveries may be claimed: `waiting` ones with no claim. A paused listener has none. */
export interface Choice {
  /** Set for an `everyInstance` listener, whose copies for this instance come after the deliveries for any. */
  readonly instance?: string;
  readonly skippedIds: readonly string[];
  /** How many suspects may be among them. */
  readonly suspects: 0 | 1;
  // These two only help a driver to search.
  readonly hasPriorities: boolean;
  /** What this instance has heard of since it last asked. */
  readonly news: 'none' | 'deliveries' | 'anything';
}

/** So many deliveries of one group. Those that have none are in the group ''. */
export interface Share {
  readonly groupKey: string;
  readonly count: number;
}

/**
 * First makes the `delayed` deliveries that are due `waiting`. Then takes up to `count` of each share, the lowest
 * `(priority, dueAt, position)` first, and passes by locked rows. Each gets the claim, one more attempt, no
 * `errorGroup`, the request's `isAhead`, and the settings that it lacks. If it takes any, it stores the claim with its lease.
 */
export interface ClaimRequest extends Choice {
  readonly id: string;
  readonly leaseSeconds: number;
  readonly shares: readonly Share[];
  /** It asks for more than there are free slots, so any of its deliveries may have to wait. */
  readonly isAhead: boolean;
  /** It ends with the delivery that brings the events to this size. */
  readonly freeBytes: number;
  readonly settings: RetrySettings;
}

export interface ClaimedRow extends Pick<
  DeliveryRow,
  'id' | 'attempts' | 'crashesInARow' | 'isSuspect' | 'isSubmitted' | 'isAhead'
> {
  readonly retries: number;
  readonly timeoutSeconds: number;
  readonly hasKey: boolean;
  readonly data: DeliveryData;
}

/** Why a listener may have nothing due just now. */
export interface Prospect {
  readonly isPaused: boolean;
  /** Until the next `delayed` delivery is due. Not above 0 if the driver has left some that are. */
  readonly nextDueSeconds: number | null;
}

export interface Claimed extends Prospect {
  /** In the order in which they were taken. */
  readonly rows: readonly ClaimedRow[];
  /** It stopped at a bound on bytes, so there may be more. */
  readonly isCutShort: boolean;
}

/**
 * One transaction on one listener's deliveries, whose parts are done in this order. It never waits for a row. Requests
 * that are `isExclusive` do not overlap with any other of that listener.
 */
export interface Request {
  readonly listener: string;
  readonly isExclusive: boolean;
  /** A crash of the database may undo it, so its commit need not wait for the disk. */
  readonly mayBeLost?: boolean;
  /** Nothing is done unless the stored guard has this version. It then gets the next version, and this value. */
  readonly guard?: Guard;
  /** Deletes each of these that still has that claim, is not locked, and is not `isSubmitted`. */
  readonly finished?: readonly Finished[];
  readonly changes?: readonly Change[];
  /**
   * If the first admitted delivery of a key, by `(position, id)`, is `blocked`, it is due from now at the earliest, and
   * becomes `waiting` or `delayed`. That is done for these keys, and for that of each admitted delivery deleted above.
   */
  readonly keys?: readonly KeyOfInstance[];
  /** The claims to delete, unless something of `finished` or `changes` was left undone. */
  readonly endedClaims?: readonly string[];
  readonly claim?: ClaimRequest;
}

export interface Answer {
  /** The guard had another version, so nothing was done, and the rest is empty. */
  readonly isOutdated: boolean;
  /** The ids of `finished` that were not deleted. */
  readonly unfinished: readonly string[];
  /** One for each change. */
  readonly verdicts: readonly Verdict[];
  readonly claimed?: Claimed;
  /** Only with a claim: whether the listener has an `incoming` delivery. */
  readonly hasIncoming?: boolean;
}
