import type { EventState } from '../../../stored-events.js';
import type { DeliveryFilter, HistoryFilter } from '../../delivery-admin.js';
import { escapeListenerId } from '../../listener-id.js';
import { IS_ACTIVE, IS_CLAIMABLE } from '../delivery-sql.js';
import { isOneOf, literal, NOW } from '../sql-text.js';

// The indexes reach `error_group` through `is_suspect`.
export const HAS_ERRED = 'd.is_suspect IN (false, true) AND d.error_group IS NOT NULL';
const HAS_TIME = `d.state IN ('delayed', 'incoming') AND d.due_at`;

/** What `shownState` says, as conditions that an index can serve. */
export const STATE_CONDITIONS: Readonly<Record<EventState, string>> = {
  active: IS_ACTIVE,
  failed: `d.state = 'failed'`,
  blocked: `d.state = 'blocked'`,
  retrying: `${HAS_ERRED} AND d.state NOT IN ('failed', 'blocked') AND d.claim IS NULL`,
  delayed: `${HAS_TIME} > ${NOW} AND d.error_group IS NULL`,
  waiting: `(${IS_CLAIMABLE} OR ${HAS_TIME} <= ${NOW}) AND d.error_group IS NULL`,
};

/** A condition on the delivery `d`. */
export function deliveryCondition(filter: DeliveryFilter): string {
  const { instance, states, error, olderThanSeconds, publishedBefore } = filter;
  const parts = namingParts(filter);
  if (instance !== undefined) parts.push(`d.instance = ${literal(instance)}`);
  if (states) parts.push(`(${states.map((state) => STATE_CONDITIONS[state]).join(' OR ') || 'false'})`);
  if (error !== undefined) parts.push(`${HAS_ERRED} AND d.error_group = ${literal(error)}`);
  if (olderThanSeconds !== undefined)
    parts.push(`d.published_at <= ${NOW} - ${literal(olderThanSeconds)} * 1e3`);
  if (publishedBefore) parts.push(`d.published_at <= ${publishedBefore.getTime()}`);
  return parts.join(' AND ');
}

/** A condition on the kept delivery `d`. */
export function historyCondition(filter: HistoryFilter): string {
  return [...namingParts(filter), `d.expires_at > ${NOW}`].join(' AND ');
}

function namingParts({ listenerId, ids, idEndsWith, eventName, nameContains, key }: HistoryFilter): string[] {
  const parts = ['true'];
  if (listenerId !== undefined) parts.push(`d.listener = ${literal(escapeListenerId(listenerId))}`);
  if (ids)
    parts.push(
      isOneOf(
        'd.id',
        ids.map((id) => id.toLowerCase()),
      ),
    );
  if (idEndsWith !== undefined) parts.push(`RIGHT(d.id, ${idEndsWith.length}) = ${literal(idEndsWith)}`);
  if (eventName !== undefined) parts.push(`d.event_name = ${literal(eventName)}`);
  if (nameContains)
    parts.push(`LOCATE(${inLowerCase(literal(nameContains))}, ${inLowerCase('d.event_name')}) > 0`);
  if (key !== undefined) parts.push(`d.key = ${literal(key)}`);
  return parts;
}

function inLowerCase(bytes: string): string {
  return `CAST(LOWER(CONVERT(${bytes} USING utf8mb4)) AS BINARY)`;
}
