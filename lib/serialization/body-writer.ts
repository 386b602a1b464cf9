import { ApplicationEvent } from '../events/application-event.js';
import { type EventType, prototypeOf } from '../events/event-type.js';
import { describeError } from '../support/log.js';
import {
  CLASS_KEY,
  HOLE,
  INFINITY,
  kindOf,
  MAX_DEPTH,
  MINUS_INFINITY,
  MINUS_ZERO,
  NAN,
  quote,
  SPARSE,
  UNDEFINED,
  VIEW_KINDS,
} from './body-format.js';
import type { ClassCatalog } from './class-catalog.js';
import { dropRejection } from './instances.js';
import { SizeLimit, TooLarge } from './size-limit.js';
import {
  isPositionIn,
  whyFieldIsLost,
  whyLost,
  whyNotBuiltIn,
  whyNotInstance,
  whyNotPlain,
} from './storable.js';
import type { Fields, StoredClass } from './stored-class.js';
import { builtInNameOf, detailsOf, isError } from './stored-errors.js';
import { wrapThrown } from './wrap-thrown.js';

const BUILT_IN_KINDS = new Set([
  ...VIEW_KINDS,
  ...['Array', 'Map', 'Set', 'Date', 'RegExp', 'URL', 'URLSearchParams', 'ArrayBuffer'],
]);
const SHOWN_STEPS = 12;
// The keys of a Map are data, which has no place in a log.
const MAP_STEP = Symbol('an entry of a Map');

class Refusal extends Error {}

/** Writes one value as a body. Throws for whatever is too large or would not come back the same, and names the field. */
export class BodyWriter {
  /** The oldest stored format that can hold what has been written. */
  format: 1 | 2 = 1;

  private readonly entries: string[] = [];
  private readonly primitives = new Map<unknown, number>();
  private objects = new Map<object, number>();
  private encoded: Map<object, number> | undefined;
  private readonly path: (string | number | typeof MAP_STEP)[] = [];
  private depth = 0;
  private readonly limit: SizeLimit;
  private runningCodec: StoredClass | undefined;

  constructor(
    private readonly catalog: ClassCatalog,
    private readonly types: readonly EventType[],
    maxBytes: number,
  ) {
    this.limit = new SizeLimit(maxBytes);
  }

  write(root: unknown, place: string): string {
    try {
      const reference = this.add(root);
      const body = reference < 0 ? String(reference) : `[${this.entries.join(',')}]`;
      this.limit.checkBody(body);
      return body;
    } catch (error) {
      if (error instanceof TooLarge) throw this.limit.refusal(place);
      const prefix = `Cannot store ${place}${this.describePath()}`;
      // eslint-disable-next-line preserve-caught-error -- a refusal is only the second half of this message
      if (error instanceof Refusal) throw new TypeError(`${prefix}: ${error.message}.`);
      const codec = this.runningCodec;
      throw wrapThrown(`${prefix}: ${codec ? `encode() of the codec "${codec.name}"` : 'reading it'}`, error);
    }
  }

  /** Returns the reference to the value. */
  private add(value: unknown): number {
    this.limit.addReference();
    switch (typeof value) {
      case 'undefined':
        return UNDEFINED;
      case 'function':
      case 'symbol':
        throw new Refusal(
          `a ${typeof value === 'symbol' ? 'Symbol' : 'function'} is no data. Store plain data in its place`,
        );
      case 'number':
        if (Number.isNaN(value)) return NAN;
        if (!Number.isFinite(value)) return value > 0 ? INFINITY : MINUS_INFINITY;
        return Object.is(value, -0) ? MINUS_ZERO : this.addPrimitive(value);
      case 'string':
        this.limit.checkPiece(value.length);
        return this.addPrimitive(value);
      case 'object':
        return value === null ? this.addPrimitive(value) : this.addObject(value);
      default:
        return this.addPrimitive(value);
    }
  }

  private addPrimitive(value: unknown): number {
    const known = this.primitives.get(value);
    if (known !== undefined) return known;
    const index = this.reserve();
    this.primitives.set(value, index);
    if (typeof value === 'string') return this.fill(index, quote(value));
    return this.fill(index, typeof value === 'bigint' ? `["BigInt","${value}"]` : String(value));
  }

