import { isObject } from '../support/check-options.js';
import { describeError } from '../support/log.js';
import { CLASS_KEY, kindOf } from './body-format.js';
import { BodyReader } from './body-reader.js';
import type { Fields, StoredClass } from './stored-class.js';
import { asStoredEvent } from './stored-event.js';

const DEEPEST = 100;
// A value is shown wherever it is referred to, so a short body can stand for an endless tree.
const SPARE_CHARACTERS = 1_000_000;
const CHARACTERS_PER_VALUE = 8;
const TRUNCATED = '[Truncated]';

/**
 * A stored event as JSON-safe data for people to read. It needs no class, runs no codec and never throws: what
 * cannot be read becomes `{ '@unreadable': reason }`.
 */
export function toPlainData(data: unknown): unknown {
  try {
    const { body } = asStoredEvent(data);
    const value = new BodyReader(standInFor, {}).read(body);
    return new PlainCopier(SPARE_CHARACTERS + CHARACTERS_PER_VALUE * body.length).copy(value);
  } catch (error) {
    return { '@unreadable': describeError(error).message };
  }
}

const LABEL = Symbol('the stored name and version');

function standInFor(name: string, version: number): StoredClass {
  const label = version === 1 ? { [CLASS_KEY]: name } : { [CLASS_KEY]: name, '@version': version };
  const type = Object.assign(function () {}, { prototype: { [LABEL]: label } });
  return { name, version, type, isCodec: false, decode: (value) => ({ ...label, value }) };
}

class PlainCopier {
  private readonly ancestors = new Set<object>();

  constructor(private charactersLeft: number) {}

  copy(value: unknown): unknown {
    this.charactersLeft -= CHARACTERS_PER_VALUE;
    if (this.charactersLeft < 0) return TRUNCATED;
    if (!isObject(value)) return this.copyPrimitive(value);
    if (this.ancestors.has(value)) return '[Circular]';
    if (this.ancestors.size === DEEPEST) return TRUNCATED;
    this.ancestors.add(value);
    const copy = this.copyObject(value);
    this.ancestors.delete(value);
    return copy;
  }

  private copyPrimitive(value: unknown): unknown {
    if (value === undefined || value === null) return null;
    if (typeof value === 'boolean' || Number.isFinite(value)) return value;
    const text = (value as string | number | bigint).toString();
    this.charactersLeft -= text.length;
    return text;
  }

  private copyObject(value: object): unknown {
    if (ArrayBuffer.isView(value)) {
      return this.copy(Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64'));
    }
    switch (kindOf(value)) {
      case 'ArrayBuffer':
        return this.copy(new Uint8Array(value as ArrayBuffer));
      case 'Date':
        return this.copy((value as Date).toJSON());
      case 'RegExp':
      case 'URL':
      case 'URLSearchParams':
        return this.copy((value as URL).toString());
      case 'Map':
      case 'Set':
        return this.copyItems(value as Iterable<unknown>);
      case 'Array': {
        const array = value as unknown[];
        const keys = Object.keys(array);
        return keys.length === array.length
          ? this.copyItems(array)
          : this.copyFields(array, [...keys, 'length']);
      }
      default:
        return this.copyFields(value, Object.getOwnPropertyNames(value));
    }
  }

  private copyItems(items: Iterable<unknown>): unknown[] {
    const copies: unknown[] = [];
    for (const item of items) {
      copies.push(this.copy(item));
      if (this.charactersLeft < 0) break;
    }
    return copies;
  }

  private copyFields(owner: object, keys: readonly string[]): Fields {
    const copies: Fields = {};
    const label = Reflect.get(owner, LABEL) as Fields | undefined;
    for (const [key, value] of Object.entries(label ?? {})) copies[key] = this.copy(value);
    for (const key of keys) {
      this.charactersLeft -= key.length;
      copies[key] = this.copy((owner as Fields)[key]);
      if (this.charactersLeft < 0) break;
    }
    return copies;
  }
}
