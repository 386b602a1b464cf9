import { type EventType, inherits, prototypeOf } from '../events/event-type.js';
import { NamedEvent } from '../events/named-event.js';
import { isObject } from '../support/check-options.js';
import { classNameOf } from '../support/log.js';
import { BodyReader } from './body-reader.js';
import { BodyWriter } from './body-writer.js';
import { ClassCatalog, isHeard } from './class-catalog.js';
import { type EventCodec, storedClassOf } from './event-codec.js';
import { damaged } from './leaf-entries.js';
import { whyUnnamed } from './storable.js';
import { asStoredEvent, NAMED_FORMAT, type StoredEvent } from './stored-event.js';

export type { StoredEvent };

export interface EventSerializerOptions {
  /** As accepted by `checkCodecs`. */
  readonly codecs?: readonly EventCodec[];
  readonly maxBytes: number;
  /** The source of the events that are read. */
  readonly source: object;
}

/**
 * Turns one app's events into text and back. `types` are always the classes that the listeners name: where two
 * classes share a stored name, the one that they hear is meant.
 */
export class EventSerializer {
  readonly catalog: ClassCatalog;
  private checkedTypes: readonly EventType[] = [];

  constructor(private readonly options: EventSerializerOptions) {
    this.catalog = new ClassCatalog((options.codecs ?? []).map(storedClassOf));
  }

  /** Changes whenever a class is registered. */
  get revision(): number {
    return this.catalog.revision;
  }

  /** Throws for whatever would not come back the same, and names the field. */
  write(event: object, types: readonly EventType[], maxBytes = this.options.maxBytes): StoredEvent {
    const place = classNameOf(event);
    const name = this.nameOf(prototypeOf(event));
    if (name === undefined) throw new TypeError(`Cannot store ${place}: ${whyUnnamed(event)}.`);
    const writer = new BodyWriter(this.catalog, types, maxBytes);
    const body = writer.write(event, place);
    return { v: writer.format, event: name, body };
  }

  /** Like `write`, but it needs no stored name, and comes back as a plain `NamedEvent`. */
  writeNamed({ name, payload }: NamedEvent): StoredEvent {
    const body = this.writeValue({ name, payload }, `NamedEvent(${JSON.stringify(name)})`);
    // The body has the exact name, since `jsonb` does not take every character.
    return { v: NAMED_FORMAT, event: name.replace(/[\0\p{Cs}]/gu, '\uFFFD'), body };
  }

  /** Throws an `UnknownClassError` if an instance with other or newer classes might read the event. `types` do not limit named events. */
  read(data: unknown, types: readonly EventType[]): object {
    const { v, event: name, body } = asStoredEvent(data);
    if (v === NAMED_FORMAT) return this.readNamed(body);
    const event = this.readBody(body, types);
    const storedClass = this.catalog.resolve(name, 1, types);
    const isNamedClass = isObject(event) && prototypeOf(event) === storedClass.type.prototype;
    if (isNamedClass && isHeard(storedClass, types)) return event;
    throw new Error(
      `The delivery holds a "${name}", which this listener does not hear. Listen to it, or cancel the delivery.`,
    );
  }

  /** Writes anything that an event may hold. `place` names the value in an error. */
  writeValue(value: unknown, place: string): string {
    return new BodyWriter(this.catalog, [], this.options.maxBytes).write(value, place);
  }

  readValue(text: string): unknown {
    return this.readBody(text, []);
  }

  /** The stored name of exactly this class, from its codec or its decorator. */
  nameOf(prototype: object): string | undefined {
    return this.catalog.classOf(prototype)?.name;
  }

  /** The stored names of the known classes that inherit from one of `types`. */
  namesHeardBy(types: readonly EventType[]): string[] {
    return [...this.catalog.byName]
      .filter(([, classes]) => classes.some((storedClass) => isHeard(storedClass, types)))
      .map(([name]) => name);
  }

  /** Each stored name once, with the version of its newest class. */
  knownClasses(): { name: string; version: number }[] {
    return Array.from(this.catalog.byName, ([name, [newest]]) => ({ name, version: newest!.version }));
  }

  /** Newest first, those from before a hot reload included. */
  prototypesNamed(name: string): object[] {
    return (this.catalog.byName.get(name) ?? []).map(({ type }) => type.prototype as object);
  }

  /** Throws if two different classes that these or earlier `types` hear share a name. */
  checkNames(types: readonly EventType[]): void {
    const allTypes = [...new Set([...this.checkedTypes, ...types])];
    for (const name of this.namesHeardBy(types)) this.catalog.resolve(name, 1, allTypes);
    this.checkedTypes = allTypes;
  }

  /** Whether `type` is one of the app's own classes, and neither it nor a subclass has a stored name. */
  lacksStoredName(type: EventType): boolean {
    const isBuiltIn =
      Reflect.get(globalThis, type.name) === type || inherits(type.prototype as object, Error);
    return !isBuiltIn && this.namesHeardBy([type]).length === 0;
  }

  private readNamed(body: string): NamedEvent {
    const { name, payload } = Object(this.readValue(body)) as Record<string, unknown>;
    if (typeof name !== 'string') throw damaged();
    return new NamedEvent(name, payload);
  }

  private readBody(body: string, types: readonly EventType[]): unknown {
    const reader = new BodyReader(
      (name, version) => this.catalog.resolve(name, version, types),
      this.options.source,
    );
    return reader.read(body);
  }
}
