import { groupBy } from '../../../support/group-by.js';
import type { Claim, ClaimedDelivery, Demand, Failure, Limits, Outcome } from '../dispatch.js';
import type { DeliveryData, RetrySettings } from '../new-delivery.js';
import { forJsonb } from '../jsonb-text.js';
import { toAscii } from './connection/database.js';
import { wholeData } from './delivery-sql.js';
import { rowsOf } from './delivery-rows.js';

/** `[priority, due_at, position]` in the index of waiting deliveries. */
export type Place = readonly [priority: number, dueAt: string, position: number];

/** Where a claim begins. With no part, at the head. */
export interface Start {
  readonly cursor?: Place;
  /** For priorities, which scatter the times over the index: nothing is due before this. */
  readonly since?: string;
  /** The text of an array, in rising order: some of those that deleted rows have. It changes only the cost of a claim. */
  readonly priorities?: string;
}

/** Where admission begins, as `durable_floor` reads it. */
export interface Floor {
  readonly floor: number;
  /** By the id of a transaction that was open: the lower floor that holds once it has ended. */
  readonly unlessEnded?: Readonly<Record<string, number>>;
}

/** One listener's part of an exchange, as `durable_serve` reads it. */
export interface Request {
  readonly listener: string;
  readonly needsLockAlone: boolean;
  readonly completed: readonly object[];
  readonly released: readonly object[];
  /** The claims that these outcomes leave empty. */
  readonly endedClaims: readonly string[];
  readonly admission?: Pick<Demand, 'everyInstance' | 'needsPlacement' | 'placements'> &
    Floor & { readonly limit: number };
  readonly demand?: Pick<
    Demand,
    'everyInstance' | 'hasPriorities' | 'freeSlots' | 'freeBytes' | 'hasBegunAll'
  > &
    Limits &
    RetrySettings &
    Start & {
      /** The text of an array. */
      readonly skippedIds: string;
    };
}

export type DeliveryRow = [
  id: string,
  attempt: number,
  retries: number,
  timeoutSeconds: number,
  hasKey: 0 | 1,
  isSuspect: 0 | 1,
  data: DeliveryData,
  sharedBody?: string,
];

/** What `durable_fill` tells beside its deliveries. */
export type Filled = [
  allowed: number,
  restSeconds: number | null,
  cursor: Place | null,
  isCutShort: boolean,
  beganAt: string,
  /** Only an instance of revision 1 reads it. */
  tookSeconds: number,
  nextDueSeconds: number | null,
];

export interface Service {
  /** The ids of the deliveries whose outcome is not recorded. */
  readonly locked: readonly string[];
  /** The ids of those that are on the failed list now. */
  readonly failed: readonly string[];
  readonly hasMoreToAdmit?: boolean;
  readonly unplaced?: readonly [id: string, data: DeliveryData, sharedBody: string | null][];
  readonly filled?: Filled;
  readonly rows?: readonly DeliveryRow[];
}

/** After an error, nothing of that request has been done. */
export type Answer = Service | { readonly error: { readonly code: string; readonly message: string } };

/** What `durable_survey` tells, in the order in which it was asked. */
export interface Survey {
  readonly headCosts: readonly number[];
  readonly horizon: Horizon | null;
}

/** What one snapshot shows. */
export interface Horizon {
  /** The last that any writer has drawn. */
  readonly lastPosition: number;
  /** The ids of the transactions that are open. */
  readonly open: readonly string[];
  readonly firstIncoming: readonly (number | null)[];
}

/** With `inAscii`, errors lose the characters that a database's encoding may lack. */
export function writeOutcomes(
  outcomes: readonly Outcome[],
  inAscii: boolean,
): Pick<Request, 'completed' | 'released'> {
  const successes = outcomes.filter((outcome) => outcome.result === 'completed');
  const alike = groupBy(successes, ({ delivery, keepSeconds }) => `${delivery.attempt} ${keepSeconds}`);
  const completed = Array.from(alike.values(), (group) => ({
    ids: `{${group.map(({ delivery }) => delivery.id).join()}}`,
    attempt: group[0]!.delivery.attempt,
    keepSeconds: group[0]!.keepSeconds,
  }));
  const released = outcomes
    .filter((outcome) => outcome.result !== 'completed')
    .map((outcome) => ({
      id: outcome.delivery.id,
      claim: outcome.delivery.claim.id,
      ...(outcome.result === 'failed'
        ? writeFailure(outcome, inAscii)
        : { delaySeconds: outcome.delaySeconds }),
    }));
  return { completed, released };
}

function writeFailure({ error, mayRetry, isCrash, notice }: Failure, inAscii: boolean): object {
  const clean = (text: string): string => (inAscii ? text.replace(/[^\n -~]/g, '?') : forJsonb(text));
  // A body is JSON, where an escape means the same.
  const deliveries = notice?.deliveries.map((each) =>
    inAscii ? { ...each, data: { ...each.data, body: toAscii(each.data.body) } } : each,
  );
  return {
    error: { message: clean(error.message), stack: error.stack && clean(error.stack), group: error.group },
    mayRetry,
    isCrash,
    notice: deliveries && rowsOf(deliveries),
  };
}

export function readDeliveries(rows: readonly DeliveryRow[], claim: Claim): ClaimedDelivery[] {
  return rows.map(([id, attempt, retries, timeoutSeconds, hasKey, isSuspect, data, sharedBody]) => ({
    listenerId: claim.listenerId,
    id,
    claim,
    data: wholeData(data, sharedBody),
    attempt,
    isLastAttempt: attempt > retries,
    timeoutSeconds,
    hasKey: hasKey === 1,
    isSuspect: isSuspect === 1,
  }));
}
