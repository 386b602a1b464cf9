import type {
  Choice,
  Claimed,
  ClaimedRow,
  ClaimRequest,
  Prospect,
  Share,
} from '../../durable/store/driver/changes.js';
import type { RowWithData } from '../../durable/store/driver/delivery-row.js';
import type { Due, DueRequest } from '../../durable/store/driver/driver.js';
import type { MemoryTables } from './memory-tables.js';
import { take } from './sorted-index.js';

/** See `ClaimRequest`. */
export function claim(tables: MemoryTables, listener: string, request: ClaimRequest): Claimed {
  const prospect = endDelays(tables, listener);
  const { id, shares, isAhead, freeBytes, settings } = request;
  const isChosen = chooser(request);
  const chosen = prospect.isPaused
    ? []
    : shares.flatMap(({ groupKey, count }) =>
        take(claimable(tables, listener, groupKey, request), count, isChosen),
      );
  const fitting = upToBytes(chosen, freeBytes);
  const rows = fitting.map((row) =>
    tables.deliveries.update(row, {
      claim: id,
      attempts: row.attempts + 1,
      errorGroup: null,
      isAhead,
      retries: row.retries ?? settings.retries,
      retryDelaySeconds: row.retryDelaySeconds ?? settings.retryDelaySeconds,
      timeoutSeconds: row.timeoutSeconds ?? settings.timeoutSeconds,
    }),
  );
  if (rows.length > 0) tables.claims.add(id);
  return { ...prospect, rows: rows.map(asClaimed), isCutShort: fitting.length < chosen.length };
}

/** See `Deliveries.readDue`. */
export function readDue(tables: MemoryTables, request: DueRequest): Due {
  const { listener, most, groups } = request;
  const prospect = endDelays(tables, listener);
  const isChosen = chooser(request);
  const shares: Share[] = [];
  for (const groupKey of groups ? groupsFrom(tables, listener, groups.from) : ['']) {
    if (prospect.isPaused || shares.length === groups?.limit) break;
    const count = take(claimable(tables, listener, groupKey, request), most, isChosen).length;
    if (count > 0) shares.push({ groupKey, count });
  }
  return { ...prospect, shares, hasIncoming: tables.deliveries.incoming.first([listener]) !== undefined };
}

/** Up to the row that brings the events to this size. */
export function upToBytes(rows: readonly RowWithData[], bytes: number): RowWithData[] {
  const taken: RowWithData[] = [];
  let size = 0;
  for (const row of rows) {
    taken.push(row);
    size += row.data.body.length;
    if (size >= bytes) break;
  }
  return taken;
}

function endDelays(tables: MemoryTables, listener: string): Prospect {
  const { deliveries } = tables;
  const now = tables.now();
  let next = deliveries.delayed.first([listener]);
  while (next && next.dueAt <= now) {
    deliveries.update(next, { state: 'waiting' });
    next = deliveries.delayed.first([listener]);
  }
  return { isPaused: tables.isPaused(listener), nextDueSeconds: next ? (next.dueAt - now) / 1000 : null };
}

function* claimable(
  { deliveries }: MemoryTables,
  listener: string,
  groupKey: string,
  { instance }: Choice,
): Generator<RowWithData> {
  yield* deliveries.claimable.within([listener, groupKey, '']);
  if (instance) yield* deliveries.claimable.within([listener, groupKey, instance]);
}

function* groupsFrom({ deliveries }: MemoryTables, listener: string, from: string): Generator<string> {
  let row = deliveries.claimable.first([listener], [from]);
  while (row) {
    yield row.groupKey;
    row = deliveries.claimable.first([listener], [`${row.groupKey}\0`]);
  }
}

/** A test that lets only so many suspects pass. */
function chooser({ skippedIds, suspects }: Choice): (row: RowWithData) => boolean {
  let suspectsLeft: number = suspects;
  return ({ id, isSuspect }) => {
    if (skippedIds.includes(id) || (isSuspect && suspectsLeft === 0)) return false;
    if (isSuspect) suspectsLeft--;
    return true;
  };
}

function asClaimed(row: RowWithData): ClaimedRow {
  return { ...row, retries: row.retries!, timeoutSeconds: row.timeoutSeconds!, hasKey: row.key !== null };
}
