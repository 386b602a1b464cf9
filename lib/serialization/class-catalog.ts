import { type EventType, inherits } from '../events/event-type.js';
import { chainOfClass } from '../support/reflection.js';
import { decoratedClasses } from './decorated-classes.js';
import type { StoredClass } from './stored-class.js';
import { UnknownClassError } from './unknown-class-error.js';

interface Index {
  readonly revision: number;
  readonly byPrototype: ReadonlyMap<object, StoredClass>;
  /** Newest first. */
  readonly byName: ReadonlyMap<string, readonly StoredClass[]>;
}

/** The classes that one app can store. No other is ever built from a stored name. */
export class ClassCatalog {
  private lastIndex: Index | undefined;

  constructor(private readonly codecs: readonly StoredClass[]) {}

  get revision(): number {
    return decoratedClasses.length;
  }

  get byName(): Index['byName'] {
    return this.index().byName;
  }

  classOf(prototype: object): StoredClass | undefined {
    return this.index().byPrototype.get(prototype);
  }

  /** Throws unless the name stands for exactly one class. The listeners' own events go before other classes. */
  resolve(name: string, version: number, types: readonly EventType[]): StoredClass {
    const named = this.byName.get(name);
    if (!named) throw new UnknownClassError(name, version);
    const found = named.length === 1 ? named[0]! : choose(named, types);
    if (version > found.version) throw new UnknownClassError(name, version, found.version);
    return found;
  }

  /** Whether what is stored from this class is read as it, or as an unchanged copy that a hot reload made. */
  comesBack(storedClass: StoredClass, types: readonly EventType[]): boolean {
    const found = this.resolve(storedClass.name, 1, types);
    return found === storedClass || sourceOf(found) === sourceOf(storedClass);
  }

  private index(): Index {
    if (this.lastIndex?.revision === this.revision) return this.lastIndex;
    const decorated = new Map(decoratedClasses.map((each) => [each.type.prototype as object, each]));
    const byPrototype = new Map<object, StoredClass>();
    const byName = new Map<string, StoredClass[]>();
    for (const storedClass of [...decorated.values(), ...this.codecs]) {
      byPrototype.set(storedClass.type.prototype as object, storedClass);
      byName.set(storedClass.name, [storedClass, ...(byName.get(storedClass.name) ?? [])]);
    }
    this.lastIndex = { revision: this.revision, byPrototype, byName };
    return this.lastIndex;
  }
}

export function isHeard({ type }: StoredClass, types: readonly EventType[]): boolean {
  return types.some((heardType) => inherits(type.prototype as object, heardType));
}

function choose(named: readonly StoredClass[], types: readonly EventType[]): StoredClass {
  const heard = named.filter((storedClass) => isHeard(storedClass, types));
  const candidates = heard.length > 0 ? heard : named;
  const newest = candidates[0]!;
  const rival = candidates.find((older) => older !== newest && !takesOver(newest, older, types));
  if (!rival) return newest;
  const quoted = JSON.stringify(newest.name);
  const clash =
    newest.isCodec || rival.isCodec ? `are both stored as ${quoted}` : `both have @DurableEvent(${quoted})`;
  throw new Error(`${rival.type.name} and ${newest.type.name} ${clash}. Give each class its own name.`);
}

// A hot reload leaves the old class behind. It has the new one's name, and no listener that hears it alone.
function takesOver(newer: StoredClass, older: StoredClass, types: readonly EventType[]): boolean {
  return (
    newer.type.name === older.type.name &&
    types.every((type) => !isHeard(older, [type]) || isHeard(newer, [type]))
  );
}

function sourceOf({ type, version }: StoredClass): string {
  return [version, ...chainOfClass(type).map((link) => String(link.constructor))].join('\n');
}
