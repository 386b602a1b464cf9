import type { EventType } from '../events/event-type.js';
import { aFunction, aWholeNumber, checkOptions, type Rules } from '../support/check-options.js';
import { addDecoratedClass } from './decorated-classes.js';
import { aStoredName } from './stored-class.js';

/** The options of `@DurableEvent`. */
export interface DurableEventOptions {
  /** The version of the class's fields. Raise it when stored events need an `upgrade`. Default: 1. */
  version?: number;
  /** Turns the fields of an older version into today's, synchronously. Without it they are kept as they are. */
  upgrade?(this: void, fields: Record<string, unknown>, storedVersion: number): object;
}

const rules: Rules<DurableEventOptions> = { version: aWholeNumber(1), upgrade: aFunction };

/**
 * Gives a class the name under which its instances are stored, so that the class itself can be renamed. Each
 * subclass needs its own, and so does a class whose instances sit in an event's fields.
 *
 * @example
 * ```ts
 * @DurableEvent('order.placed', { version: 2, upgrade: (fields) => ({ ...fields, tags: [] }) })
 * class OrderPlaced extends ApplicationEvent {}
 * ```
 */
export function DurableEvent(name: string, options: DurableEventOptions = {}): (target: EventType) => void {
  return (target) => {
    if (!aStoredName.test(name)) {
      throw new TypeError(
        `${target.name}: @DurableEvent needs a name of printable text, such as 'order.placed'.`,
      );
    }
    checkOptions(`@DurableEvent on ${target.name}`, options, rules);
    const { version = 1, upgrade } = options;
    addDecoratedClass({ name, version, upgrade, type: target, isCodec: false });
  };
}
