import { type CoreOwner, EventCore } from '../core/event-core.js';
import type { MulticasterOptions } from '../core/multicaster-options.js';
import { type EventType, formFor, inherits, shapeOfClass } from '../events/event-type.js';
import { NamedEvent } from '../events/named-event.js';
import type { DeliveryOptions } from '../events/publication.js';
import { compareListeners, type Listener } from '../listeners/listener.js';
import { tracingPlugins } from '../tracing/tracing-plugins.js';
import type { ApplicationEventMulticaster } from './application-event-multicaster.js';
import { adopt, SimpleApplicationEventMulticaster } from './simple-application-event-multicaster.js';

// eslint-disable-next-line @typescript-eslint/unbound-method -- it is only compared
const builtInMulticast = SimpleApplicationEventMulticaster.prototype.multicastEvent;

/** How an app works with its multicaster, whoever wrote that. */
export class MulticasterLink {
  readonly core: EventCore;
  /** Written from scratch: it does the matching and the loop, and the core runs each listener with its options. */
  readonly isForeign: boolean;
  /** While the multicaster's `multicastEvent` is this one, neither overridden nor spied on, it can be passed by. */
  readonly builtInMulticast: unknown = builtInMulticast;

  constructor(
    place: string,
    readonly multicaster: ApplicationEventMulticaster,
    owner: CoreOwner,
    options: MulticasterOptions,
  ) {
    const isBuiltIn = multicaster instanceof SimpleApplicationEventMulticaster;
    this.isForeign = !isBuiltIn;
    this.core = isBuiltIn ? adopt(place, multicaster, owner, options) : new EventCore(place, owner, options);
    for (const plugin of tracingPlugins) this.core.use(plugin);
  }

  addAll(listeners: Iterable<Listener>): void {
    for (const listener of this.isForeign ? [...listeners].sort(compareListeners) : listeners)
      this.add(listener);
  }

  /** Returns the listener as it is registered. */
  add(listener: Listener, ofPlugin = false): Listener {
    const { core, multicaster } = this;
    if (!this.isForeign || core.registry.twinOf(listener)) return core.add(listener, ofPlugin);
    const dispose = (): void => {
      multicaster.removeApplicationListener(adapter);
      listener.dispose?.();
    };
    const registered = core.add({ ...listener, dispose }, ofPlugin);
    const { id, order, priority } = registered;
    const adapter = {
      id,
      getOrder: () => (priority ? -Infinity : order),
      supportsEventType: (type: EventType) => mayHear(registered, type.prototype as object),
      onApplicationEvent: (event: unknown, options?: DeliveryOptions) =>
        core.multicast(event, options, [registered]),
    };
    multicaster.addApplicationListener(adapter);
    return registered;
  }
}

// A user's multicaster knows only classes, so it hands over every named event, and the core looks at the name.
function mayHear(listener: Listener, prototype: object): boolean {
  if (listener.patterns && inherits(prototype, NamedEvent)) return true;
  return formFor(listener, shapeOfClass(prototype)) !== undefined;
}
