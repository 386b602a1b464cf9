import { DurableEvent } from '../../serialization/durable-event-decorator.js';

/** A tick of a schedule. It is the first argument of a method with `@OnSchedule`, and the same in every attempt. */
@DurableEvent('nestjs-context-events.tick')
export class ScheduledEvent {
  constructor(
    /** The time that the expression gave. If several have passed, it is the latest. After `runNow`, it is when the run began. */
    readonly dueAt: Date,
    /** How many earlier ticks this one stands for: the listener was busy or paused, or no instance ran. */
    readonly missed: number,
    /** The key that was given to `Schedules.set`. Missing for the listener's own schedule. */
    readonly key?: string,
  ) {}
}
