import { readFileSync } from 'node:fs';
import { types } from 'node:util';
import { runInNewContext, runInThisContext } from 'node:vm';
import { describe, expect, it } from '@jest/globals';
import { ObjectId } from 'bson';
import dayjs, { type Dayjs } from 'dayjs';
import { Decimal } from 'decimal.js';
import pg from 'pg';
import { DurableEvent } from '../../lib/serialization/durable-event-decorator.js';
import { checkCodecs, type EventCodec } from '../../lib/serialization/event-codec.js';
import {
  Box,
  codecs,
  Customer,
  Declined,
  Money,
  Parcel,
  parcelOf,
  read,
  roundTrip,
  serializerWith,
  thrownBy,
  write,
} from './examples.js';

describe('a view of a larger buffer', () => {
  it.each([Uint8Array, Int16Array, DataView])('is stored as its own bytes: %p', (View: any) => {
    const pool = new Uint8Array(8192).fill(0x53);
    pool.set([1, 2, 3, 4], 16);
    const stored = write(new View(pool.buffer, 16, 4 / (View.BYTES_PER_ELEMENT ?? 1)));
    expect(stored.v).toBe(1);
    expect(stored.body).toMatch(/,\["ArrayBuffer","AQIDBA=="\]\]$/);
    const copy = read(stored).content;
    expect(copy).toBeInstanceOf(View);
    expect([...new Uint8Array(copy.buffer)]).toEqual([1, 2, 3, 4]);
  });

  it('is still read from a job that holds the whole buffer', () => {
    const stored = parcelOf([
      ['Uint8Array', 4, 1, 2],
      ['ArrayBuffer', 'AQIDBA=='],
    ]);
    expect([...read(stored).content]).toEqual([2, 3]);
  });
});

describe('a class of another package', () => {
  const interval = pg.types.getTypeParser(pg.types.builtins.INTERVAL)('1 year 2 days 03:04:05');

  it.each<[string, object, string, EventCodec]>([
    [
      'Decimal',
      new Decimal('0.1000000000000000000000001'),
      "{ name: 'Decimal', type: Decimal, encode: (value: Decimal) => value.toJSON(), decode: (text: string) => new Decimal(text) }",
      codecs[2],
    ],
    [
      'ObjectId',
      new ObjectId('65f1a2b3c4d5e6f708192a3b'),
      "{ name: 'ObjectId', type: ObjectId, encode: (value: ObjectId) => value.toJSON(), decode: (text: string) => new ObjectId(text) }",
      {
        name: 'ObjectId',
        type: ObjectId,
        encode: (value: ObjectId) => value.toJSON(),
        decode: (text: string) => new ObjectId(text),
      },
    ],
    [
      'dayjs',
      dayjs(1e12),
      "{ name: 'Dayjs', type: dayjs, encode: (value: Dayjs) => value.toJSON(), decode: (text: string) => dayjs(text) }",
      {
        name: 'Dayjs',
        type: dayjs,
        encode: (value: Dayjs) => value.toJSON(),
        decode: (text: string) => dayjs(text),
      },
    ],
    [
      'a pg interval',
      interval,
      "{ name: 'PostgresInterval', type: PostgresInterval }",
      { name: 'PostgresInterval', type: interval.constructor },
    ],
    ['an entity', new Customer('Ada'), "{ name: 'Customer', type: Customer }", codecs[0]],
  ])('is refused with the line to add, and comes back with it: %s', (_, value, line, codec) => {
    const { message } = thrownBy(() => write({ value }, serializerWith([])));
    expect(message).toContain('Cannot store Parcel.content.value: ');
    expect(message).toContain(`codecs: [${line}]`);
    checkCodecs('Module', [codec]);
    const serializer = serializerWith([codec]);
    expect(write(value, serializer).v).toBe(2);
    expect(roundTrip(value, serializer)).toStrictEqual(value);
  });

  it('may be the event itself', () => {
    const serializer = serializerWith();
    for (const event of [new Customer('Ada'), new Box(0)]) {
      const heard = [event.constructor];
      expect(serializer.read(serializer.write(event, heard), heard)).toStrictEqual(event);
    }
  });

  it('does not lend its codec to a subclass or to another app', () => {
    class Member extends Customer {}
    expect(() => write(new Member('Ada'))).toThrow('Member has no stored name');
    expect(() => read(write(new Customer('Ada')), serializerWith([]))).toThrow('No class has');
  });

  it('keeps its identity where it is shared, and is refused in a cycle through encode()', () => {
    const box = new Box([]);
    const [first, second] = roundTrip([box, box]);
    expect(first).toBe(second);
    box.item.push(box);
    expect(() => write(box.item)).toThrow('the codec "Box" encodes a value that leads back to itself');
  });

  it('names a codec that throws, and keeps the data out of the message and the stack', () => {
    function fail(): never {
      throw new RangeError('bad value: secret');
    }
    const broken = serializerWith([{ name: 'Box', type: Box, encode: fail, decode: fail }]);
    const errors = [
      thrownBy(() => write([new Box(1)], broken)),
      thrownBy(() => read(write(new Box(1)), broken)),
    ];
    expect(errors.map(({ message }) => message)).toEqual([
      'Cannot store Parcel.content[0]: encode() of the codec "Box" threw RangeError.',
      'Cannot read "Box": decode() of its codec threw RangeError.',
    ]);
    for (const { stack, cause } of errors) {
      expect(stack).not.toContain('secret');
      expect(stack).toContain('values.spec.ts');
      expect(cause.message).toBe('bad value: secret');
    }
  });

  it('names a codec whose decode() is async or gone', () => {
    const stored = write(new Box(1));
    const decode = () => Promise.reject(new Error('late'));
    expect(() => read(stored, serializerWith([{ ...codecs[1], decode }]))).toThrow(/"Box".* gave Promise/);
    expect(() => read(stored, serializerWith([{ name: 'Box', type: Box }]))).toThrow(/"Box".* is missing/);
  });

  it.each<[unknown, string]>([
    [{}, '"codecs" must be an array'],
    [[null], 'codecs[0]: the options must be an object'],
    [[{ type: Box }], '"name" must be'],
    [[{ name: 'Box', type: undefined }], '"type" must be a class'],
    [[{ name: 'Box', type: Box, encode: String }], 'give both "encode" and "decode"'],
    [[{ name: 'Box', type: Box, parse: String }], 'unknown option "parse"'],
    [[codecs[0], { name: 'Customer', type: Box }], 'codecs[1]: codecs[0] has the same name or type'],
    [[codecs[0], { name: 'Other', type: Customer }], 'codecs[1]: codecs[0] has the same name or type'],
  ])('fails the check of the options for %j', (list, message) => {
    expect(() => checkCodecs('Module', list)).toThrow(message);
  });
});

