import type { Failure, Outcome, Return, Success } from '../dispatch/exchange.js';
import type { Change } from '../driver/changes.js';
import type { DeliveryRow, RowValues, StoreTime } from '../driver/delivery-row.js';
import type { RecordChange } from '../driver/records.js';
import { forJsonb } from '../jsonb-text.js';
import { backOffSeconds } from './back-off.js';
import { withError } from './error-history.js';
import { newRowsOf } from './new-rows.js';
import { recordsOfEnd } from './results.js';
import { changeOf } from './row-change.js';
import { stateAt } from './shown-state.js';
import { isSuspect } from './takeover.js';

/** What the end of an attempt does to its row. Nothing if the row has been taken over, and the attempt is no success. */
export function changeAfter(
  outcome: Outcome,
  row: DeliveryRow,
  now: StoreTime,
  skipsWaits: boolean,
): Change | undefined {
  if (outcome.result === 'completed') return succeed(outcome, row, now);
  if (row.claim !== outcome.delivery.claim.id) return undefined;
  return outcome.result === 'failed' ? fail(outcome, row, now, skipsWaits) : givenBack(row, outcome, now);
}

/** For an outcome that is given again, because the answer to the first time was lost. */
export function hasFailedWith({ state, errors }: DeliveryRow, { delivery, error }: Failure): boolean {
  const latest = errors?.at(-1);
  return state === 'failed' && latest?.attempt === delivery.attempt && latest.group === error.group;
}

/** With no delay, a delivery is as it was before its claim. */
export function givenBack(
  row: DeliveryRow,
  { delaySeconds, isCrash }: Pick<Return, 'delaySeconds' | 'isCrash'>,
  now: StoreTime,
): Change {
  if (row.ending !== null) return ended(row, now);
  const isPostponed = delaySeconds > 0;
  const values: RowValues = {
    ...unclaimed(row, row.attempts - 1, row.crashesInARow + (isCrash ? 1 : 0)),
    errorGroup: row.errors?.at(-1)?.group ?? null,
    isPostponed,
    state: isPostponed ? 'delayed' : 'waiting',
    dueAt: isPostponed ? now + delaySeconds * 1000 : row.dueAt,
  };
  return { rows: [changeOf(row, values)] };
}

// A later attempt that is in hand keeps its key and its place in the limits until it ends.
function succeed(success: Success, row: DeliveryRow, now: StoreTime): Change {
  const isInOtherHands = row.claim !== null && row.attempts !== success.delivery.attempt;
  const hasEnded = row.ending === 'aborted' || row.ending === 'succeeded';
  return {
    rows: [changeOf(row, isInOtherHands ? { ending: hasEnded ? row.ending : 'succeeded' } : undefined)],
    records: hasEnded ? recordsOfEnding(row, now) : recordsOfSuccess(success, row, now),
  };
}

function recordsOfSuccess(success: Success, row: DeliveryRow, now: StoreTime): RecordChange[] {
  const { delivery, keepSeconds, writeResult } = success;
  if (!writeResult) return recordsOfEnd(row, { state: 'cancelled' }, now);
  const value = row.isSubmitted ? writeResult() : null;
  const records = recordsOfEnd(row, { state: 'delivered', value }, now, keepSeconds);
  if (keepSeconds === 0) return records;
  const { listener, id, publishedAt, key, eventName } = row;
  const times = { publishedAt, deliveredAt: now, expiresAt: now + keepSeconds * 1000 };
  return [
    ...records,
    { table: 'history', put: { listener, id, key, eventName, attempts: delivery.attempt, ...times } },
  ];
}

function ended(row: DeliveryRow, now: StoreTime): Change {
  return { rows: [changeOf(row)], records: recordsOfEnding(row, now) };
}

// The other endings have left their records when they were decided.
function recordsOfEnding(row: DeliveryRow, now: StoreTime): RecordChange[] {
  return row.ending === 'aborted' ? recordsOfEnd(row, { state: 'cancelled' }, now) : [];
}

function fail(failure: Failure, row: DeliveryRow, now: StoreTime, skipsWaits: boolean): Change {
  if (row.ending !== null) return ended(row, now);
  const { error, mayRetry, isCrash, notice } = failure;
  const { attempts, errors } = row;
  const isFinal = !mayRetry || attempts > row.retries!;
  const dueAt = skipsWaits ? now : now + backOffSeconds(row.retryDelaySeconds!, attempts) * 1000;
  const values: RowValues = {
    ...unclaimed(row, attempts, isCrash ? row.crashesInARow + 1 : 0),
    state: isFinal ? 'failed' : stateAt(dueAt, now),
    dueAt,
    isPostponed: false,
    errorGroup: error.group,
    failedAt: now,
    failingSince: errors?.at(-1)?.group === error.group ? row.failingSince : now,
    errors: withError(errors, {
      attempt: attempts,
      at: new Date(now).toISOString(),
      message: forJsonb(error.message),
      stack: error.stack && forJsonb(error.stack),
      group: error.group,
    }),
    // It stays on the failed list, and no longer stands for its repeats.
    key: isFinal && row.isUnique ? null : row.key,
  };
  const hasNotices = isFinal && notice && notice.deliveries.length > 0;
  return { rows: [changeOf(row, values)], inserts: hasNotices ? newRowsOf(notice.deliveries) : undefined };
}

function unclaimed({ retries }: DeliveryRow, attempts: number, crashesInARow: number): RowValues {
  return { claim: null, attempts, crashesInARow, isSuspect: isSuspect({ crashesInARow, attempts, retries }) };
}
