import type { Outcome } from '../../../orms/moments.js';
import type { Read, StoreTime } from './delivery-row.js';

/** Attempts that count towards a `rateLimit`. */
export interface Starts {
  /** In seconds, by the store's clock. */
  readonly at: number;
  readonly count: number;
  /** Set until that instance has said that they have begun. Until then `at` is the latest time at which they may. */
  readonly instance?: string | null;
}

/** The store's small tables. `fooBar` is the table `durable_foo_bar`, and a field `fooBar` the column `foo_bar`. */
export interface Records {
  instance: {
    id: string;
    host: string | null;
    startedAt: StoreTime;
    seenAt: StoreTime;
    gone: boolean;
    fingerprints: readonly string[];
    listeners: readonly string[];
    broadcasts: readonly string[];
    /** By listener: its limits, and what keeps it from working. */
    worked: Readonly<Record<string, object>> | null;
    /** The version of each class, by its stored name, which is escaped as a listener's id is. */
    classes: Readonly<Record<string, number>>;
  };
  subscription: {
    fingerprint: string;
    listener: string;
    everyInstance: boolean;
    /** The JSON of a `Subscription`. */
    definition: string;
    firstSeen: StoreTime | null;
  };
  pause: { listener: string };
  hold: { id: string; expiresAt: StoreTime; outcome: Outcome | null };
  question: { id: string; part: number; expiresAt: StoreTime; deliveries: string };
  idempotency: { listener: string; hash: string; expiresAt: StoreTime; delivery: string | null };
  handled: { id: string; listener: string | null; jobIsGone: boolean; checkAt: StoreTime };
  groupRate: { listener: string; groupKey: string; expiresAt: StoreTime; starts: readonly Starts[] };
  schedule: {
    listener: string;
    /** Empty, or as `storedKey` gives it. */
    key: string;
    /** The user's key, escaped as a listener's id is. */
    name: string | null;
    /** What `Schedules.set` gave. */
    setRule: string | null;
    /** The rule by which the latest tick was made. */
    rule: string;
    delivery: string | null;
    tickAt: StoreTime;
    isOpen: boolean;
    /** The delivery whose attempt began last. */
    begun: string | null;
    checkAt: StoreTime;
  };
  /** How a submitted delivery has ended. One that is `merged` has the end of the delivery that it `standsFor`. */
  result: {
    id: string;
    listener: string;
    expiresAt: StoreTime;
    state: 'delivered' | 'cancelled' | 'merged';
    standsFor: string | null;
    value: string | null;
  };
  progress: { id: string; listener: string; expiresAt: StoreTime; value: string };
  history: {
    listener: string;
    id: string;
    publishedAt: StoreTime;
    deliveredAt: StoreTime;
    expiresAt: StoreTime;
    attempts: number;
    key: string | null;
    eventName: string;
  };
  activity: { minute: StoreTime; listener: string; delivered: number; errors: number; totalMs: number };
}

export type Table = keyof Records;

export const PRIMARY_KEYS: { readonly [T in Table]: readonly (keyof Records[T] & string)[] } = {
  instance: ['id'],
  subscription: ['fingerprint'],
  pause: ['listener'],
  hold: ['id'],
  question: ['id', 'part'],
  idempotency: ['listener', 'hash'],
  handled: ['id'],
  groupRate: ['listener', 'groupKey'],
  schedule: ['listener', 'key'],
  result: ['id'],
  progress: ['id'],
  history: ['listener', 'id'],
  activity: ['minute', 'listener'],
};

/** Whether a field of a record or a delivery is a `StoreTime`. */
export function isTimeField(field: string): boolean {
  return /(At|Until|Since|Seen)$|^minute$/.test(field);
}

/** All its parts must be true. `below` and `above` leave out the value itself. */
export type Where<Row> = {
  readonly [Field in keyof Row]?:
    | Extract<Row[Field], string | number | boolean | null>
    | { readonly oneOf: readonly Row[Field][] }
    | { readonly below: Row[Field] }
    | { readonly above: Row[Field] };
};

/** The first rows, in the rising order of a field. */
export interface First<Row> {
  readonly orderBy: keyof Row & string;
  readonly limit: number;
}

/** A part of a `Change`. `put` inserts the record or replaces it. */
export type RecordChange = {
  [T in Table]:
    { readonly table: T; readonly put: Records[T] } | { readonly table: T; readonly delete: Records[T] };
}[Table];

/** Each call is atomic, and holds no lock once it has been sent. */
export interface RecordTables {
  read<T extends Table>(
    table: T,
    where: Where<Records[T]>,
    first?: First<Records[T]>,
  ): Promise<Read<Records[T]>>;
  /** Inserts or replaces. */
  put<T extends Table>(table: T, rows: readonly Records[T][]): Promise<void>;
  /** Inserts those that are not there yet, and resolves with their number. */
  add<T extends Table>(table: T, rows: readonly Records[T][]): Promise<number>;
  /** Resolves with the number of rows that matched. */
  update<T extends Table>(table: T, where: Where<Records[T]>, values: Partial<Records[T]>): Promise<number>;
  /** Deletes up to `limit` rows, and resolves with their number. With a limit it passes by those that are locked. */
  delete<T extends Table>(table: T, where: Where<Records[T]>, limit?: number): Promise<number>;
}
