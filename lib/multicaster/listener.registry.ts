import type { EventShape, EventType } from '../events/event-type.js';
import { compareListeners, type Listener } from '../listeners/listener.js';
import { chainOf } from '../support/reflection.js';

/** The registered listeners, indexed so that neither a change nor a look-up walks those of other classes. */
export class ListenerRegistry {
  private readonly sequences = new Map<Listener, number>();
  private readonly byOwner = new Map<object, Set<Listener>>();
  private readonly byPrototype = new Map<object, Set<Listener>>();
  private sequence = 0;

  add(listener: Listener): void {
    this.sequences.set(listener, this.sequence++);
    for (const [index, key] of this.placesOf(listener)) {
      index.set(key, (index.get(key) ?? new Set()).add(listener));
    }
  }

  /** False if it was not registered. */
  remove(listener: Listener): boolean {
    for (const [index, key] of this.placesOf(listener)) {
      const listeners = index.get(key);
      if (listeners?.delete(listener) && listeners.size === 0) index.delete(key);
    }
    return this.sequences.delete(listener);
  }

  /** The registered listener that `listener` would repeat. */
  twinOf(listener: Listener): Listener | undefined {
    const ofOwner = this.byOwner.get(listener.owner);
    const ofType = ofOwner && this.byPrototype.get(listener.types[0]?.prototype as object);
    if (!ofOwner || !ofType) return undefined;
    return [...(ofOwner.size < ofType.size ? ofOwner : ofType)].find((other) => areTwins(listener, other));
  }

  all(): Listener[] {
    return [...this.sequences.keys()];
  }

  ownedBy(owner: object): Listener[] {
    return [...(this.byOwner.get(owner) ?? [])];
  }

  /** The listeners for any class that `shape` inherits from, in delivery order. */
  candidatesFor({ bare, wrapped }: EventShape): Listener[] {
    const prototypes = [...chainOf(bare), ...chainOf(wrapped), Object.prototype];
    const found = new Set(prototypes.flatMap((prototype) => [...(this.byPrototype.get(prototype) ?? [])]));
    return [...found].sort(
      (a, b) => compareListeners(a, b) || this.sequences.get(a)! - this.sequences.get(b)!,
    );
  }

  private placesOf({ owner, types }: Listener): [Map<object, Set<Listener>>, object][] {
    const place = (type: EventType): [Map<object, Set<Listener>>, object] => [
      this.byPrototype,
      type.prototype as object,
    ];
    return [[this.byOwner, owner], ...types.map(place)];
  }
}

function areTwins(a: Listener, b: Listener): boolean {
  return (
    a.owner === b.owner &&
    a.slot === b.slot &&
    sameEntries(a.types, b.types) &&
    sameEntries(a.options, b.options)
  );
}

function sameEntries(a: object, b: object): boolean {
  return Object.keys({ ...a, ...b }).every((key) => Reflect.get(a, key) === Reflect.get(b, key));
}
