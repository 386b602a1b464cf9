import type { Share } from '../../driver/changes.js';
import type { Due, DueRequest, Findings, Polled } from '../../driver/driver.js';
import { atomically } from '../connection/mysql-database.js';
import {
  deliveriesBy,
  firstInIndex,
  hasAny,
  hasIncoming,
  IS_CLAIMABLE,
  isPaused,
  nextDueAt,
} from '../delivery-sql.js';
import type { MysqlStore } from '../mysql-store.js';
import { givenRows, literal, NOW, unionOf } from '../sql-text.js';
import { claimable, endDelays, type FoundProspect, prospectColumns } from './claim-sql.js';
import { lockListener } from './listener-lock.js';

/** See `Deliveries.poll`. Each look reads one entry of an index. */
export function poll(
  { database, tables }: MysqlStore,
  listeners: readonly Polled[],
  soonSeconds: number,
): Promise<Findings[]> {
  const given = listeners.map(({ listener, instance }) => [listener, instance]);
  // NULL if nothing may be claimed, and empty if none of that has a group.
  const lastGroup = (instance: string): string => {
    const prefix = { listener: 'j.listener', state: "'waiting'", is_claimed: 'false', instance };
    return `(${firstInIndex(tables, 'by_turn', prefix, ['group_key'], { direction: 'DESC' })})`;
  };
  const [forAny, forInstance] = [lastGroup("X''"), lastGroup('j.instance')];
  const isDueSuspect = `d.listener = j.listener AND d.is_suspect = true AND d.instance IN (X'', j.instance)
    AND (${IS_CLAIMABLE} OR d.state = 'delayed' AND d.due_at <= ${NOW})`;
  return database.read(
    `SELECT j.listener, ${hasIncoming(tables, 'j.listener')} AS has_incoming,
       NOT (${isPaused(tables, 'j.listener')}) AND (COALESCE(${forAny}, ${forInstance}) IS NOT NULL
         OR ${nextDueAt(tables, 'j.listener')} <= ${NOW} + ${soonSeconds * 1000}) AS has_due,
       ${hasAny(tables, 'by_trouble', isDueSuspect)} AS has_suspect,
       ${forAny} > X'' OR ${forInstance} > X'' AS has_groups
     FROM ${givenRows(['listener', 'instance'], given)} HAVING has_incoming OR has_due OR has_suspect OR has_groups`,
  );
}

/** See `Deliveries.readDue`. */
export async function readDue(store: MysqlStore, request: DueRequest): Promise<Due> {
  const { database, tables } = store;
  const { listener, groups } = request;
  const prospect = await database.readOne<FoundProspect>(
    ...atomically(['SET @go = true', lockListener(tables, listener, false), ...endDelays(tables, listener)]),
    `SELECT ${prospectColumns(tables, listener)}`,
  );
  if (prospect.isPaused) return { ...prospect, shares: [] };
  if (!groups) return { ...prospect, shares: await countShares(store, request, ['']) };
  const shares: Share[] = [];
  // All the deliveries of a group may be ones that this request cannot take.
  for (let { from } = groups; shares.length < groups.limit;) {
    const wanted = groups.limit - shares.length;
    const keys = await readGroups(store, request, from, wanted);
    if (keys.length > 0) shares.push(...(await countShares(store, request, keys)));
    if (keys.length < wanted) break;
    from = `${keys.at(-1)}\0`;
  }
  return { ...prospect, shares };
}

// Grouped by a whole prefix of the index, so that the server leaps from each group to the next.
async function readGroups(
  { database, tables }: MysqlStore,
  { listener, instance }: DueRequest,
  from: string,
  limit: number,
): Promise<string[]> {
  const prefix = 'listener, state, is_claimed, instance, group_key';
  const branches = (instance === undefined ? [''] : ['', instance]).map(
    (owner) => `SELECT group_key FROM ${deliveriesBy(tables, 'by_turn')}
      WHERE d.listener = ${literal(listener)} AND ${IS_CLAIMABLE} AND d.instance = ${literal(owner)} AND d.group_key >= ${literal(from)}
      GROUP BY ${prefix} ORDER BY ${prefix} LIMIT ${limit}`,
  );
  const rows = await database.read<{ groupKey: string }>(
    `SELECT DISTINCT group_key FROM (${unionOf(branches)}) found ORDER BY group_key LIMIT ${limit}`,
  );
  return rows.map(({ groupKey }) => groupKey);
}

async function countShares(
  { database, tables }: MysqlStore,
  request: DueRequest,
  groupKeys: readonly string[],
): Promise<Share[]> {
  const { listener, most } = request;
  const wanted = groupKeys.map((groupKey) => ({ groupKey, count: most }));
  const counts = await database.read<{ share: number; count: number }>(
    'SET @may_claim = true',
    `SELECT share, COUNT(*) AS count FROM (${claimable(tables, listener, request, wanted)}) found GROUP BY share ORDER BY share`,
  );
  return counts.map(({ share, count }) => ({
    groupKey: groupKeys[share - 1]!,
    count: Math.min(count, most),
  }));
}
