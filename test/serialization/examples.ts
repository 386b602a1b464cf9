import { Decimal } from 'decimal.js';
import { ApplicationEvent } from '../../lib/events/application-event.js';
import { DurableEvent } from '../../lib/serialization/durable-event-decorator.js';
import type { EventCodec } from '../../lib/serialization/event-codec.js';
import { EventSerializer } from '../../lib/serialization/event-serializer.js';

@DurableEvent('test.parcel')
export class Parcel extends ApplicationEvent {
  constructor(readonly content: any) {
    super({ secret: 'the source' });
  }
}

@DurableEvent('test.express')
export class Express extends Parcel {}

@DurableEvent('test.money')
export class Money {
  constructor(readonly cents: any) {}
}

@DurableEvent('test.address', { version: 2, upgrade: ({ town }) => ({ city: town }) })
export class Address {
  constructor(readonly city: any) {}
}

@DurableEvent('test.declined')
export class Declined extends Error {
  code = 51;
}

/** Stands for a class of another package. */
export class Customer {
  constructor(readonly name: any) {}
}

export class Box {
  constructor(public item: any) {}
}

export const codecs: EventCodec[] = [
  { name: 'Customer', type: Customer },
  { name: 'Box', type: Box, encode: (box: Box) => box.item, decode: (item) => new Box(item) },
  {
    name: 'Decimal',
    type: Decimal,
    encode: (value: Decimal) => value.toJSON(),
    decode: (text: string) => new Decimal(text),
  },
];

export const source = { name: 'the context' };

export function serializerWith(list: EventCodec[] = codecs, maxBytes = 1_000_000) {
  return new EventSerializer({ codecs: list, maxBytes, source });
}

export function write(content: unknown, serializer = serializerWith()) {
  return serializer.write(new Parcel(content), [Parcel]);
}

export function read(data: unknown, serializer = serializerWith()): any {
  return serializer.read(JSON.parse(JSON.stringify(data)), [Parcel]);
}

export function roundTrip(content: unknown, serializer = serializerWith()) {
  return read(write(content, serializer), serializer).content;
}

/** A stored Parcel whose content is the first of `entries`, which has the index 3. */
export function parcelOf(entries: unknown[], v = 1) {
  const body = JSON.stringify([['Instance', 1], { '@class': 2, content: 3 }, 'test.parcel', ...entries]);
  return { v, event: 'test.parcel', body };
}

export function thrownBy(action: () => unknown): any {
  try {
    action();
  } catch (error) {
    return error;
  }
  throw new Error('Nothing was thrown.');
}

export function formatOneEvent() {
  const content = {
    date: new Date(1e12),
    big: -(2n ** 80n),
    map: new Map<unknown, unknown>([[1, new Set(['a'])]]),
    buffers: [Buffer.from([0, 255]), Buffer.alloc(0), new Uint8Array([1])],
    missing: undefined,
    numbers: [NaN, -0, Infinity, 1.5],
    text: `\0 \ud800 \udc00x 😀 ' " \\u0000 $1`,
    '\0\ud800 key': null,
    price: new Money(120n),
  };
  return Object.assign(new Express(content), { timestamp: 1_700_000_000_000 });
}

export function formatTwoEvent() {
  const cause = Object.assign(new RangeError('over the limit'), { stack: 'at the bank', limit: 100 });
  const content = {
    total: new Decimal('19.99'),
    customer: new Customer('Ada'),
    address: new Address('Oslo'),
    error: Object.assign(new Declined('declined', { cause }), { stack: 'at the till' }),
  };
  return Object.assign(new Parcel(content), { timestamp: 1_700_000_000_000 });
}
