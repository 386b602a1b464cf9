import { ApplicationEvent } from './application.event.js';

/** An event that this package publishes. The module's `async: true` leaves these in line. */
export abstract class BuiltInEvent extends ApplicationEvent {}

const lastWords = new WeakSet<object>();

/** Marks an event of an app that is going down: no limit refuses it, and no listener's error stops it. */
export function asLastWord<E extends BuiltInEvent>(event: E): E {
  lastWords.add(event);
  return event;
}

export function isLastWord(event: unknown): boolean {
  return lastWords.has(event as object);
}
