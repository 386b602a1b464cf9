import { BuiltInEvent } from '../events/built-in.event.js';
import { type EventShape, formFor, inherits } from '../events/event-type.js';
import type { Invoke, Listener, Method } from '../listeners/listener.js';
import type { ListenerRunner } from './listener.runner.js';

export interface Step {
  readonly listener: Listener;
  /** Takes the event as it was published. */
  readonly invoke: Invoke;
  /** With `target`, the call that `invoke` would make, if it has a shortcut. */
  method: Method | undefined;
  readonly target: unknown;
}

const ALWAYS_LOOKED_UP = 1000;
const THEN_EVERY = 100;

/** The listeners of one event class in delivery order, with all that can be decided ahead already decided. */
export class Plan {
  private uses = 0;
  private usesUntilLookUp = 0;

  constructor(readonly steps: readonly Step[]) {}

  /**
   * Called for each event. Looking a method up costs as much as calling it, yet a spy or a late wrapper must not be
   * passed over. So that is done for each event at first, and now and then once the class has proved busy.
   */
  use(): void {
    if (--this.usesUntilLookUp <= 0) this.lookUpMethods();
  }

  private lookUpMethods(): void {
    for (const step of this.steps) {
      const { shortcut } = step.invoke;
      step.method = shortcut?.holder[shortcut.key];
    }
    if (this.uses < ALWAYS_LOOKED_UP) this.uses++;
    this.usesUntilLookUp = this.uses < ALWAYS_LOOKED_UP ? 1 : THEN_EVERY;
  }
}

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
  const steps: Step[] = [];
  for (const listener of listeners) {
    const form = formFor(listener.types, shape, listener.supportsEventType);
    if (!form) continue;
    const run: Invoke =
      !listener.defers && runsAsync(listener, shape, asyncByDefault)
        ? (event, publication) => runner.callAsync(listener, event, publication)
        : listener.invoke;
    const invoke: Invoke = form === published ? run : (_, publication) => run(publication[form], publication);
    steps.push({ listener, invoke, method: undefined, target: invoke.shortcut?.target });
  }
  return new Plan(steps);
}
