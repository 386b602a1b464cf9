import { type EventType, inherits } from '../events/event-type.js';
import { storedNames } from './durable-event.decorator.js';

/** The classes that one listener's jobs may hold. No other is ever built from a stored name. */
export class EventCatalog {
  private byName = new Map<string, object[]>();
  private indexed = 0;

  constructor(private readonly types: readonly EventType[]) {}

  hears(prototype: object): boolean {
    return this.types.some((type) => inherits(prototype, type));
  }

  /** Throws unless the name stands for exactly one class. The listener's own events go before other classes. */
  prototypeNamed(name: unknown): object {
    const named = this.index().get(name as string) ?? [];
    const heard = named.filter((prototype) => this.hears(prototype));
    const [first, second] = heard.length > 0 ? heard : named;
    if (!first) {
      throw new Error(
        `No class has @DurableEvent(${JSON.stringify(name)}). Bring the name back, or discard the job.`,
      );
    }
    if (second) throw sharedName(String(name), first, second);
    return first;
  }

  private index(): Map<string, object[]> {
    if (this.indexed === storedNames.size) return this.byName;
    this.indexed = storedNames.size;
    this.byName = new Map();
    for (const [prototype, name] of storedNames)
      this.byName.set(name, [...(this.byName.get(name) ?? []), prototype]);
    return this.byName;
  }
}

export function sharedName(name: string, first: object, second: object): Error {
  return new Error(
    `${first.constructor.name} and ${second.constructor.name} both have @DurableEvent(${JSON.stringify(name)}). ` +
      'Give each class its own name.',
  );
}
