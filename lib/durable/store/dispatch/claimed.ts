import type { ClaimedRow } from '../driver/changes.js';
import { isSparedByCrash } from '../rules/takeover.js';
import type { Claim, ClaimedDelivery } from './exchange.js';

export function claimedDeliveries(rows: readonly ClaimedRow[], made: Omit<Claim, 'open'>): ClaimedDelivery[] {
  const claim = { ...made, open: rows.length };
  return rows.map((row) => ({
    listenerId: claim.listenerId,
    id: row.id,
    claim,
    data: row.data,
    attempt: row.attempts,
    isLastAttempt: row.attempts > row.retries,
    timeoutSeconds: row.timeoutSeconds,
    hasKey: row.hasKey,
    isSubmitted: row.isSubmitted,
    isSuspect: row.isSuspect,
    isSparedByCrash: isSparedByCrash(row),
  }));
}
