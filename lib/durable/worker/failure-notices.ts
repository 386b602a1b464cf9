import { AsyncResource } from 'node:async_hooks';
import type { PluginHost } from '../../context/plugin-host.js';
import type { EventSerializer } from '../../serialization/event-serializer.js';
import type { RemoteListeners } from '../cluster/remote-listeners.js';
import { DELIVERY_FAILED, DeliveryFailed } from '../delivery-failed.js';
import type { DurableListener } from '../durable-listener.js';
import { risingId } from '../store/rising-id.js';
import { sourceClassesOf } from '../publish/delivery-maker.js';
import type { ClaimedDelivery, Failure } from '../store/dispatch/exchange.js';
import type { DeliveryData } from '../store/new-delivery.js';

export interface NoticeParts {
  readonly host: PluginHost;
  readonly serializer: EventSerializer;
  readonly listeners: ReadonlyMap<string, DurableListener>;
  readonly remoteListeners: RemoteListeners;
  /** Publishes to all but the durable listeners. */
  readonly publishInProcess: (event: object) => void;
  readonly onStored: (listenerIds: readonly string[]) => void;
}

/**
 * Makes the `DeliveryFailed` of a last attempt. Its deliveries are stored as by a publisher that lacks their listeners,
 * so no filter or key of the user's can keep the failure from being recorded.
 */
export class FailureNotices {
  constructor(private readonly parts: NoticeParts) {}

  /** Call it in the context of the attempt, which the listeners in this process then get. */
  noticeOf(delivery: ClaimedDelivery, event: unknown, message: string): Failure['notice'] {
    if (delivery.data?.event === DELIVERY_FAILED) return undefined;
    const { host, listeners, remoteListeners, publishInProcess, onStored } = this.parts;
    const { listenerId, id: deliveryId, attempt: attempts } = delivery;
    const failed = new DeliveryFailed(host.context, { listenerId, deliveryId, event, attempts, message });
    const local = [...listeners.values()].filter((listener) => listener.hearsClass(DeliveryFailed));
    const ids = [...new Set([...local, ...remoteListeners.hearing(failed)].map(({ id }) => id))];
    const data = ids.length > 0 ? this.dataOf(failed, delivery.data) : undefined;
    return {
      deliveries: ids.map((id) => ({
        listenerId: id,
        id: risingId(),
        data: data!,
        needsAdmission: true,
      })),
      onRecorded: AsyncResource.bind(() => {
        if (ids.length > 0) onStored(ids);
        publishInProcess(failed);
      }),
    };
  }

  // With the context of the delivery that has failed, whose data may be damaged.
  private dataOf(failed: DeliveryFailed, original: DeliveryData | undefined): DeliveryData {
    const stored = this.write(failed);
    const unfiltered = { sourceClasses: sourceClassesOf(failed.source), heardAs: DELIVERY_FAILED };
    return {
      ...stored,
      context: original?.context,
      hints: original?.hints,
      unfiltered,
    };
  }

  private write(failed: DeliveryFailed): DeliveryData {
    const { serializer } = this.parts;
    try {
      return serializer.write(failed, [DeliveryFailed]);
    } catch {
      const withoutEvent = new DeliveryFailed(failed.source, { ...failed, event: undefined });
      return serializer.write(withoutEvent, [DeliveryFailed], Infinity);
    }
  }
}
