import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { ApplicationEvent } from 'nestjs-context-events';
import { DurableEvent } from 'nestjs-context-events/durable';
import { calls, gate } from '../support/app.js';
import { bootDurable, Parcel } from '../support/durable.js';
import { Postgres, query } from '../support/postgres.js';

const postgres = new Postgres();
beforeAll(() => postgres.create());
afterAll(() => postgres.destroy());

@DurableEvent('test.express')
class Express extends Parcel {
  get label() {
    return `express ${this.content}`;
  }
}

@DurableEvent('test.money')
class Money {
  constructor(readonly cents: bigint) {}
}

async function start(durable: object = { retries: 0 }) {
  const url = await postgres.database();
  const parts = await bootDurable({ connectionString: url, maxEventBytes: 20_000 });
  let arrival = gate<any>();
  parts.multicaster.on([Parcel, Money], (event) => (calls.push(event), arrival.open(event)), {
    durable,
    id: 'billing é',
  });
  async function roundTrip(event) {
    arrival = gate();
    await parts.publish(event);
    return arrival.passed;
  }
  return { ...parts, url, roundTrip };
}

function everything() {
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

describe('the listener gets', () => {
  it('an instance of the published subclass, unchanged, with the context as its source', async () => {
    const { roundTrip, context, url } = await start();
    expect(await roundTrip(everything())).toStrictEqual(everything());
    const express = await roundTrip(new Express('tea'));
    expect([express.label, express.source === context]).toEqual(['express tea', true]);
    expect(await roundTrip(new Money(1n))).toStrictEqual(new Money(1n));
    const stored = JSON.stringify(await query(url, 'SELECT data FROM nestjs_events.job'));
    expect(stored).toContain('test.express');
    expect(stored).not.toContain('the source');
  });

  it('shared references and cycles as they were', async () => {
    const price = new Money(1n);
    const event = new Parcel({ price, again: price });
    event.content.event = event;
    const copy = await (await start()).roundTrip(event);
    expect([copy.content.event === copy, copy.content.price === copy.content.again]).toEqual([true, true]);
  });

  it('any generated value', async () => {
    const { roundTrip } = await start();
    const text = fc.string({
      unit: fc.integer({ min: 0, max: 0xffff }).map((code) => String.fromCharCode(code)),
    });
    const values = [
      text,
      fc.double(),
      fc.bigInt(),
      fc.date({ noInvalidDate: true }),
      fc.constantFrom(null, undefined, true),
    ];
    const anything = fc.anything({
      key: text,
      values,
      withMap: true,
      withSet: true,
      withTypedArray: true,
      maxDepth: 2,
    });
    const property = fc.asyncProperty(anything, async (value) => {
      expect((await roundTrip(new Parcel(value))).content).toStrictEqual(value);
    });
    await fc.assert(property, { seed: 5, numRuns: 100 });
  });
});

it('rejects the publish of what would not come back the same, and names the field', async () => {
  class Unnamed extends Parcel {}
  class Entity {}
  class Tags extends Set {}
  @DurableEvent('test.private')
  class Private extends Parcel {
    #total = 1;
    get total() {
      return this.#total;
    }
  }
  const { publish, publications } = await start();
  for (const [event, message] of [
    [new Parcel({ items: [0, () => {}] }), /Parcel.content.items\[1\]: .*function/],
    [new Parcel(Symbol()), /Parcel.content: .*Symbol/],
    [new Parcel({ user: new Entity() }), /Parcel.content.user: Entity has no stored name/],
    [new Parcel(new Map([['secret', new Entity()]])), /Parcel.content.get\(\.\.\.\): Entity/],
    [new Parcel(new Tags()), /Parcel.content: Tags would come back as a plain Set/],
    [new Parcel(Object.assign([1], { total: 1 })), /Parcel.content: the field "total"/],
    [new Parcel(Promise.resolve()), /Parcel.content: a Promise/],
    [new Parcel({ [Symbol('key')]: 1 }), /Parcel.content: its field "Symbol\(key\)"/],
    [new Parcel(JSON.parse('{"__proto__":1}')), /Parcel.content: its field "__proto__"/],
    [new Parcel(Object.defineProperty({}, 'hidden', { value: 1 })), /its field "hidden"/],
    [new Unnamed(1), /Unnamed: Unnamed has no stored name/],
    [new Private(1), /Private: its field "#total"/],
    [new Parcel('x'.repeat(20_000)), /mostly in "content", and maxEventBytes is 20000/],
  ] as const) {
    await expect(publish(event)).rejects.toThrow(message);
  }
  expect(await publications.counts()).toMatchObject({ pending: 0, active: 0, failed: 0 });
  expect(calls).toEqual([]);
});

describe('stored format 1', () => {
  const pinned = JSON.parse(
    readFileSync(new URL('../fixtures/stored-format-1.json', import.meta.url), 'utf8'),
  );

  async function deliver(...jobs: object[]) {
    const parts = await start();
    await parts.roundTrip(new Parcel('makes the queue'));
    for (const data of jobs) {
      await query(
        parts.url,
        `INSERT INTO nestjs_events.job (name, data, retry_limit) VALUES ('plain/billing/0020/00e9', $1, 0)`,
        [data],
      );
    }
    await parts.drained();
    return { ...parts, delivered: calls.slice(1) };
  }

  it('is what is written', async () => {
    const { roundTrip, url } = await start({ key: () => 'customer-1' });
    await roundTrip(everything());
    const [written] = await query(url, 'SELECT name, singleton_key, data FROM nestjs_events.job');
    expect(written).toEqual(pinned);
  });

  it('is read', async () => {
    expect((await deliver(pinned.data)).delivered).toStrictEqual([everything()]);
  });

  it('pollutes no prototype and builds no unregistered class, whatever a job holds', async () => {
    const job = (body: string, v = 1) => ({ v, event: 'test.parcel', body });
    const { delivered, publications } = await deliver(
      job('[["Instance",1],{"@class":2,"__proto__":3},"test.parcel",{"polluted":4},true]'),
      job(
        '[["Instance",1],{"@class":2,"content":3},"test.parcel",["Instance",4],{"@class":5},"constructor"]',
      ),
      job('[["Instance",1],{"@class":2,"content":3},"test.parcel",["Function",2]]'),
      job('[["Instance",1],{"@class":2},"test.express"]'),
      job('[{"content":1},1]'),
      job('not JSON'),
      job(pinned.data.body, 3),
      {},
    );
    expect(delivered).toEqual([]);
    const failures = await publications.failed();
    expect(failures).toHaveLength(8);
    expect(failures.map(({ error }) => error)).toContainEqual(expect.stringContaining('stored format 3'));
    for (const type of [Object, ApplicationEvent, Parcel])
      expect(type.prototype).not.toHaveProperty('polluted');
  });
});
