import { clearTimeout, setTimeout } from 'node:timers';
import type { DurableListener } from '../durable-listener.js';
import type { Appetite, ClaimedDelivery, Demand, Outcome } from '../store/dispatch.js';
import type { Placement } from '../store/new-delivery.js';
import { type ByteBudget, sizeOf } from './byte-budget.js';

const MOST_SKIPPED = 1000;
const SKIP_SECONDS = 10;
const LONGEST_REST_SECONDS = 3600;
/** Delays that end one after the other share an exchange. */
const SHORTEST_ALARM_MS = 10;

/** What the worker keeps for one listener id. It outlives the listener for as long as attempts are running. */
export class WorkerLane {
  /** Missing once the listener is removed. */
  listener: DurableListener | undefined;
  running = 0;
  /** Those of them whose listener has not been called yet. */
  private unbegun = 0;
  /** For the next demand. Missing while they are being worked out, and nothing is admitted meanwhile. */
  placements: Record<string, Placement> | undefined = {};
  /** While it is paused or at a limit, a new delivery is no reason to ask the store. */
  isResting = false;
  private bytesInHand = 0;
  private news: Demand['news'] = 'anything';
  private restTimer: NodeJS.Timeout | undefined;
  private alarm: NodeJS.Timeout | undefined;
  /** Deliveries that were left to other instances, with the time until which they are not asked for. Oldest first. */
  private readonly skipped = new Map<string, number>();

  /** If not `isWorked`, this instance only admits the listener's deliveries. */
  constructor(
    readonly isWorked: boolean,
    private readonly budget: ByteBudget,
    private readonly takeTurn: () => void,
  ) {}

  /** None during a rest whose end is known, or while its events take too much memory. */
  get freeSlots(): number {
    if (!this.listener || !this.isWorked || this.restTimer || this.listener.obstacle) return 0;
    if (this.budget.freeFor(this.bytesInHand) === 0) return 0;
    return Math.max(0, this.listener.concurrency - this.running);
  }

  get appetite(): Appetite | undefined {
    if (!this.listener) return undefined;
    const { id: listenerId, everyInstance, hasPriorities, limits } = this.listener;
    return { listenerId, everyInstance, hasPriorities, limits, freeSlots: this.freeSlots };
  }

  hear(news: Demand['news']): void {
    if (this.news !== 'anything') this.news = news;
  }

  fillSlot(delivery: ClaimedDelivery): void {
    this.running++;
    this.unbegun++;
    this.hold(sizeOf(delivery));
  }

  freeSlot(delivery: ClaimedDelivery): void {
    this.running--;
    this.hold(-sizeOf(delivery));
  }

  /** `askers` is the number of listeners in the exchange. */
  takeDemand(isWorking: boolean, askers: number): Demand | undefined {
    const { listener, appetite, placements, news } = this;
    if (!listener || !appetite) return undefined;
    for (const [id, until] of this.skipped) {
      if (until > performance.now()) break;
      this.skipped.delete(id);
    }
    const freeSlots = isWorking ? appetite.freeSlots : 0;
    this.placements &&= {};
    this.isResting = false;
    if (freeSlots > 0) this.news = 'none';
    const { settings, needsPlacement } = listener;
    const skippedIds = [...this.skipped.keys()];
    return {
      ...appetite,
      freeSlots,
      freeBytes: this.budget.freeFor(this.bytesInHand, askers),
      settings,
      needsPlacement,
      placements,
      skippedIds,
      news,
      hasBegunAll: this.unbegun === 0,
    };
  }

  /** The store counts the starts of a `rateLimit` from when it hears that they have been made. */
  readonly begun = (): void => {
    this.unbegun--;
    if (this.unbegun === 0 && this.listener?.limits.rateLimit) this.takeTurn();
  };

  /** With no `seconds`, until its next demand. */
  rest(seconds: number | undefined): void {
    this.isResting = true;
    if (seconds === undefined) return;
    clearTimeout(this.restTimer);
    const end = (): void => {
      this.restTimer = undefined;
      this.takeTurn();
    };
    this.restTimer = setTimeout(end, Math.ceil(Math.min(seconds, LONGEST_REST_SECONDS) * 1000)).unref();
  }

  takeTurnIn(seconds: number): void {
    clearTimeout(this.alarm);
    this.alarm = setTimeout(
      this.takeTurn,
      Math.max(Math.ceil(seconds * 1000) + 1, SHORTEST_ALARM_MS),
    ).unref();
  }

  /** Gives a delivery back, and keeps it from coming straight here again. Past what a demand can name, it is delayed. */
  skip(delivery: ClaimedDelivery): Outcome {
    if (this.skipped.size >= MOST_SKIPPED)
      return { delivery, result: 'returned', delaySeconds: SKIP_SECONDS };
    this.skipped.set(delivery.id, performance.now() + SKIP_SECONDS * 1000);
    return { delivery, result: 'returned', delaySeconds: 0 };
  }

  private hold(bytes: number): void {
    this.bytesInHand += bytes;
    this.budget.inHand += bytes;
  }
}
