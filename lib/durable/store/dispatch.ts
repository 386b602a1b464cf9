import { entryOf } from '../../support/maps.js';
import type { ActivityCount } from './delivery-admin.js';
import { claimedDeliveries } from './dispatch/claimed.js';
import type { Claim, ClaimedDelivery } from './dispatch/exchange.js';
import { ListenerDispatch } from './dispatch/listener-dispatch.js';
import type { ClaimOfListener, Findings } from './driver/driver.js';
import { escapeListenerId, unescapeListenerId } from './listener-id.js';
import type { StoreContext } from './store-context.js';

export interface Renewal {
  readonly kept: readonly Claim[];
  /** They are no longer this instance's. A claim that is locked just now is in neither list. */
  readonly lost: readonly Claim[];
}

/** The store, as a worker sees it. */
export class Dispatch {
  private readonly listeners = new Map<string, ListenerDispatch>();

  constructor(private readonly context: StoreContext) {}

  of(listenerId: string): ListenerDispatch {
    return entryOf(this.listeners, listenerId, () => new ListenerDispatch(this.context, listenerId));
  }

  /** By listener id, for those that have work which nobody may have announced. */
  async poll(listeners: readonly { id: string; everyInstance: boolean }[]): Promise<Map<string, Findings>> {
    const { driver, instanceId, timings } = this.context;
    const asked = listeners.map(({ id, everyInstance }) => ({
      listener: this.of(id).listener,
      instance: everyInstance ? instanceId : undefined,
    }));
    const [findings] = await Promise.all([
      driver.deliveries.poll(asked, timings.poll),
      ...listeners.map(({ id }) => this.of(id).check()),
    ]);
    return new Map(
      findings.map((found) => {
        const listenerId = unescapeListenerId(found.listener);
        return [listenerId, { ...found, hasDue: found.hasDue && !this.of(listenerId).isAtLimit }];
      }),
    );
  }

  async renew(claims: readonly Claim[]): Promise<Renewal> {
    const { driver, timings } = this.context;
    const answers = await driver.deliveries.renew(claims.map(asStored), timings.claimLease);
    return {
      kept: claims.filter((_, index) => answers[index] === 'kept'),
      lost: claims.filter((_, index) => answers[index] === 'lost'),
    };
  }

  /** The ids of the deliveries in these claims that somebody has aborted. */
  async abortedIn(claims: readonly Claim[]): Promise<Set<string>> {
    const active = await this.context.driver.deliveries.readActive(claims.map(asStored));
    return new Set(active.filter(({ ending }) => ending === 'aborted').map(({ id }) => id));
  }

  /**
   * Takes some deliveries whose claims have lapsed, so that their attempts can be failed. Those of other listeners
   * than these are first left to an instance that has them.
   */
  async takeOver(listenerIds: readonly string[]): Promise<ClaimedDelivery[]> {
    const { driver, timings } = this.context;
    const keptAt = performance.now();
    const listeners = listenerIds.map(escapeListenerId);
    const adopted = await driver.deliveries.adopt(listeners, timings.claimLease, 2 * timings.supervision);
    return adopted.flatMap(({ claim: { listener, id }, rows }) =>
      claimedDeliveries(rows, { listenerId: unescapeListenerId(listener), id, keptAt }),
    );
  }

  addActivity(counts: readonly ActivityCount[]): Promise<void> {
    return this.context.driver.queries.addActivity(counts);
  }
}

function asStored({ listenerId, id }: Claim): ClaimOfListener {
  return { listener: escapeListenerId(listenerId), id };
}
