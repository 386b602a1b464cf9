import type { Answer, Choice, ClaimRequest, Share } from '../driver/changes.js';
import type { Due, DueRequest } from '../driver/driver.js';
import { escapeListenerId } from '../listener-id.js';
import { risingId } from '../rising-id.js';
import { shareOut, totalOf } from '../rules/turns.js';
import type { StoreContext } from '../store-context.js';
import { claimedDeliveries } from './claimed.js';
import type { Demand, Supply } from './exchange.js';
import { GroupTurns, type Narrow } from './group-turns.js';
import { LostClaims } from './lost-claims.js';

/** More slots are filled by several claims, so that the attempts of one run while the database makes the next. */
const MOST_CLAIMED = 250;

export interface Claiming extends Supply {
  readonly hasIncoming?: boolean;
}

/** What one claim is to take. */
export interface ClaimPlan {
  readonly id: string;
  readonly shares: readonly Share[];
  /** What was read to make it, if anything. */
  readonly due?: Due;
}

/** Sends a claim, perhaps with more in its transaction. */
export type SendClaim = (claim: ClaimRequest | undefined) => Promise<Answer>;

export function placesOf({ freeSlots, ahead }: Demand): number {
  return Math.min(freeSlots + ahead, MOST_CLAIMED);
}

/** Chooses from which groups one listener takes deliveries, and takes them. */
export class Claimer {
  readonly lostClaims: LostClaims;
  private readonly listener: string;
  private readonly turns: GroupTurns;

  constructor(
    private readonly context: StoreContext,
    private readonly listenerId: string,
  ) {
    this.listener = escapeListenerId(listenerId);
    this.turns = new GroupTurns(context.driver.deliveries);
    this.lostClaims = new LostClaims(context, this.listener);
  }

  /** For a listener with no limit. */
  async claim(demand: Demand, send: SendClaim): Promise<Claiming> {
    const count = placesOf(demand);
    const plan = demand.hasGroups
      ? this.planFor(await this.readDue(demand, count), count)
      : { id: risingId(), shares: [{ groupKey: '', count }] };
    return this.take(demand, plan, send);
  }

  /** What could fill so many places. With groups, those whose turn it is. */
  readDue(demand: Demand, most: number, narrow?: Narrow): Promise<Due> {
    const request: DueRequest = { ...this.choiceOf(demand), listener: this.listener, most };
    return demand.hasGroups
      ? this.turns.read(request, narrow)
      : this.context.driver.deliveries.readDue(request);
  }

  planFor(due: Due | undefined, places: number): ClaimPlan {
    const shares = shareOut(due?.shares ?? [], places);
    this.turns.served(shares);
    return { id: risingId(), shares, due };
  }

  async take(demand: Demand, plan: ClaimPlan, send: SendClaim): Promise<Claiming> {
    const request = totalOf(plan.shares) > 0 ? this.requestOf(demand, plan) : undefined;
    const askedAt = performance.now();
    const { claimed, hasIncoming } = await send(request).catch((error: unknown) => {
      if (request) this.lostClaims.add(plan.id, askedAt);
      throw error;
    });
    const rows = claimed?.rows ?? [];
    const { isPaused = false, nextDueSeconds = null } = claimed ?? plan.due ?? {};
    const isFull = rows.length > 0 && rows.length === placesOf(demand);
    const hasRoomLeft = isFull && demand.freeSlots + demand.ahead > MOST_CLAIMED;
    // The look at the groups may have counted only one of each.
    const hasGroupsLeft = !isFull && demand.hasGroups && rows.length > 0;
    const whenDue = isFull || isPaused ? undefined : (nextDueSeconds ?? undefined);
    return {
      claimed: claimedDeliveries(rows, { listenerId: this.listenerId, id: plan.id, keptAt: askedAt }),
      isFull,
      hasIncoming: hasIncoming ?? plan.due?.hasIncoming,
      rest: isPaused ? {} : undefined,
      againInSeconds: hasRoomLeft || hasGroupsLeft || claimed?.isCutShort ? 0 : whenDue,
    };
  }

  private requestOf(demand: Demand, { id, shares }: ClaimPlan): ClaimRequest {
    const { ahead, freeBytes, listener } = demand;
    return {
      ...this.choiceOf(demand),
      id,
      shares,
      leaseSeconds: this.context.timings.claimLease,
      isAhead: ahead > 0,
      freeBytes,
      settings: listener.settings,
    };
  }

  private choiceOf({ listener, skippedIds, suspects, news }: Demand): Choice {
    const instance = listener.everyInstance ? this.context.instanceId : undefined;
    return { instance, skippedIds, suspects, news, hasPriorities: listener.hasPriorities };
  }
}
