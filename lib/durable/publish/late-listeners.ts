import { getHeapStatistics } from 'node:v8';
import type { PluginHost } from '../../context/plugin-host.js';
import type { EventPlugin } from '../../core/plugin.js';
import { type EventType, inherits, prototypeOf } from '../../events/event-type.js';
import { NamedEvent } from '../../events/named-event.js';
import type { Publication } from '../../events/publication.js';
import type { Listener } from '../../listeners/listener.js';
import { isUnawaited } from './unawaited-writes.js';
import type { RemoteListener, RemoteListeners } from '../cluster/remote-listeners.js';

export interface LateParts {
  readonly host: PluginHost;
  readonly remoteListeners: RemoteListeners;
  readonly isStorable: (type: EventType) => boolean;
  /** Whether what this instance knows of the others' listeners is too old to rely on. */
  readonly isStale: () => boolean;
  /** Never rejects. */
  readonly catchUp: () => Promise<void>;
  readonly storeFor: (listeners: readonly RemoteListener[], publication: Publication) => Promise<void>;
  /** Called for a class that still has no durable listener. */
  readonly onUnheard: (event: unknown) => void;
}

/**
 * For a publisher that has been frozen or idle, and may not know of a listener that was deployed meanwhile. Until it
 * has looked again, each event that could be stored gets a last step, which looks and then stores it for the new ones.
 */
export class LateListeners implements EventPlugin {
  private step: { readonly known: readonly RemoteListener[]; readonly remove: () => void } | undefined;
  /** The events that have gone by without waiting for the look that is under way. */
  private unlooked = 0;

  constructor(private readonly parts: LateParts) {}

  onAccepted(): void {
    const { host, remoteListeners, isStale } = this.parts;
    const known = isStale() ? remoteListeners.all : undefined;
    if (known === this.step?.known) return;
    this.step?.remove();
    this.step = known && { known, remove: host.addListener(this.stepBeyond(known)) };
  }

  private stepBeyond(known: readonly RemoteListener[]): Listener {
    return {
      id: '(durable listeners that are new to this instance)',
      owner: known,
      types: [Object],
      supportsEventType: (type) =>
        inherits(type.prototype as object, NamedEvent) || this.parts.isStorable(type),
      order: Infinity,
      priority: false,
      options: {},
      defers: true,
      errorsReachPublisher: true,
      // A promise would keep the event in memory, and nothing slows a publisher down that does not await it.
      invoke: (_event, publication) =>
        isUnawaited(publication) && isHeapHalfFull()
          ? this.passUnlooked(known, publication)
          : this.storeBeyond(known, publication),
    };
  }

  private async storeBeyond(known: readonly RemoteListener[], publication: Publication): Promise<void> {
    const { remoteListeners, isStorable, catchUp, storeFor, onUnheard } = this.parts;
    await catchUp();
    const event = publication.bare as object;
    const served = remoteListeners.hearing(event, known).map(({ id }) => id);
    const late = remoteListeners.hearing(event).filter(({ id }) => !served.includes(id));
    if (late.length > 0) await storeFor(late, publication);
    else if (isStorable(prototypeOf(event).constructor)) onUnheard(event);
  }

  /** The events are let go, so each listener that the look finds to be new is told that it may have missed them. */
  private passUnlooked(known: readonly RemoteListener[], { bare }: Publication): void {
    const { host, remoteListeners, catchUp } = this.parts;
    this.unlooked++;
    if (this.unlooked > 1) return;
    void catchUp().then(() => {
      const count = this.unlooked;
      this.unlooked = 0;
      const before = new Set(known.map(versionsOf));
      for (const { id } of remoteListeners.all.filter((each) => !before.has(versionsOf(each)))) {
        const error = new RangeError(
          `Up to ${count} events were not stored for ${id}, which was deployed since this instance last looked. ` +
            'Nobody awaited them, and the heap was too full to keep them. Await publishEvent or emitAsync.',
        );
        void host.reportError(error, bare, id);
      }
    });
  }
}

function versionsOf({ listenerVersions }: RemoteListener): string {
  return JSON.stringify(listenerVersions);
}

function isHeapHalfFull(): boolean {
  const { used_heap_size: used, heap_size_limit: limit } = getHeapStatistics();
  return used > limit / 2;
}
