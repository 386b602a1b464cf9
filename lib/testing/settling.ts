import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import type { PluginHost } from '../context/plugin-host.js';
import type { DurablePort } from '../durable/durable-port.js';
import type { PublicationCounts } from '../durable/event-publications.js';
import { withTimeLimit } from '../support/time-limit.js';
import { describeError, tally } from '../support/log.js';
import type { ManualClock } from './manual-clock.js';

const PAUSE_MS = 5;
/** These have no pause between them, since `advance` may settle thousands of times. */
const QUICK_LOOKS = 20;

type ListenerCounts = PublicationCounts['listeners'][number];

/** Waits until an app has nothing left to do. Listeners may publish, so one look at each part would not tell. */
export class Settling {
  private publishes = 0;
  /** What each delivery's latest attempt threw. The store has only its text. */
  private readonly thrownByDelivery = new Map<string, unknown>();
  private readonly thrownByListener = new Map<string, unknown>();

  constructor(
    private readonly host: PluginHost,
    private readonly durable: DurablePort | undefined,
    private readonly clock: ManualClock | undefined,
  ) {
    host.use({
      onAccepted: () => {
        this.publishes++;
      },
    });
    durable?.onFailure((listenerId, _event, error, { id }) => {
      this.thrownByDelivery.set(id, error);
      this.thrownByListener.set(listenerId, error);
    });
  }

  async wait(place: string, timeoutMs: number, allowFailures: boolean): Promise<void> {
    const { host, durable, clock } = this;
    if (host.heldEvents)
      throw new Error(`${place}: no listener runs before the app is initialised. Call init().`);
    let backlog: ListenerCounts[] = [];
    let isLate = false;
    const look = async (): Promise<void> => {
      let wasDone = false;
      for (let looks = 0; !isLate; looks++) {
        const before = this.publishes;
        const wasIdle = host.describeWork().length === 0;
        const listeners = await this.readListeners();
        const failing = allowFailures ? [] : listeners.filter(({ failed }) => failed > 0);
        backlog = listeners.filter(
          (counts) => this.hasWork(counts) && !(failing.includes(counts) && isStuck(counts)),
        );
        const isIdle = wasIdle && before === this.publishes && host.describeWork().length === 0;
        const isDone = isIdle && backlog.length === 0;
        if (isDone && wasDone) return this.rejectIfAny(place, failing);
        wasDone = isDone;
        // A schedule has settled when its next tick is stored, so that a test can run that one too.
        if (isDone) await durable?.advanceSchedules();
        else if (clock) clock.wake();
        else if (isIdle) await durable?.hurry(backlog.map(({ listenerId }) => listenerId));
        await (isDone || (clock && looks < QUICK_LOOKS) ? setImmediate() : sleep(PAUSE_MS));
      }
    };
    await withTimeLimit(look(), timeoutMs, () => {
      isLate = true;
      const stored = backlog.map((counts) => this.describe(counts));
      throw new Error(
        `${place}: listeners were not done within ${timeoutMs} ms. Running: ${tally(host.describeWork()) || 'none'}. ` +
          `Stored: ${stored.join(', ') || 'none'}. Let them finish, or raise timeoutMs.`,
      );
    });
  }

  /** The durable listeners that this app runs. */
  private async readListeners(): Promise<ListenerCounts[]> {
    const { durable, clock } = this;
    if (!durable) return [];
    const { listeners } = await durable.publications.counts();
    return listeners
      .filter(({ registered, listenerId }) => registered && durable.isWorked(listenerId))
      .map((counts) =>
        !clock && durable.isScheduled(counts.listenerId) ? withoutNextTicks(counts) : counts,
      );
  }

  /** A listener that is paused, or that waits for the clock, only finishes what it has in hand. */
  private hasWork({ listenerId, active, pending, paused }: ListenerCounts): boolean {
    return active > 0 || (pending > 0 && !paused && !this.clock?.isWaiting(listenerId));
  }

  private async rejectIfAny(place: string, failing: readonly ListenerCounts[]): Promise<void> {
    for (const { listenerId } of failing) {
      const [oldest] = await this.durable!.publications.list({ listenerId, state: 'failed', limit: 1 });
      if (!oldest) continue;
      const counted = failing.map((counts) => `${counts.failed} of ${counts.listenerId}`).join(', ');
      throw new Error(
        `${place}: ${listenerId} has failed for good on ${oldest.eventName}, in attempt ${oldest.attempts}: ` +
          `${oldest.error}\nFailed deliveries: ${counted}. If the test expects them, pass { allowFailures: true }.`,
        { cause: this.thrownByDelivery.get(oldest.id) },
      );
    }
  }

  private describe({ listenerId, pending, active, failed, retrying }: ListenerCounts): string {
    const parts = [`${pending} pending`, `${active} active`];
    if (failed > 0) parts.push(`and ${failed} failed, which hold back their keys if they have any`);
    if (failed + retrying > 0 && this.thrownByListener.has(listenerId))
      parts.push(`last error: ${describeError(this.thrownByListener.get(listenerId)).message}`);
    return `${listenerId} (${parts.join(', ')})`;
  }
}

/** All that the listener has left waits behind failed deliveries. */
function isStuck({ active, pending, blocked }: ListenerCounts): boolean {
  return active === 0 && pending === blocked;
}

function withoutNextTicks(counts: ListenerCounts): ListenerCounts {
  return { ...counts, pending: counts.pending - counts.delayed };
}