describe('an error', () => {
  it('comes back with its name, message, stack, cause and own fields', () => {
    class Timeout extends TypeError {
      override get name() {
        return 'Timeout';
      }
    }
    const error = Object.assign(new Timeout('too slow', { cause: new Error('deeper') }), { after: 5n });
    const copy = roundTrip(error);
    expect(types.isNativeError(copy)).toBe(true);
    expect(Object.getPrototypeOf(copy)).toBe(TypeError.prototype);
    expect([copy.name, copy.message, copy.stack]).toEqual(['Timeout', 'too slow', error.stack]);
    expect(copy.cause).toStrictEqual(new Error('deeper'));
    expect({ ...copy }).toEqual({ after: 5n });
    expect(write(error).v).toBe(2);
  });

  it('keeps its class if that has a stored name, and may be its own cause', () => {
    const error = new Declined('no funds');
    error.cause = error;
    const copy = roundTrip(error);
    expect(copy).toBeInstanceOf(Declined);
    expect([copy.message, copy.stack, copy.code]).toEqual(['no funds', error.stack, 51]);
    expect(copy.cause).toBe(copy);
  });

  it('may be one that Node throws', () => {
    const missing = thrownBy(() => readFileSync(new URL('./no-such-file', import.meta.url)));
    const invalid = thrownBy(() => Buffer.alloc(-1));
    const copy = roundTrip(new AggregateError([missing, invalid, AbortSignal.abort().reason], 'all'));
    expect(copy).toBeInstanceOf(AggregateError);
    expect(copy.errors).toMatchObject([
      { code: 'ENOENT', message: missing.message },
      { code: 'ERR_OUT_OF_RANGE', name: 'RangeError', message: invalid.message },
      { name: 'AbortError', message: 'This operation was aborted' },
    ]);
  });
});

describe('#private members', () => {
  let count = 0;

  // From text, so that no compiler touches the comments.
  function instanceOf(source: string) {
    const type = runInThisContext(`(${source})`);
    DurableEvent(`test.private.${count++}`)(type);
    return Object.create(type.prototype);
  }

  it.each([
    'class A { /* this.#x */ a() {} }',
    'class A { a() {} // this.#x\n }',
    'class A { a() { return "this.#x" + `this.#y ${1}` + /this.#z["]/; } }',
    'class A { static #count = 0; static next() { return this.#count++; } }',
    'class A { a() { return class { #x; b() { return this.#x; } }; } }',
  ])('are not seen in %s', (source) => {
    const instance = instanceOf(source);
    expect(Object.getPrototypeOf(roundTrip(instance))).toBe(Object.getPrototypeOf(instance));
  });

  it.each([
    ['class A { #x = 1; a() { const self = this; return self.#x; } }', '#x'],
    ['class A { #x = 1; a(b) { return `${/"/.test(b) && b?.#x}`; } }', '#x'],
    ['class A { #é() {} a() { this.#é(); } }', '#é'],
    ['class A extends (class { #x; static is(a) { return #x in a; } }) {}', '#x'],
    [
      'class A { constructor() { _A_x.set(this, 1); } a(self) { __classPrivateFieldGet(self, _A_x, "f"); } }',
      'A_x',
    ],
  ])('are refused in %s', (source, name) => {
    expect(() => write(instanceOf(source))).toThrow(`its field "${name}" would be lost`);
  });
});

