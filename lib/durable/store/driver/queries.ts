import type { Counts } from '../../event-publications.js';
import type { ErrorGroup } from '../../stored-events.js';
import type { DeliveryBatch, DeliveryFilter, Page, RecordReader } from '../delivery-admin.js';
import type { ActivityCount } from '../delivery-admin.js';
import type { KeyOfInstance, Share } from './changes.js';
import type { DeliveryRow, Read, RowWithData } from './delivery-row.js';

export interface ListenerCounts extends Counts {
  readonly listener: string;
  /** How many are `isPostponed`. */
  readonly postponed: number;
}

export type Listed<Row> = Row & {
  /** For one that is `blocked`: the id of the first of its key. */
  readonly blockedBy: string | null;
};

export interface StalledKey extends KeyOfInstance {
  readonly listener: string;
}

/** What an operator asks. A filter's `states` mean what `shownState` says. Only `addActivity` writes. */
export interface Queries extends RecordReader {
  /** Those that have a delivery. */
  listeners(): Promise<string[]>;
  /** For the same listeners. */
  counts(): Promise<ListenerCounts[]>;
  count(filter: DeliveryFilter): Promise<number>;
  /** In the order of their ids. The copies of one `everyInstance` delivery share a page, even beyond its limit. */
  list(filter: DeliveryFilter, page: Page): Promise<Read<Listed<DeliveryRow>>>;
  listWithData(filter: DeliveryFilter, page: Page): Promise<Read<Listed<RowWithData>>>;
  /** All that pass the filter, newest first, in batches of a size that memory can hold. */
  find(filter: DeliveryFilter): AsyncIterable<DeliveryBatch> | Iterable<DeliveryBatch>;
  /** The 1,000 largest. */
  errorGroups(filter: DeliveryFilter): Promise<ErrorGroup[]>;
  /** The ids of the listeners with such a delivery that is `incoming` and has no `retries`. */
  withUnplaced(filter: DeliveryFilter): Promise<string[]>;
  /** Those of the keys of which the listener has a delivery in any state, as one snapshot shows. */
  keysInUse(listener: string, keys: readonly string[]): Promise<string[]>;
  /** By their deliveries in any state. Those with no group are left out. */
  largestGroups(listener: string, limit: number): Promise<Share[]>;
  /** Keys whose first delivery is `blocked`. It may look at only some keys in each call, and then goes on from there. */
  stalledKeys(): Promise<StalledKey[]>;
  /** A short text that changes whenever the set of the subscriptions' fingerprints does. */
  subscriptionsDigest(): Promise<string>;
  /** Adds to the records that are there. */
  addActivity(counts: readonly ActivityCount[]): Promise<void>;
}
