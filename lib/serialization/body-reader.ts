import { isObject } from '../support/check-options.js';
import { CLASS_KEY, HOLE, SPARSE, VIEW_KINDS } from './body-format.js';
import { decodeInstance, defineField, instantiate, upgradeInstance } from './instances.js';
import { CONSTANTS, damaged, type Entry, readLeaf, readView } from './leaf-entries.js';
import type { Fields, StoredClass } from './stored-class.js';
import { blankError, builtInPrototypeNamed } from './stored-errors.js';

const LONGEST_ARRAY = 2 ** 32 - 1;
// Equal Buffers share one stored string, so a short body can ask for many copies. Past this, they share memory.
const MOST_COPIED_BYTES = 32 * 2 ** 20;

/** An entry that waits for the values that it refers to. */
interface Unfinished {
  readonly references: readonly unknown[];
  readonly values: unknown[];
  readonly finish: (values: readonly unknown[]) => void;
}

/**
 * Reads one body, and trusts none of it. Each entry is read once, and with a stack of our own, so that time and
 * memory follow the length of the text and no depth is too great.
 */
export class BodyReader {
  private entries: Entry = [];
  private readonly values = new Map<unknown, unknown>();
  private readonly claimed = new Set<unknown>();
  private readonly unfinished: Unfinished[] = [];
  // Innermost first. They run late, so that an upgrade sees filled objects even in a cycle.
  private readonly upgrades: (() => void)[] = [];
  private buffers: Map<string, Buffer> | undefined;
  private copiedBytes = 0;

  constructor(
    private readonly findClass: (name: string, version: number) => StoredClass,
    /** The source of the events that are read. */
    private readonly source: object,
  ) {}

  read(text: string): unknown {
    const parsed = parseJson(text);
    if (CONSTANTS.has(parsed)) return CONSTANTS.get(parsed);
    if (!Array.isArray(parsed)) throw damaged();
    this.entries = parsed;
    this.begin(0);
    while (this.unfinished.length > 0) this.advance();
    this.runUpgrades(0);
    return this.values.get(0);
  }

  private advance(): void {
    const { references, values, finish } = this.unfinished.at(-1)!;
    if (values.length === references.length) {
      this.unfinished.pop();
      finish(values);
      return;
    }
    const reference = references[values.length];
    if (this.values.has(reference)) values.push(this.values.get(reference));
    else if (CONSTANTS.has(reference)) values.push(CONSTANTS.get(reference));
    else this.begin(reference);
  }

  /** A container gets its identity here and its content later, which is what lets cycles close. */
  private begin(index: unknown): void {
    const entry = this.claim(index);
    if (!isObject(entry)) this.values.set(index, entry);
    else if (!Array.isArray(entry)) this.values.set(index, this.beginFields({}, entry as Fields));
    else if (entry[0] === 'Encoded') this.beginEncoded(index, entry);
    else if (typeof entry[0] === 'string') this.values.set(index, this.beginTagged(entry));
    else this.values.set(index, entry[0] === SPARSE ? this.beginSparseArray(entry) : this.beginArray(entry));
  }

  private beginTagged(entry: Entry): unknown {
    switch (entry[0]) {
      case 'Instance':
        return this.beginInstance(entry);
      case 'Error':
        return this.beginError(entry);
      case 'null':
        return this.beginNullPrototype(entry);
      case 'Map':
        return this.beginMap(entry);
      case 'Set':
        return this.beginSet(entry);
      case 'Buffer':
        return this.readBuffer(entry);
      default:
        return VIEW_KINDS.has(entry[0] as string)
          ? readView(entry, this.bufferAt(entry[1]))
          : readLeaf(entry);
    }
  }

  private beginInstance([, fieldsIndex, storedVersion = 1, detailsIndex]: Entry): object {
    const { [CLASS_KEY]: nameIndex, ...fields } = this.claimFields(fieldsIndex);
    const name = this.entryAt(nameIndex);
    const version = wholeNumber(storedVersion, 1, Number.MAX_SAFE_INTEGER);
    if (typeof name !== 'string') throw damaged();
    const storedClass = this.findClass(name, version);
    const instance =
      detailsIndex === undefined
        ? instantiate(storedClass, this.source)
        : blankError(storedClass.type.prototype as object);
    if (storedClass.upgrade && version < storedClass.version) {
      this.waitFor([], () => this.upgrades.push(() => upgradeInstance(instance, storedClass, version)));
    }
    if (detailsIndex !== undefined) this.beginFields(instance, this.claimFields(detailsIndex), false);
    return this.beginFields(instance, fields);
  }

  private beginError([, fieldsIndex, builtInName, detailsIndex]: Entry): object {
    const prototype = builtInPrototypeNamed(builtInName);
    if (!prototype) throw damaged();
    const error = this.beginFields(blankError(prototype), this.claimFields(detailsIndex), false);
    return this.beginFields(error, this.claimFields(fieldsIndex));
  }

