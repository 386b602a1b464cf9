import type { EventType } from '../events/event-type.js';
import { aClass, aFunction, checkOptions, checkValue, type Rules } from '../support/check-options.js';
import { aStoredName, type StoredClass } from './stored-class.js';

/**
 * Stores the instances of a class that you cannot decorate. Give both functions, or neither to store own fields.
 *
 * @example
 * ```ts
 * codecs: [
 *   { name: 'Customer', type: Customer },
 *   { name: 'Decimal', type: Decimal, encode: (value: Decimal) => value.toJSON(), decode: (text: string) => new Decimal(text) },
 * ]
 * ```
 */
export interface EventCodec<T extends object = object, Stored = unknown> {
  /** The name under which instances are stored. Keep it for as long as such events wait. */
  name: string;
  /** The exact class. A subclass needs a codec of its own. */
  type: EventType<T>;
  // Methods, so that codecs of different classes fit in one `EventCodec[]`.
  /** Returns anything that an event may hold, synchronously. */
  encode?(value: T): Stored;
  /** Makes an instance from what `encode` returned, synchronously. */
  decode?(stored: Stored): T;
}

const rules: Rules<EventCodec> = { name: aStoredName, type: aClass, encode: aFunction, decode: aFunction };

/** Throws unless `codecs` is undefined or a valid list, in which no name and no class comes twice. */
export function checkCodecs(place: string, codecs: unknown): void {
  if (codecs === undefined) return;
  checkValue(place, 'codecs', codecs, { expected: 'an array', test: Array.isArray });
  const list = codecs as readonly EventCodec[];
  for (const [index, codec] of list.entries()) {
    const codecPlace = `${place}, codecs[${index}]`;
    checkOptions(codecPlace, codec, rules);
    checkValue(codecPlace, 'name', codec.name, rules.name);
    checkValue(codecPlace, 'type', codec.type, rules.type);
    if ((codec.encode === undefined) !== (codec.decode === undefined)) {
      throw new TypeError(`${codecPlace}: give both "encode" and "decode", or neither to store own fields.`);
    }
    const first = list.findIndex(
      ({ name, type }) => name === codec.name || type.prototype === codec.type.prototype,
    );
    if (first < index) {
      throw new TypeError(`${codecPlace}: codecs[${first}] has the same name or type. Give each its own.`);
    }
  }
}

export function storedClassOf(codec: EventCodec): StoredClass {
  return {
    name: codec.name,
    version: 1,
    type: codec.type,
    isCodec: true,
    encode: codec.encode?.bind(codec),
    decode: codec.decode?.bind(codec),
  };
}
