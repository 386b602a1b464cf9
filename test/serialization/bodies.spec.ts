import { readFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { Decimal } from 'decimal.js';
import * as devalue from 'devalue';
import fc from 'fast-check';
import { toPlainData } from '../../lib/serialization/plain-data.js';
import {
  Address,
  Box,
  Customer,
  Declined,
  Express,
  formatOneEvent,
  formatTwoEvent,
  Money,
  Parcel,
  parcelOf,
  read,
  roundTrip,
  serializerWith,
  write,
} from './examples.js';

function pinned(format: number) {
  const url = new URL(`../fixtures/stored-format-${format}.json`, import.meta.url);
  return JSON.parse(readFileSync(url, 'utf8')).data;
}

const unit = fc.oneof(
  fc.integer({ min: 0, max: 0xffff }).map((code) => String.fromCharCode(code)),
  fc.constantFrom(...'01a<"\\\n\0\x7f\u2028\u2029😀', '\ud800'),
);
const text = fc.string({ unit, maxLength: 5 });
const leaf = fc.oneof(
  text,
  fc.double(),
  fc.bigInt(),
  fc.date({ noInvalidDate: true }),
  fc.constantFrom(null, undefined, true, false, -0, NaN, Infinity, -Infinity),
  fc.constantFrom(/a<\//, /b/giu, new URL('https://example.com/?a=1'), new URLSearchParams('a=1')),
  fc.uint8Array({ maxLength: 3 }).map((bytes) => Buffer.from(bytes)),
  fc.float64Array({ maxLength: 2 }),
  fc.bigInt64Array({ maxLength: 2 }),
);

function valuesWith(wrappers: ((inner: unknown) => unknown)[]) {
  return fc.letrec((tie) => {
    const inner = tie('value');
    const fields = fc.dictionary(text, inner, { maxKeys: 3 });
    return {
      value: fc.oneof(
        { maxDepth: 4, depthSize: 'large' },
        leaf,
        fields,
        fc.array(inner, { maxLength: 3 }),
        fc.sparseArray(inner, { maxLength: 14, maxNumElements: 6 }),
        fc.array(fc.tuple(inner, inner), { maxLength: 2 }).map((pairs) => new Map(pairs)),
        fc.array(inner, { maxLength: 2 }).map((items) => new Set(items)),
        fields.map((own) => Object.assign(new Money(1), own)),
        fc.tuple(inner, fc.constantFrom(...wrappers)).map(([value, wrap]) => wrap(value)),
      ),
    };
  }).value;
}

/** Nodes that hold a value each and link to any of the others. */
function graphsOf(values: fc.Arbitrary<unknown>, makers: (() => any)[]) {
  const node = fc.record({ value: values, make: fc.constantFrom(...makers), link: fc.nat() });
  return fc.array(node, { minLength: 1, maxLength: 4 }).map((plans) => {
    const nodes = plans.map(({ make, value }) => Object.assign(make(), { value }));
    for (const [nth, { link }] of plans.entries()) nodes[nth].link = nodes[link % nodes.length];
    return nodes;
  });
}

const formatOneGraphs = graphsOf(valuesWith([(inner) => [inner, inner]]), [() => ({}), () => new Money(1)]);
const formatTwoGraphs = graphsOf(
  valuesWith([
    (inner) => new Box(inner),
    (inner) => new Customer([inner, new Decimal('1e-30')]),
    (inner) => new Address(inner),
    (cause) => new TypeError('generated', { cause }),
  ]),
  [() => ({}), () => new Customer('a'), () => new Address('b'), () => new Declined('c')],
);

describe('format 1', () => {
  it('is written and read as pinned', () => {
    expect(serializerWith().write(formatOneEvent(), [Parcel])).toEqual(pinned(1));
    expect(read({ ...pinned(1), context: 'is ignored' })).toStrictEqual(formatOneEvent());
  });

  it('is, byte for byte, what devalue writes for earlier releases', () => {
    const names = new Map<unknown, string>([
      [Parcel.prototype, 'test.parcel'],
      [Money.prototype, 'test.money'],
    ]);
    const reducers = {
      Buffer: (value) => Buffer.isBuffer(value) && [value.toString('base64')],
      Instance(value) {
        const name = names.get(Object.getPrototypeOf(value ?? 0));
        return name && { '@class': name, ...value };
      },
    };
    const property = fc.property(formatOneGraphs, (nodes) => {
      const event = new Parcel([nodes, new Date(NaN)]);
      const body = devalue.stringify(event, reducers);
      expect(serializerWith().write(event, [Parcel])).toEqual({ v: 1, event: 'test.parcel', body });
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });

  it('is read at any depth', () => {
    const chain = Array.from({ length: 50_000 }, (_, level) => ({ next: level + 4 }));
    let depth = 0;
    for (let link = read(parcelOf([...chain, null])).content; link; link = link.next) depth++;
    expect(depth).toBe(50_000);
  });
});

describe('maxEventBytes', () => {
  it('takes a body of exactly that size, and none of a byte more', () => {
    const property = fc.property(formatTwoGraphs, (nodes) => {
      const event = new Parcel(nodes);
      const stored = serializerWith().write(event, [Parcel]);
      const bytes = Buffer.byteLength(stored.body);
      expect(serializerWith().write(event, [Parcel], bytes)).toEqual(stored);
      expect(() => serializerWith().write(event, [Parcel], bytes - 1)).toThrow(
        `maxEventBytes is ${bytes - 1}.`,
      );
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it('counts equal texts and equal Buffers once, as they are stored', () => {
    const content = Array.from({ length: 50 }, () => ['x'.repeat(300_000), Buffer.alloc(300_000)]);
    expect(write(content).body.length).toBeLessThan(1_000_000);
  });

  it.each<[string, (rows: object[]) => unknown]>([
    ['an array', (rows) => rows],
    ['a Set', (rows) => new Set(rows)],
    ['a Map', (rows) => new Map(rows.entries())],
    ['an object', (rows) => ({ ...rows })],
    ['a codec', (rows) => new Box(rows)],
  ])('ends the reading of %s as soon as it is passed', (_, collect) => {
    let reads = 0;
    const rows = Array.from({ length: 5000 }, () => ({
      get id() {
        return reads++;
      },
    }));
    expect(() => write(collect(rows), serializerWith(undefined, 1000))).toThrow(
      'Cannot store Parcel: it takes too many bytes, mostly in "content", and maxEventBytes is 1000.',
    );
    expect(reads).toBeLessThan(100);
  });

  it('names the largest field, and not the one that passes it', () => {
    const event = Object.assign(new Parcel('x'.repeat(900)), { note: 'y'.repeat(200) });
    expect(() => serializerWith().write(event, [Parcel], 1000)).toThrow('mostly in "content"');
  });
});

describe('format 2', () => {
  it('is written and read as pinned', () => {
    expect(serializerWith().write(formatTwoEvent(), [Parcel])).toEqual(pinned(2));
    expect(read(pinned(2))).toStrictEqual(formatTwoEvent());
  });

  it('is used for any one of its features, and is the last that is read', () => {
    const features = [new Box(1), new Customer(1), new Address(1), new Error(), new Declined()];
    expect(features.map((value) => write(value).v)).toEqual([2, 2, 2, 2, 2]);
    expect(() => read({ ...pinned(2), v: 4 })).toThrow('The delivery is in stored format 4');
  });

  it('brings back generated values, codecs and cycles included', () => {
    const links = (nodes: any[]) => nodes.map(({ link }) => nodes.indexOf(link));
    const property = fc.property(formatTwoGraphs, (nodes) => {
      const copies = roundTrip(nodes);
      expect(copies).toStrictEqual(nodes);
      expect(links(copies)).toEqual(links(nodes));
    });
    fc.assert(property, { seed: 2, numRuns: 300 });
  });
});

describe('stored text that was tampered with', () => {
  const builtIns = [
    Object,
    Array,
    Map,
    Set,
    Date,
    RegExp,
    URL,
    URLSearchParams,
    ArrayBuffer,
    DataView,
    Buffer,
  ];
  const others = [Uint8Array, Float64Array, Error, RangeError, TypeError];
  const registered = [Parcel, Express, Money, Address, Declined, Customer, Box, Decimal];
  const allowed = new Set<any>([...builtIns, ...others, ...registered].map((type) => type.prototype));
  const snapshot = () => [...allowed, Function.prototype].map((each) => Reflect.ownKeys(each));

  function strangersIn(root: unknown) {
    const reached = new Set<any>([root]);
    const strangers: unknown[] = [];
    for (const value of reached) {
      if (Object(value) !== value || value instanceof Decimal) continue;
      if (!allowed.has(Object.getPrototypeOf(value) ?? Object.prototype)) strangers.push(value);
      for (const key of Object.getOwnPropertyNames(value)) reached.add(value[key]);
      if (value instanceof Map || value instanceof Set)
        [...value.entries()].flat().forEach((it) => reached.add(it));
    }
    return strangers;
  }

  it('pollutes no prototype, builds no unregistered class and ends', () => {
    const word = fc.constantFrom(
      ...[
        '__proto__',
        'constructor',
        'prototype',
        'toString',
        'length',
        '@class',
        'Function',
        'Object',
        'Worker',
      ],
      ...['Instance', 'Encoded', 'Error', 'Buffer', 'null', 'Map', 'Set', 'Date', 'RegExp', 'URL', 'BigInt'],
      ...[
        'Uint8Array',
        'Float64Array',
        'DataView',
        'ArrayBuffer',
        'TypeError',
        'Box',
        'test.address',
        'secret(',
      ],
    );
    const reference = fc.integer({ min: -8, max: 30 });
    const atom = fc.oneof(reference, word, fc.constantFrom(2 ** 32 - 1, 2 ** 53, 0.5, null, [], {}));
    const replacement = fc.oneof(
      atom,
      fc.tuple(word, fc.array(atom, { maxLength: 4 })).map(([tag, rest]) => [tag, ...rest]),
      fc.array(reference, { maxLength: 4 }),
      fc.array(fc.tuple(word, reference), { maxLength: 3 }).map((pairs) => Object.fromEntries(pairs)),
    );
    const edit = fc.tuple(fc.nat(), fc.option(fc.nat(), { freq: 2 }), replacement);
    const before = snapshot();
    const outcomes = { read: 0, refused: 0 };
    const serializer = serializerWith();
    const originals = fc.constantFrom(pinned(1), pinned(2));
    const property = fc.property(originals, fc.array(edit, { minLength: 1, maxLength: 3 }), (data, edits) => {
      const entries = JSON.parse(data.body);
      for (const [index, part, value] of edits) {
        const entry = entries[index % entries.length];
        const keys = typeof entry === 'object' ? Object.keys(entry ?? {}) : [];
        const copy = JSON.parse(JSON.stringify(value));
        if (part === null || keys.length === 0) entries[index % entries.length] = copy;
        else entry[keys[part % keys.length]] = copy;
      }
      const tampered = { ...data, body: JSON.stringify(entries) };
      expect(JSON.stringify(toPlainData(tampered)).length).toBeLessThan(2_000_000);
      let event: object;
      try {
        event = serializer.read(tampered, [Parcel]);
      } catch (error: any) {
        outcomes.refused++;
        expect(error.message).toMatch(
          /^(The stored text is damaged|No class has|The delivery holds|Cannot read ["v])/,
        );
        return;
      }
      outcomes.read++;
      expect(strangersIn(event)).toEqual([]);
    });
    fc.assert(property, { seed: 3, numRuns: 1500 });
    expect(snapshot()).toEqual(before);
    expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(150);
  });

  it.each([
    '[{"__proto__":4},{}]',
    '[["null","__proto__",4],{}]',
    '[["Instance",4],{"@class":2,"__proto__":5},{}]',
    '[[-7,1,"__proto__",4],{}]',
    '[["Error",4,"Function",5],{},{}]',
    '[["Float64Array",4],4000000000]',
    '[["Uint8Array",4,0,4000000000],["ArrayBuffer",""]]',
    '[["Encoded","Box",3]]',
    '[["Instance",1]]',
    '[["RegExp","secret("]]',
  ])('is refused without being quoted: %s', (entries) => {
    expect(() => read(parcelOf(JSON.parse(entries)))).toThrow(/^The stored text is damaged[a-zA-Z ,.]+$/);
  });

  function siblings(count: number, entry: (nth: number) => unknown) {
    const indexes = Array.from({ length: count }, (_, nth) => nth);
    return [indexes.map((nth) => nth + 4), ...indexes.map(entry)];
  }

  it('allocates nothing for the length of a sparse array', () => {
    const lengths = [1000, 30_000, 30_000_000, 2 ** 32 - 1];
    const stored = parcelOf(siblings(20_000, (nth) => [-7, lengths[nth % 4], 999, 2]));
    const before = process.memoryUsage().heapUsed;
    const arrays = read(stored).content;
    expect(process.memoryUsage().heapUsed - before).toBeLessThan(100e6);
    expect(arrays.slice(0, 4).map(({ length }) => length)).toEqual(lengths);
  });

  it('cannot multiply one string into gigabytes of Buffers', () => {
    const count = 5000;
    const wrappers = Array.from({ length: count }, () => [4 + 2 * count]);
    const entries = [
      ...siblings(count, (nth) => ['Buffer', 4 + count + nth]),
      ...wrappers,
      'A'.repeat(400_000),
    ];
    const buffers: Buffer[] = read(parcelOf(entries)).content;
    expect(new Set(buffers.map(({ length }) => length))).toEqual(new Set([300_000]));
    expect(new Set(buffers.map(({ buffer }) => buffer)).size).toBeLessThan(120);
  });
});

describe('as plain data', () => {
  it('an event is JSON that needs no class', () => {
    const body = pinned(2).body.replaceAll('test.', 'gone.');
    expect(toPlainData({ ...pinned(2), body })).toStrictEqual({
      '@class': 'gone.parcel',
      timestamp: 1_700_000_000_000,
      content: {
        total: { '@class': 'Decimal', value: '19.99' },
        customer: { '@class': 'Customer', name: 'Ada' },
        address: { '@class': 'gone.address', '@version': 2, city: 'Oslo' },
        error: {
          '@class': 'gone.declined',
          code: 51,
          name: 'Error',
          message: 'declined',
          stack: 'at the till',
          cause: { limit: 100, name: 'RangeError', message: 'over the limit', stack: 'at the bank' },
        },
      },
    });
    expect((toPlainData(pinned(1)) as any).content).toMatchObject({
      date: '2001-09-09T01:46:40.000Z',
      big: '-1208925819614629174706176',
      map: [[1, ['a']]],
      buffers: ['AP8=', '', 'AQ=='],
      missing: null,
      numbers: ['NaN', -0, 'Infinity', 1.5],
    });
  });

  it('cycles, long sparse arrays and endless trees are cut short', () => {
    expect(
      toPlainData(
        parcelOf([
          [0, 4],
          [-7, 4e9, 5, 2],
        ]),
      ),
    ).toMatchObject({
      content: ['[Circular]', { 5: 'test.parcel', length: 4e9 }],
    });
    const doubling = Array.from({ length: 500 }, (_, level) => [level + 4, level + 4]);
    const json = JSON.stringify(toPlainData(parcelOf([...doubling, 'leaf'])));
    expect(json).toContain('[Truncated]');
    expect(json.length).toBeLessThan(2_000_000);
  });

  it.each([null, { v: 4 }, { v: 1, event: 'a', body: 'not JSON' }])('%j gives the reason', (data) => {
    expect(toPlainData(data)).toEqual({ '@unreadable': expect.stringMatching(/stored format|damaged/) });
  });
});
