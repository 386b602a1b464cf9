import type { Dispatch } from '../store/dispatch.js';
import type { Claim, ClaimedDelivery } from '../store/dispatch/exchange.js';
import type { Timings } from '../timings.js';
import { AbortError, type Attempt, InterruptionError } from './attempt.js';

/** What an instance has in hand. */
export interface InHand {
  running(): Iterable<Attempt>;
  unrecorded(): readonly ClaimedDelivery[];
}

/** Keeps this instance's claims, and stops the attempts whose claims it could not keep. */
export class Heartbeat {
  private sentAt = performance.now();
  private checkedAt = performance.now();
  /** When the event loop last came back from standing still, unless a heartbeat has had its chance since. */
  private resumedAt: number | undefined;

  constructor(
    private readonly dispatch: Dispatch,
    private readonly timings: Timings,
    private readonly inHand: InHand,
  ) {}

  /** Listeners that compute keep timers from firing, so the end of an attempt asks this too. */
  get isOverdue(): boolean {
    return performance.now() - this.sentAt > 1.5 * this.timings.heartbeat * 1000;
  }

  async send(): Promise<void> {
    const sentAt = performance.now();
    this.sentAt = sentAt;
    const deliveries = [
      ...Array.from(this.inHand.running(), ({ claimed }) => claimed),
      ...this.inHand.unrecorded(),
    ];
    if (deliveries.length === 0) return;
    const { kept, lost } = await this.dispatch.renew([...new Set(deliveries.map(({ claim }) => claim))]);
    for (const claim of kept) claim.keptAt = Math.max(claim.keptAt, sentAt);
    if (performance.now() - sentAt < this.timings.heartbeat * 1000) this.resumedAt = undefined;
    this.abortAttemptsOf(new Set(lost));
    await this.interruptAborted();
  }

  /** Tells the attempts whose deliveries somebody has aborted, on whichever instance. */
  async interruptAborted(): Promise<void> {
    const claims = new Set(Array.from(this.inHand.running(), ({ claimed }) => claimed.claim));
    if (claims.size === 0) return;
    const ids = await this.dispatch.abortedIn([...claims]);
    for (const attempt of this.inHand.running())
      if (ids.has(attempt.claimed.id)) attempt.interrupt(new AbortError('The delivery was aborted.'));
  }

  /** It needs no answer from the store, which may be what is missing. */
  interruptUnkept(): void {
    if (this.isCatchingUp()) return;
    const { trustClaim } = this.timings;
    const oldest = performance.now() - trustClaim * 1000;
    for (const attempt of this.inHand.running()) {
      if (attempt.claimed.claim.keptAt > oldest) continue;
      const message = `The delivery is about to be taken over, because no heartbeat has reached the store for ${trustClaim} s.`;
      attempt.interrupt(new InterruptionError(message));
    }
  }

  /** A loop that stood still could send no heartbeat. The first one afterwards tells whether a claim is really lost. */
  private isCatchingUp(): boolean {
    const now = performance.now();
    const heartbeatMs = this.timings.heartbeat * 1000;
    if (now - this.checkedAt > heartbeatMs) this.resumedAt ??= now;
    this.checkedAt = now;
    if (this.resumedAt !== undefined && now - this.resumedAt > 2 * heartbeatMs) this.resumedAt = undefined;
    return this.resumedAt !== undefined;
  }

  private abortAttemptsOf(lost: ReadonlySet<Claim>): void {
    for (const attempt of this.inHand.running()) {
      if (!lost.has(attempt.claimed.claim)) continue;
      attempt.abort(
        new InterruptionError('The delivery was taken over, because its heartbeat did not reach the store.'),
      );
    }
  }
}
