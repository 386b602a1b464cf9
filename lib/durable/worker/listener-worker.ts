import { setTimeout } from 'node:timers';
import type { DurableListener } from '../durable-listener.js';
import { allLimitsOf } from '../store/dispatch/allowance.js';
import type {
  ClaimedDelivery,
  Demand,
  ExchangeResult,
  Outcome,
  Unplaced,
} from '../store/dispatch/exchange.js';
import type { ListenerDispatch } from '../store/dispatch/listener-dispatch.js';
import { type Findings, StepError } from '../store/driver/driver.js';
import type { Placement } from '../store/new-delivery.js';
import type { Timings } from '../timings.js';
import { Pacing } from './pacing.js';
import type { Placer } from './placer.js';
import type { QueueMember } from './queue-turns.js';
import { type SlotParts, Slots } from './slots.js';

const LOCKED_RETRY_MS = 500;
const LARGE_CLAIM = 32;

/** What the workers of an instance's listeners share. */
export interface WorkerHub extends SlotParts {
  readonly placer: Placer;
  readonly timings: Timings;
  /** Whether deliveries may be taken. */
  readonly isWorking: () => boolean;
  /** Calls its `exchange` in the next turn of the event loop. */
  readonly schedule: (worker: ListenerWorker) => void;
  /** Lets one claim take a suspect, unless this instance has or may get one. */
  readonly reserveSuspect: () => boolean;
  /** With `hasRun`, the next suspect may be any listener's. */
  readonly releaseSuspect: (hasRun: boolean) => void;
  readonly onOutcome: () => void;
  readonly onExchanged: (
    worker: ListenerWorker,
    recorded: readonly Outcome[],
    result: ExchangeResult,
  ) => void;
  readonly onTrouble: (error: unknown, listenerId?: string) => void;
}

/**
 * Keeps the slots of one listener full. An exchange with the store records the attempts that have ended, and asks for as
 * many deliveries as there are free slots. Attempts that end meanwhile join the next, so the load sets the size of a batch.
 */
export class ListenerWorker implements QueueMember {
  readonly slots: Slots;
  private readonly pacing = new Pacing(() => this.takeTurn());
  /** The ends of attempts that no exchange has yet. */
  private outcomes: Outcome[] = [];
  /** Those of each exchange under way. */
  private readonly exchanges = new Set<readonly Outcome[]>();
  /** Those that met a locked row, and wait a moment. */
  private readonly putOff = new Set<readonly Outcome[]>();
  /** What the exchanges under way have asked for. */
  private asked = { slots: 0, ahead: 0 };
  private wantsTurn = false;
  private isInBacklog = false;
  private news: Demand['news'] = 'anything';
  private found: Partial<Findings> = {};
  /** For the next demand. Missing while they are being worked out, and nothing is admitted meanwhile. */
  private placements: Record<string, Placement> | undefined = {};

  /** If not `isWorked`, this instance only admits the listener's deliveries. */
  constructor(
    readonly listenerId: string,
    private readonly isWorked: boolean,
    private readonly dispatch: ListenerDispatch,
    private readonly hub: WorkerHub,
  ) {
    this.slots = new Slots(hub, { onOutcome: this.record, onAllBegun: this.dateStarts });
  }

  get listener(): DurableListener | undefined {
    return this.slots.listener;
  }

  get unrecorded(): ClaimedDelivery[] {
    return [this.outcomes, ...this.exchanges, ...this.putOff].flat().map(({ delivery }) => delivery);
  }

  /** There may be new deliveries, or any change. With no free slot, it gets its turn when one is freed. */
  hear(news: 'deliveries' | 'anything'): void {
    if (this.news !== 'anything') this.news = news;
    if (news === 'anything') this.pacing.endRest();
    if (this.freeSlots > 0 && !this.pacing.isResting) this.takeTurn();
  }

  hearPoll(found: Findings | undefined): void {
    this.found = found ?? {};
    if (!found?.hasIncoming && !(found?.hasDue && this.freeSlots > 0)) return;
    if (this.news === 'none') this.news = 'deliveries';
    this.takeTurn();
  }

  takeTurn(): void {
    if (this.hub.isWorking()) this.askForTurn();
  }

  /** One exchange more, which records what is left and admits what was last published. */
  takeLastTurn(): void {
    this.outcomes.push(...[...this.putOff].flat());
    this.putOff.clear();
    this.pacing.endBackOff();
    this.askForTurn();
  }

  /** Whether an exchange is under way or about to be. With `waitsOutTrouble`, also one that has failed and is tried again. */
  isBusy(waitsOutTrouble: boolean): boolean {
    if (this.exchanges.size > 0) return true;
    return this.pacing.isBackingOff ? waitsOutTrouble && this.outcomes.length > 0 : this.wantsTurn;
  }

  /** `askers` is the number of listeners that ask at once. */
  exchange(askers: number): void {
    if (!this.wantsTurn || this.pacing.isBackingOff || !this.mayExchange) return;
    this.wantsTurn = false;
    const outcomes = this.outcomes;
    const demand = this.takeDemand(askers);
    if (outcomes.length === 0 && !demand) return;
    this.outcomes = [];
    void this.send(outcomes, demand);
    if (demand?.ahead && this.mayExchange) this.takeTurn();
  }

  /** A second one goes only with large claims ahead: the store then works on one while the attempts of the other run. */
  private get mayExchange(): boolean {
    const { size } = this.exchanges;
    return size === 0 || (size === 1 && this.asked.ahead > 0 && this.freeAhead >= LARGE_CLAIM);
  }

  private get freeSlots(): number {
    if (!this.isWorked || this.pacing.mayNotClaim) return 0;
    return this.slots.free;
  }

