// What a worker and the store tell each other about one listener.

import type { Limits } from '../presence.js';
import type { Choice } from '../driver/changes.js';
import type { DeliveryData, NewDelivery, Placement, RetrySettings } from '../new-delivery.js';

/** The deliveries of one listener that an instance took at once. One heartbeat keeps them all. */
export interface Claim {
  readonly listenerId: string;
  readonly id: string;
  /** By `performance.now()`, when the claim was asked for, or its last heartbeat that reached the store was sent. */
  keptAt: number;
  /** How many of its deliveries have no recorded outcome. */
  open: number;
}

/** A delivery that this instance has in hand. */
export interface ClaimedDelivery {
  readonly listenerId: string;
  readonly id: string;
  readonly claim: Claim;
  readonly data: DeliveryData;
  readonly attempt: number;
  readonly isLastAttempt: boolean;
  readonly timeoutSeconds: number;
  readonly hasKey: boolean;
  readonly isSubmitted: boolean;
  // See rules/takeover.ts.
  readonly isSuspect: boolean;
  readonly isSparedByCrash: boolean;
}

export interface AttemptError {
  readonly message: string;
  readonly stack?: string;
  /** The fingerprint of its error group. */
  readonly group: string;
}

/** It ends the delivery, whichever attempt it comes from. One that another instance has in hand goes with that attempt. */
export interface Success {
  readonly delivery: ClaimedDelivery;
  readonly result: 'completed';
  readonly keepSeconds: number;
  /** What the listener returned, as it is stored. Missing if its filters have refused the event. */
  readonly writeResult?: () => string | null;
}

export interface Failure {
  readonly delivery: ClaimedDelivery;
  readonly result: 'failed';
  readonly error: AttemptError;
  readonly mayRetry: boolean;
  /** The attempt ended with its process. */
  readonly isCrash?: boolean;
  /** For a delivery that enters the failed list: what is stored in that commit, and what is called after it. */
  readonly notice?: { readonly deliveries: readonly NewDelivery[]; readonly onRecorded: () => void };
}

/** The delivery goes back at no cost in attempts, and keeps its place in its key. */
export interface Return {
  readonly delivery: ClaimedDelivery;
  readonly result: 'returned';
  readonly delaySeconds: number;
  readonly isCrash?: boolean;
}

export type Outcome = Success | Failure | Return;

/** What the store needs to know of a listener's options. */
export interface ListenerTraits {
  readonly everyInstance: boolean;
  readonly hasPriorities: boolean;
  /** All its deliveries begin as incoming. */
  readonly needsAdmission: boolean;
  /** A new delivery may replace one that is there, or be dropped for it. */
  readonly merges: boolean;
  /** For the deliveries that have none. */
  readonly settings: RetrySettings;
  /** Which of those need a placement. One that lacks it holds back the ones behind it. */
  readonly needsPlacement: 'all' | 'idempotent' | 'none';
  readonly limits: Limits;
  readonly groupLimits: Limits;
  readonly queue: { readonly name: string; readonly limits: Limits } | undefined;
}

/** Asks the store to admit a listener's incoming deliveries, and to hand out some that are due. */
export interface Demand extends Pick<Choice, 'skippedIds' | 'suspects' | 'news'> {
  readonly listener: ListenerTraits;
  readonly hasGroups: boolean;
  readonly freeSlots: number;
  /** How many more it would take, to begin as slots are freed. */
  readonly ahead: number;
  /** The claim ends with the delivery that brings its events to this size. */
  readonly freeBytes: number;
  /** The worker has reason to think that there are incoming deliveries. */
  readonly expectsIncoming: boolean;
  /** By id. While this is missing, nothing is admitted. */
  readonly placements: Readonly<Record<string, Placement>> | undefined;
  /** Each attempt of its earlier claims has begun, so `rateLimit` may count them from now. */
  readonly hasBegunAll: boolean;
}

export interface Unplaced {
  readonly id: string;
  readonly data: DeliveryData;
}

/** What a demand for deliveries has got. */
export interface Supply {
  readonly claimed: readonly ClaimedDelivery[];
  /** It got all that it asked for, so there are likely more. */
  readonly isFull?: boolean;
  /** Another exchange would get further in that many seconds, or at once. */
  readonly againInSeconds?: number;
  /** The listener is paused or at a limit: for that many seconds or, with none, until a poll finds work for it. */
  readonly rest?: { readonly seconds?: number; readonly isForQueue?: boolean };
}

export interface Recorded {
  /** The outcomes whose rows are locked. */
  readonly unrecorded: readonly Outcome[];
  /** The failures that have put their deliveries on the failed list. */
  readonly failedForGood: readonly Failure[];
  /** Somebody may be waiting for one of these deliveries. */
  readonly hasEndedSubmitted: boolean;
}

export interface ExchangeResult extends Supply, Recorded {
  /** The incoming deliveries that need a placement, in order. */
  readonly unplaced: readonly Unplaced[];
}
