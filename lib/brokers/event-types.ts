import type { ReceivedTypes } from '../durable/durable-port.js';
import { whyNotName } from '../events/event-name.js';
import type { EventType } from '../events/event-type.js';
import { anyMatches } from '../events/pattern-set.js';
import { isHeard } from '../serialization/class-catalog.js';
import type { EventSerializer } from '../serialization/event-serializer.js';
import type { StoredClass } from '../serialization/stored-class.js';
import type { EventList } from './broker-module-options.js';

/** A deploy may bring the class, so a retry can help. */
export class NewerVersion extends Error {}

/** The `type`s of messages that a list of classes, names and patterns stands for. A class includes its subclasses. */
export class EventTypes {
  readonly classes: readonly EventType[];
  private readonly names: readonly string[];

  constructor(
    events: EventList,
    private readonly serializer: EventSerializer,
  ) {
    this.classes = events.filter((each) => typeof each !== 'string');
    this.names = events.filter((each) => typeof each === 'string');
  }

  check(place: string): void {
    const unnamed = this.classes.find((type) => this.serializer.namesHeardBy([type]).length === 0);
    if (unnamed) {
      throw new TypeError(
        `${place}: ${unnamed.name} has no stored name. Put @DurableEvent('...') on that class.`,
      );
    }
    this.serializer.checkNames(this.classes);
  }

  patterns(): string[] {
    return [...this.serializer.namesHeardBy(this.classes), ...this.names];
  }

  /** For the other instances of a group. */
  describe(): ReceivedTypes {
    const names = this.serializer.namesHeardBy(this.classes).sort();
    const versions = Object.fromEntries(names.map((name) => [name, this.resolve(name).version]));
    return { versions, patterns: this.names };
  }

  /** A class counts unless it is older than `version`. */
  has(type: string, version = 1): boolean {
    return this.hasClass(type) ? !(version > this.resolve(type).version) : isNamedBy(this.names, type);
  }

  /** Nothing for a named event. Throws if the class here is older than `version`. */
  classFor(type: string, version: number): StoredClass | undefined {
    return this.hasClass(type) ? checkVersion(this.resolve(type), version) : undefined;
  }

  private resolve(type: string): StoredClass {
    return this.serializer.catalog.resolve(type, 1, this.classes);
  }

  private hasClass(type: string): boolean {
    return this.serializer.catalog.byName.get(type)?.some((each) => isHeard(each, this.classes)) ?? false;
  }
}

/** Like `EventTypes.has`, for what other instances have described. */
export function anyReceives(received: readonly ReceivedTypes[], type: string, version = 1): boolean {
  return received.some(({ versions, patterns }) =>
    Object.hasOwn(versions, type) ? versions[type]! >= version : isNamedBy(patterns, type),
  );
}

function isNamedBy(patterns: readonly string[], type: string): boolean {
  return !whyNotName(type) && anyMatches(patterns, type);
}

export function checkVersion(storedClass: StoredClass, version: number): StoredClass {
  if (version <= storedClass.version) return storedClass;
  throw new NewerVersion(
    `The message holds version ${version} of "${storedClass.name}", and this app has version ${storedClass.version}. ` +
      'Deploy the newer class, and run the delivery again.',
  );
}
