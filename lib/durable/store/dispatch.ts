import type { DurableOptions } from '../../listeners/durable-options.js';
import type { DeliveryData, NewDelivery, Placement, RetrySettings } from './new-delivery.js';

/** What a listener may do on all instances together. */
export type Limits = Pick<DurableOptions, 'globalConcurrency' | 'rateLimit'>;

/** The deliveries of one listener that an instance took at once. One heartbeat keeps them all. */
export interface Claim {
  readonly listenerId: string;
  readonly id: string;
  /** By `performance.now()`, when the claim was asked for, or its last heartbeat that reached the store was sent. */
  keptAt: number;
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
  /** It may be what kills its process: it was in hand at two crashes in a row, or at one and has one attempt left. */
  readonly isSuspect: boolean;
}

export interface AttemptError {
  readonly message: string;
  readonly stack?: string;
  /** The fingerprint of its error group. */
  readonly group: string;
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

/** It ends the delivery, whichever attempt it comes from. One that another instance has in hand goes with that attempt. */
export interface Success {
  readonly delivery: ClaimedDelivery;
  readonly result: 'completed';
  readonly keepSeconds: number;
}

export type Outcome =
  | Success
  | Failure
  /** Goes back at no cost in attempts, and keeps its place in its key. */
  | { readonly delivery: ClaimedDelivery; readonly result: 'returned'; readonly delaySeconds: number };

/** What this instance could take of one listener. */
export interface Appetite {
  readonly listenerId: string;
  readonly everyInstance: boolean;
  readonly hasPriorities: boolean;
  readonly freeSlots: number;
  readonly limits: Limits;
}

/** Asks the store to admit a listener's incoming deliveries, and to hand out some that are due. */
export interface Demand extends Appetite {
  /** The claim ends with the delivery that brings its events to this size. */
  readonly freeBytes: number;
  /** For the deliveries that have no plan. */
  readonly settings: RetrySettings;
  /** Which of those need an entry in `placements`. One that lacks it holds back the ones behind it. */
  readonly needsPlacement: 'all' | 'idempotent' | 'none';
  /** By id. While this is missing, nothing is admitted. */
  readonly placements: Readonly<Record<string, Placement>> | undefined;
  readonly skippedIds: readonly string[];
  /** What this instance has been told of since its last demand: new deliveries, or that anything may have changed. */
  readonly news: 'none' | 'deliveries' | 'anything';
  /** Each attempt of its earlier claims has begun, so `rateLimit` may count them from now. */
  readonly hasBegunAll: boolean;
}

export interface ExchangeResult {
  readonly claimed: ClaimedDelivery[];
  /** The incoming deliveries that need a placement, in order. */
  readonly unplaced: Pick<ClaimedDelivery, 'listenerId' | 'id' | 'data'>[];
  /** The listeners for which another exchange would get further: at once, or when a delay ends in that many seconds. */
  readonly unfinished: { readonly listenerId: string; readonly seconds?: number }[];
  /** The listeners that are paused or at a limit: for that many seconds or, with none, until `due` names them. */
  readonly resting: { readonly listenerId: string; readonly seconds?: number }[];
  /** The outcomes that could not be recorded just now, as when a row is locked. */
  readonly unrecorded: Outcome[];
  /** The failures that have put their deliveries on the failed list. */
  readonly failedForGood: Failure[];
  /** The listeners whose part of the exchange failed. The others went on. */
  readonly troubles: { readonly listenerId: string; readonly error: Error }[];
}

export function emptyResult(): ExchangeResult {
  return {
    claimed: [],
    unplaced: [],
    unfinished: [],
    resting: [],
    unrecorded: [],
    failedForGood: [],
    troubles: [],
  };
}

/** The attempts of one listener that ended in one minute. */
export interface ActivityCount {
  readonly listenerId: string;
  readonly minute: Date;
  delivered: number;
  errors: number;
  totalMs: number;
}

/** The store, as a worker sees it. */
export interface Dispatch {
  /** Records outcomes and fills slots. After a rejection the outcomes may be given again. */
  exchange(
    outcomes: readonly Outcome[],
    demands: readonly Demand[],
    /** Whether one suspect may be handed out. More never are. */
    takesSuspect: boolean,
  ): Promise<ExchangeResult>;
  /** The heartbeat. `lost` are no longer this instance's. A claim that is locked just now is in neither list. */
  renew(claims: readonly Claim[]): Promise<{ kept: Claim[]; lost: Claim[] }>;
  /** The listeners for which an exchange has something to do. */
  due(appetites: readonly Appetite[]): Promise<string[]>;
  /**
   * Takes some deliveries whose claims have lapsed, so that their attempts can be failed. Those of other listeners
   * than these are first left to an instance that has them.
   */
  takeOver(listenerIds: readonly string[]): Promise<ClaimedDelivery[]>;
  addActivity(counts: readonly ActivityCount[]): Promise<void>;
}
