import type { Answer, ClaimRequest, Prospect, Share } from '../driver/changes.js';
import type { ActiveRow, ClaimOfListener, Due, DueRequest } from '../driver/driver.js';
import { escapeListenerId } from '../listener-id.js';
import { risingId } from '../rising-id.js';
import { givenBack } from '../rules/outcomes.js';
import { shareOut, totalOf } from '../rules/turns.js';
import { limitsGuard, type StoreContext } from '../store-context.js';
import { Allowance, type Usage, type UsageRead } from './allowance.js';
import { claimedDeliveries } from './claimed.js';
import type { Demand, Supply } from './exchange.js';
import { GroupTurns } from './group-turns.js';

/** More slots are filled by several claims, so that the attempts of one run while the database makes the next. */
const MOST_CLAIMED = 250;

export interface Claiming extends Supply {
  readonly hasIncoming?: boolean;
}

/** Sends a claim, perhaps with more in its transaction. */
export type SendClaim = (claim: ClaimRequest | undefined) => Promise<Answer>;

/** Decides how many deliveries of which groups one listener may take, and takes them. */
export class Claimer {
  private readonly listener: string;
  private readonly turns: GroupTurns;
  /** Those of the requests that ended in an error. Each may still have been made, and nobody then has it. */
  private lostClaims: { readonly id: string; readonly askedAt: number }[] = [];
  /** The claims that counted towards the limits when this instance last looked. */
  private counted: readonly ClaimOfListener[] = [];
  /** Set while only the end of one of so many attempts can make room. */
  private activeAtLimit: number | undefined;
  /** The groups whose latest starts are still dated as late as they might be. */
  private readonly unbegunGroups = new Set<string>();

  constructor(
    private readonly context: StoreContext,
    private readonly listenerId: string,
  ) {
    this.listener = escapeListenerId(listenerId);
    this.turns = new GroupTurns(context.driver.deliveries);
  }

  get isAtLimit(): boolean {
    return this.activeAtLimit !== undefined;
  }

  /** With no limit, there is room for all that it asks for, so the claim can go with the outcomes. */
  async claimFreely(demand: Demand, send: SendClaim): Promise<Claiming> {
    this.activeAtLimit = undefined;
    const places = placesOf(demand);
    if (!demand.hasGroups) return this.take(demand, risingId(), [{ groupKey: '', count: places }], send);
    const due = await this.turns.read(this.dueRequest(demand), (shares) => Promise.resolve(shares));
    return this.take(demand, risingId(), this.inTurn(due, places), send, due);
  }

  /** Reads what counts towards the limits, and claims only if nobody else has since. */
  async claimWithinLimits(demand: Demand): Promise<Claiming> {
    const { listener, context } = this;
    const { deliveries } = context.driver;
    const request = this.dueRequest(demand);
    const [usage, plainDue] = await Promise.all([
      this.readUsage(limitsGuard(listener, demand.listener.queue?.name)),
      request.most > 0 && !demand.hasGroups ? deliveries.readDue(request) : undefined,
    ]);
    const allowance = new Allowance(context, listener, demand, usage);
    const places = Math.min(request.most, allowance.count);
    const begunGroups = demand.hasBegunAll ? [...this.unbegunGroups] : [];
    await allowance.readGroups(begunGroups);
    const due =
      plainDue ??
      (places > 0 ? await this.turns.read({ ...request, most: places }, allowance.narrow) : undefined);
    const shares = due ? this.inTurn(due, places) : [];

    const claimId = risingId();
    const use = allowance.use(claimId, shares);
    let isOutdated = false;
    const send: SendClaim = async (claim) => {
      const answer = use
        ? await deliveries.apply({ listener, isExclusive: false, ...use, claim })
        : NOTHING_SENT;
      isOutdated = answer.isOutdated;
      return answer;
    };
    const supply = await this.take(demand, claimId, shares, send, due);
    if (isOutdated) return { claimed: [], againInSeconds: 0 };
    this.counted = use?.guard.value!.claims ?? this.counted;
    for (const groupKey of begunGroups) this.unbegunGroups.delete(groupKey);
    if (demand.listener.groupLimits.rateLimit)
      for (const { groupKey } of shares) this.unbegunGroups.add(groupKey);
    return this.withRest(supply, allowance, request.most, usage.active.length);
  }

  /** For each poll. */
  async check(): Promise<void> {
    await Promise.all([this.putBackLostClaims(), this.checkLimit()]);
  }

  private withRest(supply: Claiming, allowance: Allowance, asked: number, active: number): Claiming {
    const { length } = supply.claimed;
    const isAtLimit = length === allowance.count && length < asked;
    const { rest } = allowance;
    this.activeAtLimit = isAtLimit && length === 0 && rest?.seconds === undefined ? active : undefined;
    if (isAtLimit) return { ...supply, rest, againInSeconds: undefined };
    const seconds = Math.min(supply.againInSeconds ?? Infinity, allowance.groupRestSeconds);
    return { ...supply, againInSeconds: seconds === Infinity ? undefined : seconds };
  }