  /** None while a suspect waits, since that needs a slot that is sure to be free. */
  private get freeAhead(): number {
    return this.isInBacklog && !this.found.hasSuspect ? Math.ceil(this.slots.wantedAhead / 2) : 0;
  }

  private askForTurn(): void {
    this.wantsTurn = true;
    this.hub.schedule(this);
  }

  private readonly record = (outcome: Outcome): void => {
    this.outcomes.push(outcome);
    if (outcome.delivery.isSuspect && !('isCrash' in outcome)) this.hub.releaseSuspect(true);
    this.askForTurn();
    this.hub.onOutcome();
  };

  /** The store counts the starts of a `rateLimit` from when it hears that they have been made. */
  private readonly dateStarts = (): void => {
    if (this.listener && allLimitsOf(this.listener).some(({ rateLimit }) => rateLimit)) this.takeTurn();
  };

  private takeDemand(askers: number): Demand | undefined {
    const { listener, slots, placements, news, found } = this;
    if (!listener) return undefined;
    const isWorking = this.hub.isWorking();
    const ownSlots = isWorking ? Math.max(0, this.freeSlots - this.asked.slots - this.asked.ahead) : 0;
    const freeSlots = this.pacing.isWaitingForQueue ? 0 : (slots.queue?.slotsFor(this, ownSlots) ?? ownSlots);
    const takesSuspect = freeSlots > 0 && found.hasSuspect === true && this.hub.reserveSuspect();
    this.placements &&= {};
    this.found = { hasGroups: found.hasGroups, hasSuspect: found.hasSuspect && !takesSuspect };
    if (freeSlots > 0) {
      this.news = 'none';
      this.pacing.isResting = false;
    }
    return {
      listener,
      hasGroups: listener.hasGroups || found.hasGroups === true,
      freeSlots,
      ahead: isWorking && !takesSuspect ? this.freeAhead : 0,
      freeBytes: slots.freeBytes(askers),
      suspects: takesSuspect ? 1 : 0,
      skippedIds: slots.skipped.ids,
      news,
      expectsIncoming:
        found.hasIncoming === true || (news !== 'none' && (listener.needsAdmission || !isWorking)),
      placements,
      hasBegunAll: slots.hasBegunAll,
    };
  }

  private async send(outcomes: readonly Outcome[], demand: Demand | undefined): Promise<void> {
    const { freeSlots = 0, ahead = 0, suspects = 0 } = demand ?? {};
    const { queue } = this.slots;
    this.exchanges.add(outcomes);
    this.asked = { slots: this.asked.slots + freeSlots, ahead: this.asked.ahead + ahead };
    const result = await this.dispatch
      .exchange(outcomes, demand)
      .catch((error: unknown) => this.failed(error, outcomes));
    this.asked = { slots: this.asked.slots - freeSlots, ahead: this.asked.ahead - ahead };
    this.exchanges.delete(outcomes);
    if (freeSlots + ahead > 0) this.isInBacklog = result?.isFull ?? false;
    if (suspects > 0 && !result?.claimed.some(({ isSuspect }) => isSuspect)) this.hub.releaseSuspect(false);
    if (result) this.actOn(result, outcomes);
    if (freeSlots > 0) queue?.claimed(this, result);
    else if (outcomes.length > 0) queue?.callFirst();
    if (this.wantsTurn) this.hub.schedule(this);
  }

  // The poll finds the work of a listener that has nothing to tell.
  private failed(error: unknown, outcomes: readonly Outcome[]): undefined {
    const isOwn = error instanceof StepError;
    this.outcomes = [...outcomes, ...this.outcomes];
    const retry = (): void => {
      if (isOwn || this.outcomes.length > 0) this.wantsTurn = true;
      if (this.wantsTurn) this.hub.schedule(this);
    };
    if (this.pacing.failed(error, retry)) this.hub.onTrouble(error, isOwn ? this.listenerId : undefined);
    return undefined;
  }

  private actOn(result: ExchangeResult, outcomes: readonly Outcome[]): void {
    const { claimed, unplaced, unrecorded, againInSeconds, rest } = result;
    this.pacing.served();
    this.slots.renewTables();
    if (unrecorded.length > 0) this.recordLater(unrecorded);
    if (rest) this.pacing.restFor(rest);
    for (const { notice } of result.failedForGood) notice?.onRecorded();
    this.hub.onExchanged(this, outcomes, result);
    if (this.listener && this.hub.isWorking()) this.slots.fill(claimed);
    else for (const delivery of claimed) this.record({ delivery, result: 'returned', delaySeconds: 0 });
    if (againInSeconds === 0) this.takeTurn();
    // The poll finds a later one in time.
    else if (againInSeconds !== undefined && againInSeconds <= 2 * this.hub.timings.poll)
      this.pacing.askAgainIn(againInSeconds);
    if (unplaced.length > 0) void this.place(unplaced);
  }

  private recordLater(outcomes: readonly Outcome[]): void {
    this.putOff.add(outcomes);
    const retry = (): void => {
      if (!this.putOff.delete(outcomes)) return;
      this.outcomes.push(...outcomes);
      this.askForTurn();
    };
    setTimeout(retry, LOCKED_RETRY_MS).unref();
  }

  // Beside the exchanges, since a propagator may take its time.
  private async place(unplaced: readonly Unplaced[]): Promise<void> {
    if (!this.listener || !this.hub.isWorking()) return;
    this.placements = undefined;
    this.placements = await this.hub.placer.placeAll(this.listener, unplaced);
    // Otherwise the first is left to another instance, and holds back the rest.
    if (this.placements[unplaced[0]!.id]) this.takeTurn();
  }
}
