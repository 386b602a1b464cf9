import type { DeliveryOptions } from '../events/publication.js';
import type { Listener } from '../listeners/listener.js';

/** What a multicaster needs from the app around it. */
export interface MulticasterHost {
  /** The source of wrapped payloads. */
  readonly source: object;
  /** Publishes what a listener returned. Never throws. */
  publish(event: unknown, options?: DeliveryOptions): Promise<void>;
  /** Runs `task` outside any transaction. */
  detach<T>(task: () => T): T;
  /** Applies a listener's options, once, when it is registered. */
  wrap(listener: Listener): Listener;
}