describe('the publish', () => {
  class Tags extends Set {}
  const trapped = {
    get total() {
      throw new Error('secret');
    },
  };

  it.each<[RegExp, unknown]>([
    [/Parcel.content.items\[1\]: .*function/, { items: [0, () => {}] }],
    [/Parcel.content: .*Symbol/, Symbol()],
    [/Parcel.content.get\(\.\.\.\): Tags would come back as a plain Set/, new Map([['secret', new Tags()]])],
    [/Parcel.content: the field "total"/, Object.assign([1], { total: 1 })],
    [/Parcel.content: the field "01"/, Object.assign([1], { '01': 1 })],
    [/Parcel.content: a Promise/, Promise.resolve()],
    [/Parcel.content: a WeakMap has state/, new WeakMap()],
    [/Parcel.content: its field "Symbol\(key\)"/, { [Symbol('key')]: 1 }],
    [/Parcel.content: its field "__proto__"/, JSON.parse('{"__proto__":1}')],
    [/Parcel.content: its field "@class"/, Object.assign(new Money(1), { '@class': 'other' })],
    [/Parcel.content: its field "hidden"/, Object.defineProperty({}, 'hidden', { value: 1 })],
    [/Parcel.content.retry: .*function/, Object.assign(new Error('secret'), { retry() {} })],
    [/Parcel.content.total: reading it threw Error/, trapped],
    [/mostly in "content", and maxEventBytes is 1000000/, 'secret'.repeat(200_000)],
  ])('is refused with %s', (pattern, content) => {
    const { message } = thrownBy(() => write(content));
    expect(message).toMatch(pattern);
    expect(message).not.toContain('secret');
  });

  it('is refused for a subclass with no name of its own', () => {
    class Unnamed extends Parcel {}
    expect(() => serializerWith().write(new Unnamed(1), [Parcel])).toThrow(
      'Unnamed: Unnamed has no stored name',
    );
  });

  it.each<[string, (inner: unknown) => unknown]>([
    ['objects', (next) => ({ next })],
    ['arrays', (next) => [next]],
    ['instances', (next) => new Money(next)],
    ['codecs', (next) => new Box(next)],
    ['errors', (cause) => Object.assign(new Error('', { cause }), { stack: '' })],
  ])('takes 1000 levels of %s, and is refused by name for more', (_, wrap) => {
    let content: unknown = 0;
    for (let level = 1; level < 1000; level++) content = wrap(content);
    expect(roundTrip(content)).toBeInstanceOf((content as object).constructor);
    const { message } = thrownBy(() => write(wrap(content)));
    expect(message).toMatch(/^Cannot store Parcel.content.*: it is nested more than 1000 levels deep/);
    expect(message.length).toBeLessThan(300);
  });

  it('stops at the limit in a value with no end', () => {
    let reads = 0;
    const endless = () => ({
      get next() {
        reads++;
        return endless();
      },
    });
    expect(() => write(endless())).toThrow('more than 1000 levels');
    expect(reads).toBe(999);
  });

  it('takes the objects of another realm', () => {
    const foreign = runInNewContext('({ list: [new Date(0), new Map([[1, 2]]), new TypeError("no")] })');
    expect(roundTrip(foreign)).toStrictEqual({ list: [new Date(0), new Map([[1, 2]]), new TypeError('no')] });
  });
});

describe('a value outside an event', () => {
  it.each([undefined, null, NaN, 'acme', { tenant: new Customer('acme') }])('comes back: %p', (value) => {
    const serializer = serializerWith();
    expect(serializer.readValue(serializer.writeValue(value, 'the context'))).toStrictEqual(value);
  });

  it('is refused by the same rules', () => {
    const serializer = serializerWith([], 10);
    expect(() => serializer.writeValue({ get: () => 1 }, 'tenant')).toThrow(
      'Cannot store tenant.get: a function',
    );
    expect(() => serializer.writeValue('x'.repeat(10), 'tenant')).toThrow(
      'tenant: it takes too many bytes, and max',
    );
  });
});
