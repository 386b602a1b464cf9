import { escapeListenerId } from '../listener-id.js';
import type { StoreContext } from '../store-context.js';
import { type Admitted, Admitter } from './admitter.js';
import { allLimitsOf, hasLimits } from './allowance.js';
import { Claimer, type Claiming, type SendClaim } from './claimer.js';
import type { Demand, ExchangeResult, Outcome, Recorded } from './exchange.js';
import { Limiter } from './limiter.js';
import { Recorder } from './recorder.js';

/** In a backlog whose new deliveries all go last, they are admitted this often. */
const ADMISSION_MS = 250;

const NOTHING_ADMITTED: Admitted = { unplaced: [], isBehind: false, hasEndedSubmitted: false };
const NOTHING_RECORDED: Recorded = { unrecorded: [], failedForGood: [], hasEndedSubmitted: false };

/** One listener's side of the store. An exchange admits new deliveries, records outcomes, and fills free slots. */
export class ListenerDispatch {
  readonly listener: string;
  private readonly admitter: Admitter;
  private readonly recorder: Recorder;
  private readonly claimer: Claimer;
  private readonly limiter: Limiter;
  private hasIncoming = false;
  private isInBacklog = false;
  private isAdmitting = false;
  private admittedAt = -Infinity;

  constructor(context: StoreContext, listenerId: string) {
    this.listener = escapeListenerId(listenerId);
    this.admitter = new Admitter(context, this.listener);
    this.recorder = new Recorder(context, this.listener);
    this.claimer = new Claimer(context, listenerId);
    this.limiter = new Limiter(context, this.listener, this.claimer);
  }

  get isAtLimit(): boolean {
    return this.limiter.isAtLimit;
  }

  /** For each poll. */
  async check(): Promise<void> {
    await Promise.all([this.claimer.lostClaims.putBack(), this.limiter.checkLimit()]);
  }

  /** After a rejection the outcomes may be given again. */
  async exchange(outcomes: readonly Outcome[], demand: Demand | undefined): Promise<ExchangeResult> {
    const admits = demand !== undefined && this.admits(demand);
    const admitted = admits ? await this.admit(demand) : NOTHING_ADMITTED;
    // A delivery that is still incoming may replace one that is due, or has to find it there.
    const mustWait = demand?.listener.merges && admitted.isBehind;
    const { hasIncoming, ...result } = await this.recordAndClaim(
      outcomes,
      mustWait ? { ...demand, freeSlots: 0, ahead: 0 } : demand,
    );
    this.hasIncoming = admitted.isBehind || (hasIncoming ?? this.hasIncoming);
    this.isInBacklog = result.isFull ?? false;
    const couldAdmit = !admits && this.hasIncoming && demand?.placements !== undefined && !this.isAdmitting;
    return {
      ...result,
      unplaced: admitted.unplaced,
      hasEndedSubmitted: result.hasEndedSubmitted || admitted.hasEndedSubmitted,
      againInSeconds: admitted.isBehind || (couldAdmit && !result.isFull) ? 0 : result.againInSeconds,
    };
  }

  private admits({ listener, hasGroups, placements, expectsIncoming, freeSlots }: Demand): boolean {
    this.hasIncoming ||= expectsIncoming;
    if (!placements || this.isAdmitting) return false;
    if (listener.merges || Object.keys(placements).length > 0) return true;
    const hasEnough = this.isInBacklog && freeSlots > 0 && !listener.hasPriorities && !hasGroups;
    return this.hasIncoming && (!hasEnough || performance.now() - this.admittedAt >= ADMISSION_MS);
  }

  private async admit(demand: Demand): Promise<Admitted> {
    this.isAdmitting = true;
    this.hasIncoming = false;
    try {
      return await this.admitter.admit(demand);
    } finally {
      this.isAdmitting = false;
      this.admittedAt = performance.now();
    }
  }

  private async recordAndClaim(
    outcomes: readonly Outcome[],
    demand: Demand | undefined,
  ): Promise<Recorded & Claiming> {
    const wantsSome = demand !== undefined && demand.freeSlots + demand.ahead > 0;
    if (wantsSome && !hasLimits(demand.listener)) return this.recordWithClaim(outcomes, demand);
    const recorded = outcomes.length > 0 ? await this.recorder.record(outcomes, {}) : NOTHING_RECORDED;
    const hasRate = demand !== undefined && allLimitsOf(demand.listener).some(({ rateLimit }) => rateLimit);
    if (!demand || !(wantsSome || hasRate)) return { ...recorded, claimed: [] };
    return { ...recorded, ...(await this.limiter.claim(demand)) };
  }

  private async recordWithClaim(outcomes: readonly Outcome[], demand: Demand): Promise<Recorded & Claiming> {
    // A crash of the database then repeats a few short attempts. A key's order would not survive that.
    const mayBeLost = demand.ahead > 0 && !demand.listener.needsAdmission;
    let recorded = NOTHING_RECORDED;
    const send: SendClaim = async (claim) => {
      const { answer, ...rest } = await this.recorder.record(outcomes, { claim, mayBeLost });
      recorded = rest;
      return answer;
    };
    const claiming = await this.claimer.claim(demand, send);
    return { ...recorded, ...claiming };
  }
}
