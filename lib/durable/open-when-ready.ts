import { setTimeout as sleep } from 'node:timers/promises';
import { logWarning } from '../support/log.js';
import type { DurableEventsModuleOptions } from './durable-module-options.js';
import { type EventStore, StoreNotReadyError, type StoreOpener } from './store/event-store.js';
import { timingsOf } from './timings.js';

/** Opens the store, and waits for one that is not there yet. It stops trying when the app `isClosing`. */
export async function openWhenReady(
  opener: StoreOpener,
  options: DurableEventsModuleOptions,
  isClosing: () => boolean,
): Promise<EventStore> {
  const { startUp, poll } = timingsOf(options);
  const deadline = performance.now() + startUp * 1000;
  for (let tries = 1; ; tries++) {
    try {
      return await opener.open(options);
    } catch (error) {
      if (!(error instanceof StoreNotReadyError) || performance.now() > deadline) throw error;
      if (tries === 1) logWarning(`${error.message} Start-up keeps trying for up to ${startUp} s.`);
      await sleep((poll * 1000) / 2);
      if (isClosing()) throw error;
    }
  }
}