  private addObject(value: object): number {
    const known = this.objects.get(value) ?? this.encoded?.get(value);
    if (known !== undefined) {
      if (this.entries[known] === '' && this.encoded?.has(value)) {
        throw new Refusal(
          `the codec "${this.catalog.classOf(prototypeOf(value))?.name}" encodes a value that leads back to ` +
            'itself. Leave the cycle out in encode(), or drop encode and decode to store own fields',
        );
      }
      return known;
    }
    if (this.depth === MAX_DEPTH) {
      throw new Refusal(`it is nested more than ${MAX_DEPTH} levels deep. Store it flat, as a list`);
    }
    const index = this.reserve();
    this.depth++;
    const storedClass = this.catalog.classOf(prototypeOf(value));
    if (storedClass) this.checkClass(storedClass);
    if (storedClass?.encode) {
      this.fill(index, this.encodedEntry(value, index, storedClass));
    } else {
      this.objects.set(value, index);
      this.fill(index, storedClass ? this.instanceEntry(value, storedClass) : this.unnamedEntry(value));
    }
    this.depth--;
    return index;
  }

  private checkClass(storedClass: StoredClass): void {
    if (storedClass.isCodec || storedClass.version > 1) this.format = 2;
    let comesBack: boolean;
    try {
      comesBack = this.catalog.comesBack(storedClass, this.types);
    } catch (clash) {
      throw new Refusal(describeError(clash).message.replace(/\.$/, ''));
    }
    if (!comesBack) {
      throw new Refusal(`Another class is stored as "${storedClass.name}" too. Give each class its own name`);
    }
  }

  private encodedEntry(value: object, index: number, codec: StoredClass): string {
    this.encoded ??= new Map();
    this.encoded.set(value, index);
    this.runningCodec = codec;
    const stored = codec.encode!(value);
    this.runningCodec = undefined;
    dropRejection(stored);
    // Written as a copy of its own, so that decode() never gets an object that is still being read.
    const outerObjects = this.objects;
    this.objects = new Map();
    const reference = this.add(stored);
    this.objects = outerObjects;
    return `["Encoded",${quote(codec.name)},${reference}]`;
  }

  private instanceEntry(value: object, { name, version }: StoredClass): string {
    const error = isError(value) ? value : undefined;
    refuseIf(whyNotInstance(value, error !== undefined));
    const fields: Fields = { [CLASS_KEY]: name, ...value };
    if (value instanceof ApplicationEvent) delete fields.source;
    const reference = this.addFields(fields);
    if (error) return `["Instance",${reference},${version},${this.addDetails(error)}]`;
    return version === 1 ? `["Instance",${reference}]` : `["Instance",${reference},${version}]`;
  }

  private unnamedEntry(value: object): string {
    if (Buffer.isBuffer(value)) {
      const wrapper = this.reserve();
      this.fill(wrapper, `[${this.add(this.base64Of(value))}]`);
      return `["Buffer",${wrapper}]`;
    }
    const kind = kindOf(value);
    if (BUILT_IN_KINDS.has(kind)) {
      refuseIf(whyNotBuiltIn(value, kind));
      const entry = this.builtInEntry(value, kind);
      // Only now that it is known to fit: this lists every position of an array.
      refuseIf(whyFieldIsLost(value, kind));
      return entry;
    }
    if (prototypeOf(value) !== Object.prototype && isError(value)) {
      return `["Error",${this.addFields(value)},"${builtInNameOf(value)}",${this.addDetails(value)}]`;
    }
    refuseIf(whyNotPlain(value, kind));
    if (Object.getPrototypeOf(value) !== null) return `{${this.pairs(value, ':')}}`;
    const pairs = this.pairs(value, ',');
    return pairs === '' ? '["null"]' : `["null",${pairs}]`;
  }

  private builtInEntry(value: object, kind: string): string {
    switch (kind) {
      case 'Array':
        return this.arrayEntry(value as unknown[]);
      case 'Map':
        return this.mapEntry(value as Map<unknown, unknown>);
      case 'Set':
        return this.setEntry(value as Set<unknown>);
      case 'Date':
        return `["Date","${Number.isNaN((value as Date).getTime()) ? '' : (value as Date).toISOString()}"]`;
      case 'RegExp': {
        const { source, flags } = value as RegExp;
        return flags === '' ? `["RegExp",${quote(source)}]` : `["RegExp",${quote(source)},"${flags}"]`;
      }
      case 'URL':
      case 'URLSearchParams':
        return `["${kind}",${quote((value as URL).toString())}]`;
      case 'ArrayBuffer':
        return this.bytesEntry(Buffer.from(value as ArrayBuffer));
      default:
        return `["${kind}",${this.addBytesOf(value as ArrayBufferView)}]`;
    }
  }

