import type { EventShape } from '../events/event-type.js';
import { compareListeners, type Listener } from '../listeners/listener.js';
import { chainOf } from '../support/reflection.js';

/** The registered listeners, indexed so that neither a change nor a look-up walks those of other classes. */
export class ListenerRegistry {
  /** For each event prototype, its listeners with their places in the registration order. */
  private readonly byPrototype = new Map<object, Map<Listener, number>>();
  /** Most owners have one listener, and a Set for each would slow start-up. */
  private readonly byOwner = new Map<object, Listener | Set<Listener>>();
  /** These are delivered to, but users neither see nor remove them. */
  private readonly ofPlugins = new Set<Listener>();
  private sequence = 0;

  add(listener: Listener, ofPlugin: boolean): void {
    const { sequence } = this;
    this.sequence++;
    for (const type of listener.types) {
      const key = type.prototype as object;
      const listeners = this.byPrototype.get(key);
      if (listeners) listeners.set(listener, sequence);
      else this.byPrototype.set(key, new Map([[listener, sequence]]));
    }
    const owned = this.byOwner.get(listener.owner);
    if (ofPlugin) this.ofPlugins.add(listener);
    else if (owned instanceof Set) owned.add(listener);
    else this.byOwner.set(listener.owner, owned ? new Set([owned, listener]) : listener);
  }

  /** False if it was not registered. */
  remove(listener: Listener): boolean {
    if (!this.ofPlugins.delete(listener) && !this.removeFromOwner(listener)) return false;
    for (const type of listener.types) {
      const listeners = this.byPrototype.get(type.prototype as object);
      if (listeners?.delete(listener) && listeners.size === 0)
        this.byPrototype.delete(type.prototype as object);
    }
    return true;
  }

  /** The registered listener that `listener` would repeat. */
  twinOf(listener: Listener): Listener | undefined {
    const owned = this.byOwner.get(listener.owner);
    if (!(owned instanceof Set)) return owned && areTwins(listener, owned) ? owned : undefined;
    const ofType = this.byPrototype.get(listener.types[0]?.prototype as object);
    const fewer = ofType && (owned.size < ofType.size ? owned : ofType.keys());
    return [...(fewer ?? [])].find((other) => areTwins(listener, other));
  }

  isUsers(listener: Listener): boolean {
    return !this.ofPlugins.has(listener);
  }

  all(): Listener[] {
    return [...this.byOwner.keys()].flatMap((owner) => this.ownedBy(owner));
  }

  ownedBy(owner: object): Listener[] {
    const owned = this.byOwner.get(owner);
    return owned instanceof Set ? [...owned] : owned ? [owned] : [];
  }

  /** The listeners for any class that `shape` inherits from, in delivery order. */
  candidatesFor({ bare, wrapped }: EventShape): Listener[] {
    const prototypes = [...chainOf(bare), ...chainOf(wrapped), Object.prototype];
    const found = new Map(prototypes.flatMap((prototype) => [...(this.byPrototype.get(prototype) ?? [])]));
    return [...found.keys()].sort((a, b) => compareListeners(a, b) || found.get(a)! - found.get(b)!);
  }

  private removeFromOwner(listener: Listener): boolean {
    const owned = this.byOwner.get(listener.owner);
    const found = owned instanceof Set ? owned.delete(listener) : owned === listener;
    if (found && !(owned instanceof Set && owned.size > 0)) this.byOwner.delete(listener.owner);
    return found;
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
