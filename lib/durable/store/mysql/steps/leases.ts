import type { Adopted, ClaimOfListener } from '../../driver/driver.js';
import { risingId } from '../../rising-id.js';
import { atomically } from '../connection/mysql-database.js';
import { deliveriesBy, IS_ACTIVE, joinDelivery, ROW_KEY } from '../delivery-sql.js';
import { joinByKey } from '../mysql-records.js';
import type { MysqlStore } from '../mysql-store.js';
import { givenRows, isOneOf, keepRows, keptRows, literal, NOW, SKIP_LOCKED } from '../sql-text.js';
import { claimedRows, insertClaim, readClaimedSql } from './claim-sql.js';
import { lockListener } from './listener-lock.js';

const ADOPTED_AT_ONCE = 100;

/** See `Deliveries.renew`. */
export async function renew(
  { database, tables }: MysqlStore,
  claims: readonly ClaimOfListener[],
  leaseSeconds: number,
): Promise<('kept' | 'locked' | 'lost')[]> {
  const ids = claims.map(({ id }) => id);
  const given = givenRows(
    ['id'],
    ids.map((id) => [id]),
  );
  const join = joinByKey(tables.claim, ['id']);
  const [[renewed], alive] = await database.send<[[{ ids: string | null }], { id: string }[]]>([
    ...atomically([
      keepRows('@renewed', ['id'], `SELECT d.id FROM ${given} ${join} WHERE NOT d.is_lost ${SKIP_LOCKED}`),
      `UPDATE ${keptRows('@renewed', ['id'])} ${join} SET d.expires_at = ${NOW} + ${leaseSeconds * 1000}`,
    ]),
    'SELECT @renewed AS ids',
    `SELECT id FROM ${tables.claim} WHERE ${isOneOf('id', ids)} AND NOT is_lost`,
  ]);
  const kept = new Set((JSON.parse(renewed.ids ?? '[]') as string[][]).flat());
  const present = new Set(alive.map(({ id }) => id));
  return ids.map((id) => {
    if (kept.has(id)) return 'kept';
    return present.has(id) ? 'locked' : 'lost';
  });
}

/** See `Deliveries.adopt`. */
export async function adopt(
  store: MysqlStore,
  listeners: readonly string[],
  leaseSeconds: number,
  othersAfterSeconds: number,
): Promise<Adopted[]> {
  const expired = await store.database.read<ClaimOfListener>(
    `SELECT listener, id FROM ${store.tables.claim}
     WHERE expires_at < ${NOW} - IF(${isOneOf('listener', listeners)}, 0, ${othersAfterSeconds * 1000})
     ORDER BY is_lost, expires_at LIMIT ${ADOPTED_AT_ONCE}`,
  );
  const adopted: Adopted[] = [];
  for (const claim of expired) {
    try {
      adopted.push(await adoptOne(store, claim, leaseSeconds));
    } catch (error) {
      // Those that are ours by now must reach the worker. The next call meets the same error first.
      if (adopted.length === 0) throw error;
      break;
    }
  }
  return adopted.filter(({ rows }) => rows.length > 0);
}

async function adoptOne(
  { database, tables }: MysqlStore,
  { listener, id: oldId }: ClaimOfListener,
  leaseSeconds: number,
): Promise<Adopted> {
  const [id, old] = [risingId(), literal(oldId)];
  const ofClaim = `SELECT d.id, d.instance FROM ${deliveriesBy(tables, 'by_turn')}
    WHERE @go AND d.listener = ${literal(listener)} AND ${IS_ACTIVE} AND d.claim = ${old}`;
  const rows = `${keptRows('@taken', ROW_KEY)} ${joinDelivery(tables, listener)}`;
  const statements = [
    lockListener(tables, listener, true),
    `SELECT COUNT(*) INTO @go FROM ${tables.claim} d WHERE id = ${old} AND expires_at < ${NOW} ${SKIP_LOCKED}`,
    `UPDATE ${tables.claim} SET is_lost = true WHERE @go AND id = ${old}`,
    keepRows('@taken', ROW_KEY, ofClaim),
    `SELECT @go AND COUNT(*) = COUNT(d.id) INTO @go
     FROM ${keptRows('@taken', ROW_KEY)} ${joinDelivery(tables, listener, 'LEFT JOIN')} ${SKIP_LOCKED}`,
    `UPDATE ${rows} SET d.claim = ${literal(id)}, d.revision = d.revision + 1 WHERE @go`,
    `DELETE FROM ${tables.claim} WHERE @go AND id = ${old}`,
    `${insertClaim(tables, listener, id, leaseSeconds)} WHERE @go AND @taken IS NOT NULL`,
  ];
  const found = await database.read<object>(...atomically(statements), readClaimedSql(tables, listener, id));
  return { claim: { listener, id }, rows: claimedRows(found) };
}
