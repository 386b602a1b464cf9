import { BuiltInEvent } from '../events/built-in.event.js';
import { type EventShape, formFor, inherits } from '../events/event-type.js';
import type { Invoke, Listener } from '../listeners/listener.js';
import type { ListenerRunner } from './listener.runner.js';

export interface Step {
  readonly listener: Listener;
  /** Takes the event as it was published. */
  readonly invoke: Invoke;
}

/** The listeners of one event class in delivery order, with all that can be decided ahead already decided. */
export type Plan = readonly Step[];

export function runsAsync(listener: Listener, shape: EventShape, asyncByDefault = false): boolean {
  const { async, phase, durable } = listener.options;
  if (durable || phase === 'BEFORE_COMMIT') return false;
  return async ?? (asyncByDefault && !inherits(shape.bare, BuiltInEvent));
}

export function buildPlan(
  listeners: readonly Listener[],
  shape: EventShape,
  published: keyof EventShape,
  runner: ListenerRunner,
  asyncByDefault: boolean | undefined,
): Plan {
  const plan: Step[] = [];
  for (const listener of listeners) {
    const form = formFor(listener.types, shape, listener.supportsEventType);
    if (!form) continue;
    const run: Invoke =
      !listener.defers && runsAsync(listener, shape, asyncByDefault)
        ? (event, publication) => runner.callAsync(listener, event, publication)
        : listener.invoke;
    plan.push({
      listener,
      invoke: form === published ? run : (_, publication) => run(publication[form], publication),
    });
  }
  return plan;
}
