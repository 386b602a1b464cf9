import type { EventType } from '../events/event-type.js';

// Classes belong to the process, not to an app. A listener for a base class finds its subclasses here.
const names = new Map<object, string>();

/**
 * Gives a class the name under which its instances are stored, so that the class itself can be renamed. Each
 * subclass needs its own, and so does a class whose instances sit in an event's fields.
 *
 * @example
 * ```ts
 * @DurableEvent('order.placed')
 * class OrderPlaced extends ApplicationEvent {}
 * ```
 */
export function DurableEvent(name: string): (target: EventType) => void {
  return (target) => {
    if (typeof name !== 'string' || !/^[^\p{Cc}\p{Cs}]+$/u.test(name)) {
      throw new TypeError(
        `${target.name}: @DurableEvent needs a name of printable text, such as 'order.placed'.`,
      );
    }
    names.set(target.prototype as object, name);
  };
}

/** The prototypes of the decorated classes, with their names. Classes are only ever added. */
export const storedNames: ReadonlyMap<object, string> = names;
