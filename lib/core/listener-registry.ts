import type { EventShape } from '../events/event-type.js';
import { PatternSet } from '../events/pattern-set.js';
import { compareListeners, type Listener } from '../listeners/listener.js';
import { chainOf } from '../support/reflection.js';

/** The registered listeners, indexed so that neither a change nor a look-up walks those of other events. */
export class ListenerRegistry {
  /** For each event prototype, name and pattern, its listeners with their places in the registration order. */
  private readonly byEvent = new Map<object | string, Map<Listener, number>>();
  private readonly patterns = new PatternSet();
  /** Most owners have one listener, and a Set for each would slow start-up. */
  private readonly byOwner = new Map<object, Listener | Set<Listener>>();
  /** These are delivered to, but users neither see nor remove them. */
  private readonly ofPlugins = new Set<Listener>();
  private sequence = 0;

  add(listener: Listener, ofPlugin: boolean): void {
    const { sequence } = this;
    this.sequence++;
    for (const key of keysOf(listener)) {
      const listeners = this.byEvent.get(key);
      if (listeners) listeners.set(listener, sequence);
      else this.byEvent.set(key, new Map([[listener, sequence]]));
      if (typeof key === 'string') this.patterns.add(key);
    }
    const owned = this.byOwner.get(listener.owner);
    if (ofPlugin) this.ofPlugins.add(listener);
    else if (owned instanceof Set) owned.add(listener);
    else this.byOwner.set(listener.owner, owned ? new Set([owned, listener]) : listener);
  }

  /** False if it was not registered. */
  remove(listener: Listener): boolean {
    if (!this.ofPlugins.delete(listener) && !this.removeFromOwner(listener)) return false;
    for (const key of keysOf(listener)) {
      const listeners = this.byEvent.get(key);
      if (!listeners?.delete(listener) || listeners.size > 0) continue;
      this.byEvent.delete(key);
      if (typeof key === 'string') this.patterns.delete(key);
    }
    return true;
  }

  /** The registered listener that `listener` would repeat. */
  twinOf(listener: Listener): Listener | undefined {
    const owned = this.byOwner.get(listener.owner);
    if (!(owned instanceof Set)) return owned && areTwins(listener, owned) ? owned : undefined;
    const ofType = this.byEvent.get(keysOf(listener)[0]!);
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

  /** The listeners' names and patterns that match a name. */
  patternsMatching(name: string): string[] {
    return this.patterns.matching(name);
  }

  /** The listeners for the name of `shape`, and for any class that it inherits from, in delivery order. */
  candidatesFor({ bare, wrapped, name }: EventShape): Listener[] {
    const patterns = name === undefined ? [] : this.patternsMatching(name);
    const keys = [...patterns, ...chainOf(bare), ...chainOf(wrapped), Object.prototype];
    const found = new Map(keys.flatMap((key) => [...(this.byEvent.get(key) ?? [])]));
    return [...found.keys()].sort((a, b) => compareListeners(a, b) || found.get(a)! - found.get(b)!);
  }

  private removeFromOwner(listener: Listener): boolean {
    const owned = this.byOwner.get(listener.owner);
    const found = owned instanceof Set ? owned.delete(listener) : owned === listener;
    if (found && !(owned instanceof Set && owned.size > 0)) this.byOwner.delete(listener.owner);
    return found;
  }
}

function keysOf({ types, patterns }: Listener): (object | string)[] {
  const prototypes = types.map((type) => type.prototype as object);
  return patterns?.length ? [...prototypes, ...patterns] : prototypes;
}

function areTwins(a: Listener, b: Listener): boolean {
  return (
    a.owner === b.owner &&
    a.slot === b.slot &&
    sameEntries(keysOf(a), keysOf(b)) &&
    sameEntries(a.options, b.options)
  );
}

function sameEntries(a: object, b: object): boolean {
  return Object.keys({ ...a, ...b }).every((key) => Reflect.get(a, key) === Reflect.get(b, key));
}
