import { createHash } from 'node:crypto';
import type { DeliveryBatch, DeliveryFilter, Page } from '../../durable/store/delivery-admin.js';
import type { Share } from '../../durable/store/driver/changes.js';
import type { DeliveryRow, Read, RowWithData, StoreTime } from '../../durable/store/driver/delivery-row.js';
import type { Listed, ListenerCounts, Queries, StalledKey } from '../../durable/store/driver/queries.js';
import { unescapeListenerId } from '../../durable/store/listener-id.js';
import { shownState } from '../../durable/store/rules/shown-state.js';
import type { ErrorGroup, EventState } from '../../durable/stored-events.js';
import { groupBy } from '../../support/group-by.js';
import { RecordQueries } from './record-queries.js';
import { chosenBy } from './row-filters.js';

const MOST_ERROR_GROUPS = 1000;
const BATCH_SIZE = 1000;

/** What an operator asks, in memory. */
export class MemoryQueries extends RecordQueries implements Queries {
  listeners(): Promise<string[]> {
    return Promise.resolve([...this.byListener().keys()]);
  }

  counts(): Promise<ListenerCounts[]> {
    const now = this.tables.now();
    return Promise.resolve(
      Array.from(this.byListener(), ([listener, rows]) => countsOf(listener, rows, now)),
    );
  }

  count(filter: DeliveryFilter): Promise<number> {
    return Promise.resolve(this.select(filter).length);
  }

  list(filter: DeliveryFilter, page: Page): Promise<Read<Listed<DeliveryRow>>> {
    return this.listWithData(filter, page);
  }

  listWithData(filter: DeliveryFilter, { limit, after = '' }: Page): Promise<Read<Listed<RowWithData>>> {
    const later = this.select(filter).filter(({ id }) => id > after);
    const rows = later
      .filter(({ id }, index) => index < limit || id === later[limit - 1]?.id)
      .map((row) => ({ ...row, blockedBy: row.state === 'blocked' ? this.firstOfKey(row).id : null }));
    return Promise.resolve({ now: this.tables.now(), rows });
  }

  *find(filter: DeliveryFilter): Iterable<DeliveryBatch> {
    const groups = groupBy(
      this.select(filter).reverse(),
      ({ listener, instance }) => `${listener} ${instance}`,
    );
    for (const rows of groups.values()) {
      const { listener, instance } = rows[0]!;
      for (let start = 0; start < rows.length; start += BATCH_SIZE) {
        const ids = rows.slice(start, start + BATCH_SIZE).map(({ id }) => id);
        yield { listenerId: unescapeListenerId(listener), instance: instance || undefined, ids };
      }
    }
  }

  errorGroups(filter: DeliveryFilter): Promise<ErrorGroup[]> {
    const failing = this.select(filter).filter(({ errorGroup }) => errorGroup !== null);
    const groups = Array.from(groupBy(failing, ({ errorGroup }) => errorGroup).values(), errorGroupOf);
    groups.sort((a, b) => b.count - a.count || (a.fingerprint < b.fingerprint ? -1 : 1));
    return Promise.resolve(groups.slice(0, MOST_ERROR_GROUPS));
  }

  withUnplaced(filter: DeliveryFilter): Promise<string[]> {
    const unplaced = this.select(filter).filter(
      ({ state, retries }) => state === 'incoming' && retries === null,
    );
    return Promise.resolve([...new Set(unplaced.map(({ listener }) => unescapeListenerId(listener)))]);
  }

  keysInUse(listener: string, keys: readonly string[]): Promise<string[]> {
    const used = new Set(this.tables.deliveries.rows(listener).map(({ key }) => key));
    return Promise.resolve(keys.filter((key) => used.has(key)));
  }

  largestGroups(listener: string, limit: number): Promise<Share[]> {
    const grouped = this.tables.deliveries.rows(listener).filter(({ groupKey }) => groupKey !== '');
    const shares = Array.from(
      groupBy(grouped, ({ groupKey }) => groupKey),
      ([groupKey, rows]) => ({ groupKey, count: rows.length }),
    );
    shares.sort((a, b) => b.count - a.count || (a.groupKey < b.groupKey ? -1 : 1));
    return Promise.resolve(shares.slice(0, limit));
  }

  /** A key stalls only when a row is locked, or is deleted by hand. */
  stalledKeys(): Promise<StalledKey[]> {
    return Promise.resolve([]);
  }

  subscriptionsDigest(): Promise<string> {
    const fingerprints = this.tables.records.select('subscription', {}).map(({ fingerprint }) => fingerprint);
    return Promise.resolve(createHash('sha256').update(fingerprints.sort().join()).digest('base64url'));
  }

  /** In the order of their ids. */
  private select(filter: DeliveryFilter): RowWithData[] {
    const rows = this.tables.deliveries.rows().filter(chosenBy(filter, this.tables.now()));
    return rows.sort((a, b) => Number(a.id > b.id) - Number(a.id < b.id));
  }

  private byListener(): Map<string, RowWithData[]> {
    return groupBy(this.tables.deliveries.rows(), ({ listener }) => listener);
  }

  private firstOfKey({ listener, key, instance }: DeliveryRow): DeliveryRow {
    return this.tables.deliveries.admitted.first([listener, key!, instance])!;
  }
}

function countsOf(listener: string, rows: readonly DeliveryRow[], now: StoreTime): ListenerCounts {
  const byState = groupBy(rows, (row) => shownState(row, now));
  const countOf = (state: EventState): number => byState.get(state)?.length ?? 0;
  const pending = rows.filter(({ claim, state }) => claim === null && state !== 'failed');
  const oldest = pending.reduce((time, row) => Math.min(time, waitsSince(row)), now);
  return {
    listener,
    pending: pending.length,
    active: countOf('active'),
    failed: countOf('failed'),
    oldestPendingSeconds: (now - oldest) / 1000,
    retrying: countOf('retrying'),
    delayed: countOf('delayed'),
    blocked: countOf('blocked'),
    postponed: rows.filter(({ isPostponed }) => isPostponed).length,
  };
}

/** A failure sets `dueAt` anew, and so does the end of the delivery before it in its key. */
function waitsSince({
  state,
  key,
  debounceUntil,
  isUnique,
  errorGroup,
  publishedAt,
  dueAt,
}: DeliveryRow): StoreTime {
  const isInOrder = state === 'waiting' && key !== null && debounceUntil === null && !isUnique;
  return isInOrder || errorGroup !== null ? publishedAt : dueAt;
}

function errorGroupOf(rows: readonly DeliveryRow[]): ErrorGroup {
  const { errorGroup, listener, errors } = rows[0]!;
  return {
    fingerprint: errorGroup!,
    listenerId: unescapeListenerId(listener),
    message: errors!.at(-1)!.message,
    count: rows.length,
    firstAt: new Date(rows.reduce((time, { failingSince }) => Math.min(time, failingSince!), Infinity)),
    lastAt: new Date(rows.reduce((time, { failedAt }) => Math.max(time, failedAt!), 0)),
  };
}