  private async take(
    demand: Demand,
    id: string,
    shares: readonly Share[],
    send: SendClaim,
    due?: Due,
  ): Promise<Claiming> {
    const { freeSlots, freeBytes, listener } = demand;
    const count = totalOf(shares);
    const leaseSeconds = this.context.timings.claimLease;
    const request = {
      ...this.choiceOf(demand),
      id,
      leaseSeconds,
      shares,
      // Its slots may be taken by the time that it arrives.
      freeSlots: demand.ahead > 0 ? 0 : freeSlots,
      freeBytes,
      settings: listener.settings,
    };
    const askedAt = performance.now();
    const answer = await send(count > 0 ? request : undefined).catch((error: unknown) => {
      if (count > 0) this.lostClaims.push({ id, askedAt });
      throw error;
    });
    const rows = answer.claimed?.rows ?? [];
    const isFull = count > 0 && rows.length === placesOf(demand);
    // A look at the groups may have counted only one of each, or others have taken what it saw.
    const mayHaveMore = isFull
      ? freeSlots + demand.ahead > MOST_CLAIMED
      : demand.hasGroups && rows.length > 0;
    const prospect: Prospect | undefined = answer.claimed ?? due;
    const nextDueSeconds = isFull ? undefined : (prospect?.nextDueSeconds ?? undefined);
    return {
      claimed: claimedDeliveries(rows, { listenerId: this.listenerId, id, keptAt: askedAt }),
      isFull,
      hasIncoming: answer.hasIncoming ?? due?.hasIncoming,
      ...(prospect?.isPaused
        ? { rest: {} }
        : { againInSeconds: mayHaveMore || answer.claimed?.isCutShort ? 0 : nextDueSeconds }),
    };
  }

  private inTurn(due: Due, places: number): Share[] {
    const shares = shareOut(due.shares, places);
    this.turns.served(shares);
    return shares;
  }

  private choiceOf({ listener, skippedIds, suspects, news }: Demand): Omit<DueRequest, 'listener' | 'most'> {
    const instance = listener.everyInstance ? this.context.instanceId : undefined;
    return { instance, skippedIds, suspects, news, hasPriorities: listener.hasPriorities };
  }

  private dueRequest(demand: Demand): DueRequest {
    return { ...this.choiceOf(demand), listener: this.listener, most: placesOf(demand) };
  }

  // The claims are mostly those that it knows of, so it asks for both at once.
  private async readUsage(name: string): Promise<UsageRead> {
    const known = new Set(this.counted.map(({ id }) => id));
    const [{ now, ...guard }, ofKnown] = await Promise.all([
      this.context.driver.deliveries.readGuard<Usage>(name),
      this.readActive(this.counted),
    ]);
    this.counted = guard.value?.claims ?? [];
    const ofOthers = await this.readActive(this.counted.filter(({ id }) => !known.has(id)));
    return { guard, active: [...ofKnown, ...ofOthers], now: now / 1000 };
  }

  private async readActive(claims: readonly ClaimOfListener[]): Promise<ActiveRow[]> {
    return claims.length > 0 ? this.context.driver.deliveries.readActive(claims) : [];
  }

  private async checkLimit(): Promise<void> {
    if (!this.isAtLimit) return;
    const active = await this.readActive(this.counted);
    if (active.length !== this.activeAtLimit) this.activeAtLimit = undefined;
  }

  private async putBackLostClaims(): Promise<void> {
    const { listener, context } = this;
    const { deliveries } = context.driver;
    // Until then, a request that we gave up on may still be running. After it, the claim is taken over.
    const oldest = performance.now() - context.timings.claimLease * 1000;
    this.lostClaims = this.lostClaims.filter(({ askedAt }) => askedAt > oldest);
    const active = await this.readActive(this.lostClaims.map(({ id }) => ({ listener, id })));
    if (active.length === 0) return;
    const claims = new Set<string | null>(active.map(({ claim }) => claim));
    const { rows, now } = await deliveries.readRows(
      listener,
      active.map(({ id }) => id),
    );
    const changes = rows
      .filter(({ claim }) => claims.has(claim))
      .map((row) => givenBack(row, { delaySeconds: 0 }, now));
    await deliveries.apply({
      listener,
      isExclusive: true,
      changes,
      endedClaims: active.map(({ claim }) => claim),
    });
  }
}

const NOTHING_SENT: Answer = { isOutdated: false, unfinished: [], verdicts: [] };

function placesOf({ freeSlots, ahead }: Demand): number {
  return Math.min(freeSlots + ahead, MOST_CLAIMED);
}
