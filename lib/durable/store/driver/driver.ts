import type { FollowedTransaction } from '../../../transactions/transaction-port.js';
import type {
  Answer,
  Choice,
  ClaimedRow,
  Guard,
  KeyOfInstance,
  Prospect,
  Request,
  Share,
} from './changes.js';
import type { DeliveryRow, NewRows, Read, RowWithData, StoreTime } from './delivery-row.js';
import type { Queries } from './queries.js';
import type { RecordTables } from './records.js';

/**
 * A database, as the store's rules see it. It moves rows and decides nothing. No call holds a lock while it waits for
 * this process, which may freeze. A read sees all that was committed before it was asked for.
 */
export interface Driver {
  /** False if it serves one process at a time. */
  readonly isShared: boolean;
  readonly inserts: Inserts;
  readonly deliveries: Deliveries;
  readonly records: RecordTables;
  readonly queries: Queries;
  /** Missing if instances find each other's commits only by polling. */
  readonly channel?: Channel;
  now(): Promise<StoreTime>;
  /** Deletes the shared bodies that no delivery has, and does what else this database needs about once a minute. */
  sweep(): Promise<void>;
  /** Deletes the rows of every table but that of the format's version. */
  empty(): Promise<void>;
  /** For a store that one process has at a time: tells the next that it is worth the wait. */
  announceClosing?(): void;
  close(): Promise<void>;
}

/** Only this listener's call has failed, and nothing of it was done. */
export class StepError extends Error {}

/** It has waited for a lock for as long as it may. The message says how to find the holder. */
export class LockError extends StepError {}

/** The database objects to what the rows hold, so others may be stored without them. */
export class RefusedDataError extends Error {}

export interface Inserts {
  /** All or none, in their order, on a connection of the store's. It is on disk when this resolves. */
  insert(rows: NewRows, timeoutMs?: number): Promise<void>;
  /** Nothing if the handle is on another database. `followed` is missing for a transaction that we do not follow. */
  join(handle: unknown, followed: FollowedTransaction | undefined): Promise<JoinedTransaction | undefined>;
}

/** A caller's transaction. No statement of ours in it waits for a lock of a worker's, or takes one that a worker needs. */
export interface JoinedTransaction {
  /** Missing if the driver cannot write through it. `isLast` says that nothing but the commit follows. */
  readonly insert?: (rows: NewRows, isLast: boolean) => Promise<void>;
  /** Adds a `handled` record, to be checked in an hour. False if a committed transaction has added it before. */
  markHandled(deliveryId: string, listener: string | null): Promise<boolean>;
}

export interface ClaimOfListener {
  readonly listener: string;
  readonly id: string;
}

export interface ActiveRow extends Pick<DeliveryRow, 'listener' | 'id' | 'groupKey' | 'ending'> {
  readonly claim: string;
}

export interface KeyState {
  /** No admitted delivery of the key has a higher position. The next must get a higher one. */
  readonly lastPosition: number;
  /** Its first admitted deliveries, by `(position, id)`. */
  readonly rows: readonly DeliveryRow[];
}

export interface DueRequest extends Choice {
  readonly listener: string;
  /** No more of one group are counted. */
  readonly most: number;
  /** The first so many groups from `from` on, in byte order. Without it, only the group ''. */
  readonly groups?: { readonly from: string; readonly limit: number };
}

export interface Due extends Prospect {
  /** For the groups that have any. */
  readonly shares: readonly Share[];
  readonly hasIncoming: boolean;
}

export interface Polled {
  readonly listener: string;
  /** Set for an `everyInstance` listener. */
  readonly instance?: string;
}

/** What a poll has found of one listener. A driver for which a look costs too much may say that there is work. */
export interface Findings {
  readonly listener: string;
  readonly hasIncoming: boolean;
  /** It is not paused, and has a delivery that may be claimed now, or a delayed one that is due soon. */
  readonly hasDue: boolean;
  /** A suspect is `waiting` with no claim, or `delayed` and due. */
  readonly hasSuspect: boolean;
  /** A `waiting` or due `delayed` delivery has a group. It is enough to tell of the first kind. */
  readonly hasGroups: boolean;
}

export interface Adopted {
  readonly claim: ClaimOfListener;
  readonly rows: readonly ClaimedRow[];
}

/** The steps of a worker. A driver may send calls that are made together in one message. */
export interface Deliveries {
  apply(request: Request): Promise<Answer>;
  readGuard<Value>(name: string): Promise<Guard<Value> & { readonly now: StoreTime }>;
  /** Deletes it, so that its version is 0 again. */
  dropGuard(name: string): Promise<void>;
  /** With all their copies, in any order. */
  readRows(listener: string, ids: readonly string[]): Promise<Read<DeliveryRow>>;
  /** The same, in the order of `ids`. It ends with the row that brings the events to `bytes`, or sooner but not before the first. */
  readWithData(listener: string, ids: readonly string[], bytes: number): Promise<Read<RowWithData>>;
  /** The first `incoming` deliveries by position, held ones too, but none that has one of `exceptKeys`. */
  readIncoming(listener: string, limit: number, exceptKeys: readonly string[]): Promise<Read<DeliveryRow>>;
  /** The first deliveries of a hold by position, of any listener. */
  readHeld(hold: string, limit: number): Promise<Read<DeliveryRow>>;
  /** One for each key, with up to `rowsEach` rows. */
  readKeys(listener: string, keys: readonly KeyOfInstance[], rowsEach: number): Promise<KeyState[]>;
  /** The deliveries that these claims still have. */
  readActive(claims: readonly ClaimOfListener[]): Promise<ActiveRow[]>;
  /** Ends delays as a claim does, and counts what one could take. */
  readDue(request: DueRequest): Promise<Due>;
  /** Only the listeners of which it finds something. */
  poll(listeners: readonly Polled[], soonSeconds: number): Promise<Findings[]>;
  /** Gives each claim a new lease, unless it is locked just now, or has gone or been adopted and so is lost. */
  renew(claims: readonly ClaimOfListener[], leaseSeconds: number): Promise<('kept' | 'locked' | 'lost')[]>;
  /**
   * Moves the deliveries of some claims whose leases have run out to new claims, and changes nothing else in them. Those of
   * other listeners than these must have run out `othersAfterSeconds` ago. A claim with a locked row stays, and is lost.
   * If the store is not shared, the claims of earlier processes have run out, and those of this one never do.
   */
  adopt(listeners: readonly string[], leaseSeconds: number, othersAfterSeconds: number): Promise<Adopted[]>;
}

/** Tells other instances to look now. A message may be lost. With no ids, anything may have changed. */
export interface Channel {
  send(listenerIds: Iterable<string> | undefined): void;
  /** Until the driver is closed. */
  listen(onWake: (listenerIds: readonly string[] | undefined) => void): void;
}
