import { withTimeLimit } from '../../support/time-limit.js';
import type { OtherReaders } from '../cluster/other-readers.js';
import type { DurableListener } from '../durable-listener.js';
import type { ContextCarrier } from '../propagation/context-carrier.js';
import type { Unplaced } from '../store/dispatch/exchange.js';
import type { DeliveryData, Placement } from '../store/new-delivery.js';

/** All the listener's later deliveries wait for a placement, so it gets less time than an attempt. */
const LONGEST_PLACING_SECONDS = 10;

/** Works out the keys, delays and priorities of deliveries whose publisher lacked the listener. */
export class Placer {
  constructor(
    private readonly carrier: ContextCarrier,
    private readonly otherReaders: OtherReaders,
  ) {}

  /** By id. It stops at a delivery that has to be left to another instance. */
  async placeAll(
    listener: DurableListener,
    unplaced: readonly Unplaced[],
  ): Promise<Record<string, Placement>> {
    const placements: Record<string, Placement> = {};
    for (let start = 0; start < unplaced.length; start += listener.concurrency) {
      const some = unplaced.slice(start, start + listener.concurrency);
      const found = await Promise.all(some.map(({ id, data }) => this.place(listener, id, data)));
      found.forEach((placement, index) => {
        if (placement) placements[some[index]!.id] = placement;
      });
      if (found.includes(undefined)) break;
    }
    return placements;
  }

  private async place(
    listener: DurableListener,
    id: string,
    data: DeliveryData,
  ): Promise<Placement | undefined> {
    try {
      const event = listener.read(data);
      return await this.placeInContext(listener, event, data).catch((): Placement => {
        // A propagator that fails just now must not cost the event its place in the order. But unless its filters have
        // let it through, it must not stand for another event.
        const placement = listener.placementOf(event);
        if (!listener.hasFilters) return placement;
        return placement.debounce ? listener.placementAlone(id) : { ...placement, verdict: 'undecided' };
      });
    } catch (error) {
      const isForAnother = await this.otherReaders.isForAnotherInstance(listener, data, error);
      return isForAnother ? undefined : listener.placementAlone(id);
    }
  }

  private placeInContext(listener: DurableListener, event: object, data: DeliveryData): Promise<Placement> {
    const { unfiltered } = data;
    let placement: Placement = { verdict: 'refused' };
    const placing = this.carrier.restoreApart(this.carrier.read(data), async () => {
      if (unfiltered && !(await listener.wantsRemote(event, unfiltered.sourceClasses))) return;
      placement = listener.placementOf(event);
    });
    const seconds = Math.min(listener.settings.timeoutSeconds, LONGEST_PLACING_SECONDS);
    const placed = placing.then(() => placement);
    return withTimeLimit(placed, seconds * 1000, () => {
      throw new Error('A propagator or a condition has not answered.');
    });
  }
}