  // The rest of a view's buffer may be a pool that holds other people's data.
  private addBytesOf({ buffer, byteOffset, byteLength }: ArrayBufferView): number {
    if (byteLength === buffer.byteLength) return this.add(buffer);
    return this.fill(this.reserve(), this.bytesEntry(Buffer.from(buffer, byteOffset, byteLength)));
  }

  private bytesEntry(bytes: Buffer): string {
    return `["ArrayBuffer","${this.base64Of(bytes)}"]`;
  }

  private base64Of(bytes: Buffer): string {
    this.limit.checkPiece(bytes.length);
    return bytes.toString('base64');
  }

  private arrayEntry(array: readonly unknown[]): string {
    const { length } = array;
    const references: number[] = [];
    let positions: string[] | undefined;
    for (let position = 0; position < length; position++) {
      if (Object.hasOwn(array, position)) {
        references.push(this.addField(array, position));
        continue;
      }
      positions ??= Object.keys(array).filter((key) => isPositionIn(array, key));
      if (isShorterAsPairs(length, positions.length)) {
        const pairs = positions.map((key, nth) => `${key},${references[nth] ?? this.addField(array, +key)}`);
        return `[${[SPARSE, length, ...pairs].join(',')}]`;
      }
      references.push(HOLE);
    }
    return `[${references.join(',')}]`;
  }

  private mapEntry(map: ReadonlyMap<unknown, unknown>): string {
    let entry = '["Map"';
    this.path.push(MAP_STEP);
    for (const [key, value] of map) entry += `,${this.add(key)},${this.add(value)}`;
    this.path.pop();
    return `${entry}]`;
  }

  private setEntry(set: ReadonlySet<unknown>): string {
    let entry = '["Set"';
    for (const value of set) entry += `,${this.add(value)}`;
    return `${entry}]`;
  }

  private addDetails(error: Error): number {
    this.format = 2;
    return this.addFields(detailsOf(error));
  }

  private addFields(fields: object): number {
    const index = this.reserve();
    return this.fill(index, `{${this.pairs(fields, ':')}}`);
  }

  private pairs(fields: object, separator: string): string {
    let text = '';
    for (const key of Object.keys(fields)) {
      if (key === '__proto__') refuseIf(whyLost(key));
      this.limit.checkPiece(key.length);
      if (text !== '') text += ',';
      text += `${quote(key)}${separator}${this.addField(fields, key)}`;
    }
    return text;
  }

  private addField(owner: object, key: string | number): number {
    const isOfRoot = this.path.length === 0;
    if (isOfRoot) this.limit.beginField(String(key));
    this.path.push(key);
    const reference = this.add((owner as Fields)[key]);
    this.path.pop();
    if (isOfRoot) this.limit.endField();
    return reference;
  }

  private reserve(): number {
    return this.entries.push('') - 1;
  }

  private fill(index: number, entry: string): number {
    this.entries[index] = entry;
    this.limit.addEntry(entry.length);
    return index;
  }

  private describePath(): string {
    const steps = this.path.map((step) => {
      if (step === MAP_STEP) return '.get(...)';
      return typeof step === 'string' && /^[a-z_$][\w$]*$/i.test(step)
        ? `.${step}`
        : `[${JSON.stringify(step)}]`;
    });
    if (steps.length > 2 * SHOWN_STEPS) steps.splice(SHOWN_STEPS, steps.length - 2 * SHOWN_STEPS, ' ... ');
    return steps.join('');
  }
}

function refuseIf(reason: string | undefined): void {
  if (reason !== undefined) throw new Refusal(reason);
}

// A hole takes three characters. Pairs take the marker, the length, and a position for each item.
function isShorterAsPairs(length: number, items: number): boolean {
  const numberWidth = String(length).length + 1;
  return 3 + (items + 1) * numberWidth < 3 * (length - items);
}