  private beginEncoded(index: unknown, [, name, reference]: Entry): void {
    if (typeof name !== 'string') throw damaged();
    const storedClass = this.findClass(name, 1);
    const outerUpgrades = this.upgrades.length;
    this.waitFor([reference], ([stored]) => {
      this.runUpgrades(outerUpgrades);
      this.values.set(index, decodeInstance(storedClass, stored));
    });
  }

  private beginFields(owner: object, fields: Fields, enumerable = true): object {
    if (Object.hasOwn(fields, '__proto__')) throw damaged();
    const keys = Object.keys(fields);
    this.waitFor(Object.values(fields), (values) => {
      keys.forEach((key, nth) => defineField(owner, key, values[nth], enumerable));
    });
    return owner;
  }

  private beginNullPrototype(entry: Entry): object {
    const fields = Object.create(null) as Fields;
    for (const [key, reference] of pairsOf(entry.slice(1))) {
      if (typeof key !== 'string') throw damaged();
      fields[key] = reference;
    }
    return this.beginFields(Object.create(null) as object, fields);
  }

  private beginArray(entry: Entry): unknown[] {
    const array = new Array<unknown>(entry.length);
    const references = entry.filter((reference) => reference !== HOLE);
    this.waitFor(references, (values) => {
      let next = 0;
      entry.forEach((reference, position) => {
        if (reference === HOLE) return;
        array[position] = values[next];
        next++;
      });
    });
    return array;
  }

  private beginSparseArray(entry: Entry): unknown[] {
    const length = wholeNumber(entry[1], 0, LONGEST_ARRAY);
    const pairs = pairsOf(entry.slice(2));
    const array: unknown[] = [];
    // V8 allocates a slot for each position of a shorter array, but keeps one of this length as a dictionary.
    array.length = LONGEST_ARRAY;
    const references = pairs.map(([, reference]) => reference);
    this.waitFor(references, (values) => {
      for (const [nth, [position]] of pairs.entries())
        array[wholeNumber(position, 0, length - 1)] = values[nth];
      array.length = length;
    });
    return array;
  }

  private beginMap(entry: Entry): Map<unknown, unknown> {
    const map = new Map<unknown, unknown>();
    this.waitFor(entry.slice(1), (values) => pairsOf(values).forEach(([key, value]) => map.set(key, value)));
    return map;
  }

  private beginSet(entry: Entry): Set<unknown> {
    const set = new Set<unknown>();
    this.waitFor(entry.slice(1), (values) => values.forEach((value) => set.add(value)));
    return set;
  }

  private readBuffer([, wrapperIndex]: Entry): Buffer {
    const wrapper = this.claim(wrapperIndex);
    const base64 = Array.isArray(wrapper) ? this.entryAt(wrapper[0]) : undefined;
    if (typeof base64 !== 'string') throw damaged();
    const equal = this.buffers?.get(base64);
    if (equal) {
      this.copiedBytes += equal.length;
      if (this.copiedBytes > MOST_COPIED_BYTES) return equal.subarray();
    }
    const buffer = Buffer.from(base64, 'base64');
    this.buffers ??= new Map();
    this.buffers.set(base64, buffer);
    return buffer;
  }

  // Anything but a real buffer would be taken as a length to allocate.
  private bufferAt(index: unknown): ArrayBuffer {
    const entry = this.entryAt(index);
    if (!Array.isArray(entry) || entry[0] !== 'ArrayBuffer') throw damaged();
    if (!this.values.has(index)) this.begin(index);
    return this.values.get(index) as ArrayBuffer;
  }

  private waitFor(references: readonly unknown[], finish: Unfinished['finish']): void {
    this.unfinished.push({ references, values: [], finish });
  }

  private runUpgrades(from: number): void {
    for (const upgrade of this.upgrades.splice(from)) upgrade();
  }

  private claimFields(index: unknown): Fields {
    const entry = this.claim(index);
    if (!isObject(entry) || Array.isArray(entry)) throw damaged();
    return entry as Fields;
  }

  private claim(index: unknown): unknown {
    if (this.claimed.has(index)) throw damaged();
    this.claimed.add(index);
    return this.entryAt(index);
  }

  private entryAt(index: unknown): unknown {
    return this.entries[wholeNumber(index, 0, this.entries.length - 1)];
  }
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw damaged();
  }
}

function wholeNumber(value: unknown, min: number, max: number): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
  throw damaged();
}

function pairsOf(items: readonly unknown[]): [unknown, unknown][] {
  if (items.length % 2 !== 0) throw damaged();
  return Array.from({ length: items.length / 2 }, (_, nth) => [items[2 * nth], items[2 * nth + 1]]);
}
