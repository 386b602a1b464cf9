import type { StoreTime } from '../durable/store/driver/delivery-row.js';
import type { EventStore } from '../durable/store/event-store.js';
import { escapeListenerId } from '../durable/store/listener-id.js';
import { MemoryTables } from './memory/memory-tables.js';
import { WatchedDispatch, type Watcher } from './watched-dispatch.js';

/** What a sum of seconds may be off by, in milliseconds. */
const ROUNDING = 0.01;

/** The store has told a listener with free slots that it has nothing for it. */
interface Refusal {
  /** The state of the store in which it said so. */
  readonly moment: string;
  /** When it may have something. */
  readonly until: StoreTime;
}

/**
 * The time of an in-memory store, which moves only when a test says so. It knows no rule: it learns what falls due next
 * from what the store answers the worker.
 */
export class ManualClock {
  // On a whole second, so that sums of whole seconds are exact.
  private time = Math.floor(Date.now() / 1000) * 1000;
  readonly tables = new MemoryTables(() => this.time);
  /** Has the worker ask the store again, for every listener. */
  wake = (): void => {};
  private readonly byListener = new Map<string, Refusal>();
  /** Only one listener asks for a queue that is at its limit. */
  private readonly byQueue = new Map<string | undefined, Refusal>();
  /** The queue of each listener. */
  private readonly queues = new Map<string, string | undefined>();

  /** The store, with this clock listening to its answers. */
  watch(store: EventStore): EventStore {
    this.wake = store.cluster.wakeAll;
    return { ...store, dispatch: new WatchedDispatch(store.context, this.note) };
  }

  /** Whether none of the listener's deliveries can begin before the clock moves. */
  isWaiting(listenerId: string): boolean {
    if (this.tables.deliveries.incoming.first([escapeListenerId(listenerId)])) return false;
    const refusals = [this.byListener.get(listenerId), this.byQueue.get(this.queues.get(listenerId))];
    return refusals.some((refusal) => refusal?.moment === this.moment);
  }

  /** `settle` resolves when each listener that has deliveries `isWaiting`. */
  async advance(seconds: number, settle: () => Promise<void>): Promise<void> {
    const end = this.time + Math.round(seconds * 1000);
    await settle();
    while (this.time < end) {
      this.time = Math.min(this.nextDue, end);
      // The app has been running all that time.
      await this.tables.records.update('instance', { gone: false }, { seenAt: this.time });
      await settle();
    }
  }

  private get nextDue(): StoreTime {
    const current = [...this.byListener.values(), ...this.byQueue.values()].filter(
      ({ moment }) => moment === this.moment,
    );
    return Math.min(...current.map(({ until }) => until));
  }

  private get moment(): string {
    return `${this.time} ${this.tables.deliveries.writes}`;
  }

  private readonly note: Watcher = async (listenerId, demand, exchange) => {
    const { moment } = this;
    const queue = demand?.listener.queue?.name;
    const isPaused = this.tables.isPaused(escapeListenerId(listenerId));
    if (demand) this.queues.set(listenerId, queue);
    const result = await exchange();
    const seconds = result.rest?.seconds ?? result.againInSeconds ?? Infinity;
    if (!demand?.freeSlots || seconds <= 0) return result;
    // An exchange that has claimed something has also ended its moment.
    const refusal = { moment, until: this.time + Math.max(1, Math.ceil(seconds * 1000 - ROUNDING)) };
    if (result.rest?.isForQueue) this.byQueue.set(queue, refusal);
    else if (!isPaused) this.byListener.set(listenerId, refusal);
    return result;
  };
}
