import { type EventType, formFor, shapeOfClass } from '../events/event-type.js';
import type { DeliveryOptions } from '../events/publication.js';
import { compareListeners, type Listener } from '../listeners/listener.js';
import { classNameOf } from '../support/log.js';
import { attempt, DONE } from '../support/promises.js';
import type { Activities } from './activities.js';
import type { ApplicationEventMulticaster } from './application-event.multicaster.js';
import { DeliveryEngine } from './delivery.engine.js';
import type { MulticasterHost } from './multicaster-host.js';
import type { MulticasterOptions } from './multicaster-options.js';
import { adopt, SimpleApplicationEventMulticaster } from './simple-application-event.multicaster.js';

/** How an app works with its multicaster, whoever wrote that. */
export interface MulticasterLink {
  readonly engine: DeliveryEngine;
  readonly add: (listeners: Iterable<Listener>) => void;
  readonly multicast: (event: unknown, options: DeliveryOptions | undefined) => Promise<void>;
  readonly close: () => unknown;
}

/** `calls` gets the calls to a user's `multicastEvent`, which may wait before the engine hears of the event. */
export function linkMulticaster(
  place: string,
  multicaster: ApplicationEventMulticaster,
  host: MulticasterHost,
  options: MulticasterOptions,
  calls: Activities,
): MulticasterLink {
  const direct: MulticasterLink['multicast'] = (event, given) => multicaster.multicastEvent(event, given);
  const tracked: MulticasterLink['multicast'] = (event, given) => {
    const delivery = attempt(() => direct(event, given));
    return delivery === DONE ? DONE : calls.track(() => `the multicaster on ${classNameOf(event)}`, delivery);
  };
  if (!(multicaster instanceof SimpleApplicationEventMulticaster)) {
    return { ...linkForeign(multicaster, new DeliveryEngine(place, host, options)), multicast: tracked };
  }
  const { engine, close } = adopt(place, multicaster, host, options);
  return {
    engine,
    close,
    add(listeners) {
      for (const listener of listeners) engine.add(listener);
    },
    multicast: multicaster.constructor === SimpleApplicationEventMulticaster ? direct : tracked,
  };
}

// A multicaster written from scratch gets each listener as a smart listener. It does the matching and the loop;
// an engine of the app's own runs the listener, so that all options keep their meaning.
function linkForeign(
  multicaster: ApplicationEventMulticaster,
  engine: DeliveryEngine,
): Omit<MulticasterLink, 'multicast'> {
  const addOne = (given: Listener): void => {
    if (engine.registry.twinOf(given)) return;
    const listener = engine.add({ ...given, dispose: () => multicaster.removeApplicationListener(adapter) });
    const { id, order, priority, types, supportsEventType } = listener;
    const adapter = {
      id,
      getOrder: () => (priority ? -Infinity : order),
      supportsEventType: (type: EventType) =>
        formFor(types, shapeOfClass(type.prototype as object), supportsEventType) !== undefined,
      onApplicationEvent: (event: unknown, options?: DeliveryOptions) =>
        engine.multicast(event, options, listener),
    };
    multicaster.addApplicationListener(adapter);
  };
  return {
    engine,
    close: () => {},
    add: (listeners) => [...listeners].sort(compareListeners).forEach(addOne),
  };
}
