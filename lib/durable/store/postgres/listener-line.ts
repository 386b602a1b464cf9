import { groupBy } from '../../../support/group-by.js';
import type { Timings } from '../../timings.js';
import type { Claim, Demand, ExchangeResult, Outcome } from '../dispatch.js';
import { escapeListenerId } from '../listener-id.js';
import { AdmissionFloor } from './admission-floor.js';
import { Cursor } from './cursor.js';
import { wholeData } from './delivery-sql.js';
import { type DeliveryRow, readDeliveries, type Request, type Service } from './exchange-messages.js';
import { HeadCost } from './head-cost.js';

/** More slots are filled by several claims, so that the attempts of one run while the database makes the next. */
const MOST_CLAIMED = 250;
/** In a backlog, new deliveries are admitted this often. */
const ADMISSION_MS = 250;
const FIRST_BACK_OFF_SECONDS = 0.05;
const LONGEST_BACK_OFF_SECONDS = 2;
/** A wait for a lock, and a deadlock. */
const PASSES_BY_ITSELF = ['55P03', '40P01'];
const PATIENCE_MS = 5000;

/** One listener's part of an exchange. */
export interface Part {
  readonly line: ListenerLine;
  readonly outcomes: readonly Outcome[];
  readonly demand: Demand | undefined;
  readonly request: Omit<Request, 'completed' | 'released'>;
}

/** What this instance remembers of one listener from one exchange to the next. */
export class ListenerLine {
  readonly listener: string;
  readonly headCost: HeadCost;
  readonly floor = new AdmissionFloor();
  private readonly cursor: Cursor;
  /** For each claim, how many of its deliveries have no recorded outcome. */
  private readonly open = new WeakMap<Claim, number>();
  private admittedAt = -Infinity;
  private trouble: { readonly since: number; seconds: number } | undefined;

  constructor(
    readonly listenerId: string,
    timings: Timings,
  ) {
    this.listener = escapeListenerId(listenerId);
    this.headCost = new HeadCost(timings.survey * 1000);
    this.cursor = new Cursor(this.headCost);
  }

  write(outcomes: readonly Outcome[], demand: Demand | undefined, admissionLimit: number): Part {
    const byClaim = groupBy(outcomes, ({ delivery }) => delivery.claim);
    const ended = [...byClaim].filter(([claim, { length }]) => this.open.get(claim) === length);
    // It keeps its place, which is behind the cursor.
    if (outcomes.some((outcome) => outcome.result === 'returned' && outcome.delaySeconds === 0))
      this.cursor.forget();
    const hasLimits =
      demand?.limits.globalConcurrency !== undefined || demand?.limits.rateLimit !== undefined;
    const request = {
      listener: this.listener,
      needsLockAlone: hasLimits || outcomes.some(({ delivery }) => delivery.hasKey),
      endedClaims: ended.map(([claim]) => claim.id),
      admission: demand && this.admissionFor(demand, admissionLimit),
      demand: demand && this.writeDemand(demand),
    };
    return { line: this, outcomes, demand, request };
  }

  take(rows: readonly DeliveryRow[], claim: Claim): ExchangeResult['claimed'] {
    this.open.set(claim, rows.length);
    return readDeliveries(rows, claim);
  }

  served(part: Part, service: Service, claim: Claim, result: ExchangeResult): void {
    const { listenerId } = this;
    const { locked, failed, unplaced = [], rows = [], filled } = service;
    this.trouble = undefined;
    for (const outcome of part.outcomes) {
      const { id, claim } = outcome.delivery;
      if (locked.includes(id)) result.unrecorded.push(outcome);
      else this.open.set(claim, this.open.get(claim)! - 1);
      if (outcome.result === 'failed' && failed.includes(id)) result.failedForGood.push(outcome);
    }
    for (const [id, data, body] of unplaced)
      result.unplaced.push({ listenerId, id, data: wholeData(data, body) });
    if (service.hasMoreToAdmit) result.unfinished.push({ listenerId });
    if (!filled) return;

    const { demand, request } = part;
    const [allowed, restSeconds, , isCutShort, , , nextDueSeconds] = filled;
    result.claimed.push(...this.take(rows, claim));
    this.cursor.moved(demand!, request.demand!, filled, rows.length);
    const isFull = rows.length === allowed;
    if (isFull && allowed < request.demand!.freeSlots)
      result.resting.push({ listenerId, seconds: restSeconds ?? undefined });
    const hasRoomLeft = rows.length === MOST_CLAIMED && demand!.freeSlots > MOST_CLAIMED;
    const hasSkippedAdmission = !isFull && !request.admission && demand!.placements !== undefined;
    if (isCutShort || hasRoomLeft || hasSkippedAdmission) result.unfinished.push({ listenerId });
    else if (!isFull && nextDueSeconds !== null)
      result.unfinished.push({ listenerId, seconds: nextDueSeconds });
  }

  /** Lets the listener rest for longer each time, so that its waits cost the others little. */
  failed(part: Part, { code, message }: { code: string; message: string }, result: ExchangeResult): void {
    const { listenerId } = this;
    for (const outcome of part.outcomes) result.unrecorded.push(outcome);
    this.cursor.forget();
    this.trouble ??= { since: performance.now(), seconds: FIRST_BACK_OFF_SECONDS };
    result.resting.push({ listenerId, seconds: this.trouble.seconds });
    this.trouble.seconds = Math.min(2 * this.trouble.seconds, LONGEST_BACK_OFF_SECONDS);
    if (!PASSES_BY_ITSELF.includes(code)) {
      result.troubles.push({ listenerId, error: new Error(message) });
    } else if (performance.now() - this.trouble.since > PATIENCE_MS) {
      const cure = 'Look in pg_stat_activity for the session that holds a lock on the store, and end it';
      result.troubles.push({ listenerId, error: new Error(`${message}. ${cure}`) });
    }
  }

  private admissionFor(demand: Demand, limit: number): Request['admission'] {
    const { everyInstance, needsPlacement, placements, freeSlots, hasPriorities } = demand;
    if (!placements) return undefined;
    const hasEnough =
      this.cursor.isInBacklog && freeSlots > 0 && !hasPriorities && Object.keys(placements).length === 0;
    if (hasEnough && performance.now() - this.admittedAt < ADMISSION_MS) return undefined;
    this.admittedAt = performance.now();
    return { everyInstance, needsPlacement, placements, limit, ...this.floor.value };
  }

  private writeDemand(demand: Demand): Request['demand'] {
    const { everyInstance, hasPriorities, hasBegunAll, freeSlots, freeBytes, limits, settings, skippedIds } =
      demand;
    if (freeSlots === 0 && !limits.rateLimit) return undefined;
    return {
      everyInstance,
      hasPriorities,
      hasBegunAll,
      freeSlots: Math.min(freeSlots, MOST_CLAIMED),
      freeBytes,
      skippedIds: `{${skippedIds.join()}}`,
      ...this.cursor.startFor(demand),
      ...limits,
      ...settings,
    };
  }
}
