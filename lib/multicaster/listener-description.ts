import type { EventCore } from '../core/event-core.js';
import { type EventShape, formFor, shapeOfClass } from '../events/event-type.js';
import { NamedEvent } from '../events/named-event.js';
import { type Listener, runsAsync } from '../listeners/listener.js';
import type { TransactionPhase } from '../listeners/transaction-phase.js';

/** A listener and how it runs. */
export interface ListenerDescription {
  readonly id: string;
  readonly order: number;
  /** Whether it has `@PriorityOrder`. */
  readonly priority: boolean;
  /** Whether it runs on the executor. */
  readonly async: boolean;
  /** Whether a condition or a test of the source may pass it over. */
  readonly conditional: boolean;
  /** The phase of the transaction that it waits for, if any. */
  readonly phase?: TransactionPhase;
  readonly durable: boolean;
}

/** An event class, a name or a pattern, with the listeners that would hear it, in delivery order. */
export interface EventDescription {
  /** The name of the class, or the name or the pattern as a listener gives it. */
  readonly event: string;
  readonly listeners: readonly ListenerDescription[];
}

/** One entry for each class, name and pattern that a listener gives, and a last one for the listeners that give none. */
export function describeEvents({ registry, settings }: EventCore): EventDescription[] {
  const all = registry.all();
  const smart = all.filter((listener) => listener.supportsEventType && !listener.declaredIn);
  const types = new Set(all.flatMap((listener) => (smart.includes(listener) ? [] : listener.types)));
  const patterns = new Set(all.flatMap((listener) => listener.patterns ?? []));
  const describe = (event: string, shape: EventShape): EventDescription => {
    const listeners = registry
      .candidatesFor(shape)
      .filter((listener) => registry.isUsers(listener) && formFor(listener, shape));
    return {
      event,
      listeners: listeners.map((each) => describeListener(each, settings.async, shape)),
    };
  };
  const events = [
    ...Array.from(types, (type) => describe(type.name, shapeOfClass(type.prototype as object))),
    ...Array.from(patterns, (name) => describe(name, { ...shapeOfClass(NamedEvent.prototype), name })),
  ];
  const listeners = registry
    .candidatesFor(ANY_EVENT)
    .filter((listener) => smart.includes(listener))
    .map((listener) => describeListener(listener, settings.async));
  return listeners.length > 0 ? [...events, { event: '(chosen by supportsEventType)', listeners }] : events;
}

const ANY_EVENT: EventShape = { bare: Object.prototype };

export function describeListener(
  listener: Listener,
  asyncByDefault: boolean | undefined,
  shape = ANY_EVENT,
): ListenerDescription {
  const { id, order, priority, options, supportsSourceType } = listener;
  return {
    id,
    order,
    priority,
    async: runsAsync(listener, shape, asyncByDefault),
    conditional: Boolean(options.condition ?? options.source ?? supportsSourceType),
    ...(options.phase && { phase: options.phase }),
    durable: Boolean(options.durable),
  };
}
