import type { Choice, ClaimedRow, ClaimRequest, Prospect, Share } from '../../driver/changes.js';
import {
  dataColumns,
  deliveriesBy,
  hasIncoming,
  IS_CLAIMABLE,
  isPaused,
  joinDelivery,
  nextDueAt,
  ROW_KEY,
  type WithBody,
  withWholeData,
} from '../delivery-sql.js';
import { isOneOf, keepRows, keptRows, literal, NOW, SKIP_LOCKED, unionOf } from '../sql-text.js';
import type { Tables } from '../tables.js';

const DELAYS_ENDED_AT_ONCE = 1000;
const TURN = 'priority, due_at, position';

export interface FoundProspect extends Prospect {
  readonly hasIncoming: boolean;
}

/** See `ClaimRequest`. They leave what they have taken in `@taken`. */
export function claimStatements(tables: Tables, listener: string, request: ClaimRequest): string[] {
  const { id, leaseSeconds, shares, isAhead, freeBytes, settings } = request;
  const statements = [...endDelays(tables, listener), 'SET @taken = NULL, @is_cut_short = false'];
  if (shares.length === 0) return statements;
  const ranked = `SELECT found.*, ROW_NUMBER() OVER (PARTITION BY share ORDER BY instance, ${TURN}) AS turn
    FROM (${claimable(tables, listener, request, shares, SKIP_LOCKED)}) found`;
  const weighed = `SELECT id, instance, share, turn, SUM(body_length) OVER (ORDER BY share, turn ROWS UNBOUNDED PRECEDING) - body_length AS bytes_before
    FROM (${ranked}) ranked WHERE turn <= ELT(share, ${shares.map(({ count }) => count).join()}) + 0`;
  const candidates = keptRows('@taken', [...ROW_KEY, 'bytesBefore']);
  const fits = `(j.place = 1 OR j.bytes_before < ${Math.min(freeBytes, Number.MAX_SAFE_INTEGER)})`;
  return [
    ...statements,
    `SELECT @go AND NOT (${isPaused(tables, literal(listener))}) INTO @may_claim`,
    keepRows('@taken', [...ROW_KEY, 'bytesBefore'], weighed, 'ORDER BY share, turn'),
    `UPDATE ${candidates} ${joinDelivery(tables, listener)}
     SET d.claim = ${literal(id)}, d.attempts = d.attempts + 1, d.error_group = NULL, d.is_ahead = ${isAhead},
       d.retries = COALESCE(d.retries, ${settings.retries}), d.timeout_seconds = COALESCE(d.timeout_seconds, ${settings.timeoutSeconds}),
       d.retry_delay_seconds = COALESCE(d.retry_delay_seconds, ${settings.retryDelaySeconds}), d.revision = d.revision + 1
     WHERE ${fits}`,
    'SET @is_cut_short = ROW_COUNT() < JSON_LENGTH(CONVERT(@taken USING utf8mb4))',
    `${insertClaim(tables, listener, id, leaseSeconds)} WHERE @taken IS NOT NULL`,
  ];
}

/** Makes the `delayed` deliveries that are due `waiting`, if `@go`. */
export function endDelays(tables: Tables, listener: string): string[] {
  const due = `SELECT d.id, d.instance FROM ${deliveriesBy(tables, 'by_time')}
    WHERE @go AND d.listener = ${literal(listener)} AND d.state = 'delayed' AND d.due_at <= ${NOW}
    ORDER BY d.due_at LIMIT ${DELAYS_ENDED_AT_ONCE} ${SKIP_LOCKED}`;
  return [
    keepRows('@due', ROW_KEY, due),
    `UPDATE ${keptRows('@due', ROW_KEY)} ${joinDelivery(tables, listener)} SET d.state = 'waiting', d.revision = d.revision + 1`,
  ];
}

/**
 * A query for the first deliveries of each share, with its number from 1, if `@may_claim`. Each branch reads one stretch of
 * an index in its order, so a share may get more than its count.
 */
export function claimable(
  tables: Tables,
  listener: string,
  { instance, skippedIds, suspects }: Choice,
  shares: readonly Share[],
  locking = '',
): string {
  const instances = instance === undefined ? [''] : ['', instance];
  const branch = (share: string, index: string, condition: string, limit: number): string =>
    `SELECT ${share} AS share, id, instance, ${TURN}, body_length FROM ${deliveriesBy(tables, index)}
     WHERE @may_claim AND d.listener = ${literal(listener)} AND ${IS_CLAIMABLE} AND NOT (${isOneOf('d.id', skippedIds)})
       AND ${condition} ORDER BY ${TURN} LIMIT ${limit} ${locking}`;
  const branches = shares.flatMap(({ groupKey, count }, index) =>
    instances.map((owner) => {
      const condition = `d.instance = ${literal(owner)} AND d.group_key = ${literal(groupKey)} AND NOT d.is_suspect`;
      return branch(String(index + 1), 'by_turn', condition, count);
    }),
  );
  if (suspects === 0) return unionOf(branches);
  const share = `FIELD(d.group_key, ${shares.map(({ groupKey }) => literal(groupKey)).join()})`;
  const isWanted = `d.is_suspect = true AND ${isOneOf('d.instance', instances)} AND ${share} > 0`;
  return unionOf([...branches, branch(share, 'by_trouble', isWanted, 1)]);
}

/** The start of an INSERT, to which a WHERE clause may be added. */
export function insertClaim({ claim }: Tables, listener: string, id: string, leaseSeconds: number): string {
  return `INSERT INTO ${claim} (id, listener, expires_at)
    SELECT ${literal(id)}, ${literal(listener)}, ${NOW} + ${leaseSeconds * 1000} FROM DUAL`;
}

/** The columns of a `FoundProspect`. */
export function prospectColumns(tables: Tables, listener: string): string {
  const name = literal(listener);
  return `${isPaused(tables, name)} AS is_paused, ${hasIncoming(tables, name)} AS has_incoming,
    (${nextDueAt(tables, name)} - ${NOW}) / 1e3 AS next_due_seconds`;
}

/** A query for those deliveries of `@taken` that have the claim. */
export function readClaimedSql(tables: Tables, listener: string, claim: string): string {
  return `SELECT j.place, d.id, d.attempts, d.crashes_in_a_row, d.is_suspect, d.is_submitted, d.is_ahead, d.retries,
      d.timeout_seconds, d.key IS NOT NULL AS has_key, ${dataColumns(tables)}
    FROM ${keptRows('@taken', ROW_KEY)} ${joinDelivery(tables, listener)} WHERE d.claim = ${literal(claim)}`;
}

// They are sorted here, since the server would sort them with their events.
export function claimedRows(rows: readonly object[]): ClaimedRow[] {
  const found = rows as (ClaimedRow & WithBody & { readonly place: number })[];
  return found.toSorted((a, b) => a.place - b.place).map(withWholeData);
}
