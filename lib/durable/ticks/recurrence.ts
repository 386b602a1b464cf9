/**
 * In the `durable` options of a listener whose events come from the clock. Its value is a function that takes the
 * provider at start-up, and gives the `Recurrence` or throws if the schedule is wrong.
 */
export const RECURRENCE = Symbol.for('nestjs-context-events:recurrence');

/** What a listener's decorator says of its ticks. */
export interface Recurrence {
  /** With `false`, it has only the ticks that `Schedules.set` gives it. */
  readonly expression: string | false;
  readonly timeZone: string;
}
