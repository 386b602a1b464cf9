import { expect, it } from '@jest/globals';
import { CloudEvent, HTTP } from 'cloudevents';
import { NamedEvent } from 'nestjs-context-events';
import type { BrokerModuleOptions } from 'nestjs-context-events/brokers';
import { EventsTelemetryModule } from 'nestjs-context-events/opentelemetry';
import pg from 'pg';
import { calls, expectErrors, fail, gate, warnings } from '../support/app.js';
import { range, until } from '../support/durable.js';
import { query } from '../support/postgres.js';
import { startProxy } from '../support/proxy.js';
import { useTelemetry } from '../support/telemetry.js';
import {
  cloudEvent,
  hearing,
  hearingDurably,
  Money,
  newDatabase,
  OrderPlaced,
  OrderShipped,
  RECEIVE,
  SEND,
  type ServiceSetup,
  startService,
} from './services.js';

export interface RawMessage {
  body: string;
  headers?: Record<string, string>;
}

/** Each test has an exchange, a stream or a topic of its own. */
export interface BrokerUnderTest {
  /** What begins the header of an attribute in binary mode. */
  headerPrefix: string;
  transport(): BrokerModuleOptions['transport'];
  /** With the broker's own client, as `order.placed`, in order. */
  sendRaw(messages: RawMessage[]): Promise<void>;
  /** With the broker's own client. The list fills as messages come. */
  readRaw(): Promise<RawMessage[]>;
  /** Cuts the apps' connections and refuses new ones, or lets them in again. */
  setReachable(isReachable: boolean): void;
}

export const asRaw = (event: object): RawMessage => ({ body: JSON.stringify(event) });
export const keyOf = ({ orderId }: OrderPlaced) => orderId.split('/')[0];
export const byKey = (ids: unknown[]) =>
  (ids as string[]).toSorted((a, b) => a.split('/')[0].localeCompare(b.split('/')[0]));
export const recordOrders = () =>
  hearingDurably(OrderPlaced, ({ orderId }) => calls.push(orderId), { key: keyOf });

export function servicesOn(broker: Pick<BrokerUnderTest, 'transport'>) {
  return {
    startShop: (setup?: ServiceSetup) =>
      startService(
        { transport: broker.transport(), source: '/shop', send: { events: [OrderPlaced], key: keyOf } },
        setup,
      ),
    startBilling: (setup?: ServiceSetup) =>
      startService(
        { transport: broker.transport(), receive: { group: 'billing', events: [OrderPlaced] } },
        { providers: [recordOrders()], ...setup },
      ),
  };
}

/** Refuses connections to one database, and ends those that it has. */
export async function setDatabaseUp(url: string, isUp: boolean) {
  const name = new URL(url).pathname.slice(1);
  const admin = url.replace(name, 'postgres');
  await query(admin, `ALTER DATABASE ${name} ALLOW_CONNECTIONS ${isUp}`);
  if (!isUp)
    await query(admin, 'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1', [name]);
}

/** For a transport whose messages come over a network. */
export function describeByteBound(broker: BrokerUnderTest) {
  it('has only some megabytes of messages in hand', async () => {
    const bytes = { now: 0, most: 0 };
    const full = gate();
    const transport = broker.transport();
    const openReceiver: typeof transport.openReceiver = (session, subscription, take) =>
      transport.openReceiver(session, subscription, async (message) => {
        bytes.most = Math.max(bytes.most, (bytes.now += message.body.length));
        if (bytes.now >= 8 * 2 ** 20) full.open();
        await take(message);
        bytes.now -= message.body.length;
      });
    const sent = gate();
    const slow = hearing(OrderPlaced, ({ orderId }) => sent.passed.then(() => void calls.push(orderId)));
    await servicesOn({ transport: () => ({ ...transport, openReceiver }) }).startBilling({
      providers: [slow],
    });
    const ids = range(200).map(String);
    const note = 'x'.repeat(190_000);
    for (const orderId of ids)
      await broker.sendRaw([asRaw(cloudEvent(orderId, { data: { orderId, note } }))]);
    await full.passed;
    sent.open();
    await until(() => new Set(calls).size === ids.length);
    expect(bytes.most).toBeLessThan(28 * 2 ** 20);
  });
}

/** What holds on every transport. */
export function describeBehaviour(broker: BrokerUnderTest) {
  const telemetry = useTelemetry();
  const { startShop, startBilling } = servicesOn(broker);
  const heard = (count: number) => until(() => calls.length >= count, 60);

  it('gives each group the events that it asks for, when their transaction commits', async () => {
    const transport = broker.transport();
    const audited: unknown[] = [];
    await Promise.all([
      startService(
        { transport, receive: { group: 'billing', events: [OrderPlaced] } },
        { providers: [hearingDurably([OrderPlaced, OrderShipped, 'user.*'], (event) => calls.push(event))] },
      ),
      startService(
        { transport, receive: { group: 'audit', events: [OrderPlaced, OrderShipped, 'user.**'] } },
        {
          providers: [
            hearingDurably([OrderPlaced, OrderShipped, NamedEvent], (event) => audited.push(event)),
          ],
        },
      ),
    ]);
    const send = { events: [OrderPlaced, OrderShipped, 'user.**'], key: () => 'all' };
    const shop = await startService({ transport, source: '/shop', send });
    const placed = new OrderPlaced('kept', { at: new Date(5), total: new Money(12n) });
    const others = [new OrderShipped('kept'), new NamedEvent('user.signed up.twice', { at: new Date(7) })];

    const client = new pg.Client(shop.url);
    await client.connect();
    for (const [events, end] of [
      [[new OrderPlaced('rolled back')], 'ROLLBACK'],
      [[...others, placed], 'COMMIT'],
    ] as const) {
      await client.query('BEGIN');
      for (const event of events) await shop.publisher.publishEvent(event, { transaction: client });
      await client.query(end);
    }
    await client.end();

    await until(() => calls.length >= 1 && audited.length >= 3, 60);
    expect(calls).toStrictEqual([placed]);
    expect(audited).toHaveLength(3);
    expect(audited).toEqual(expect.arrayContaining([placed, ...others]));
  });

  it('keeps the order of each key while the instances of a group share the messages, and one leaves', async () => {
    const store = { connectionString: await newDatabase() };
    const [first, , shop] = await Promise.all([
      startBilling({ store }),
      startBilling({ store }),
      startShop(),
    ]);
    const ids = range(600).map((number) => `${number % 12}/${number}`);
    const publishAll = (some: string[]) => Promise.all(some.map((id) => shop.publish(new OrderPlaced(id))));
    await publishAll(ids.slice(0, 400));
    await heard(100);
    await first.app.close();
    await publishAll(ids.slice(400));
    await heard(ids.length);
    expect(byKey(calls)).toEqual(byKey(ids));
  });

  it('sets aside each message that it cannot take in, drops repeats, and lets the rest flow', async () => {
    expectErrors(/^broker.default.receive failed on SetAsideMessage/);
    const billing = await startBilling({ store: { maxEventBytes: 20_000 } });
    await broker.sendRaw([
      ...range(64).map((number) => asRaw(cloudEvent(`empty ${number}`, { data: undefined }))),
      ...range(5).map(() => asRaw(cloudEvent(undefined, { data: { orderId: 'no id' } }))),
      asRaw(cloudEvent('large', { data: { orderId: 'large', note: 'x'.repeat(90_000) } })),
      { body: 'no JSON, and a secret' },
      {
        body: JSON.stringify(cloudEvent('proto', { data: { KEY: { polluted: true } } })).replace(
          'KEY',
          '__proto__',
        ),
      },
      ...['a/1', 'a/1', 'a/2'].map((id) => asRaw(cloudEvent(id, { partitionkey: 'a' }))),
      asRaw(cloudEvent('a/1', { partitionkey: 'a', source: '/third' })),
    ]);

    const failures = await billing.failures(72);
    await heard(3);
    expect(calls).toEqual(['a/1', 'a/2', 'a/1']);
    const withCause = (cause: string) =>
      failures.filter(({ listenerId, error }) => listenerId === RECEIVE && error!.includes(cause));
    expect(
      ['no "data"', 'no "id"', 'maxEventBytes', 'not JSON', '__proto__'].map(
        (cause) => withCause(cause).length,
      ),
    ).toEqual([64, 5, 1, 1, 1]);
    expect(withCause('secret')).toEqual([]);
    const { event }: any = await billing.publications.get(withCause('maxEventBytes')[0].id);
    expect(event.body).toMatch(/^\{"specversion":"1.0","id":"large".*x{3000}$/);

    await billing.app.close();
    const roomy = await startBilling({ store: { connectionString: billing.url } });
    await roomy.publications.runNow(withCause('maxEventBytes')[0].id);
    await until(() => calls.includes('large'));
  });

  it('retries an in-line listener that throws, and holds back the later messages of its key', async () => {
    expectErrors(/Not now/);
    const [retried, mended] = [gate(), gate()];
    let tries = 0;
    const check = async ({ orderId }: OrderPlaced) => {
      if (orderId !== 'a/paid') return;
      if (++tries === 1) fail('Not now');
      retried.open();
      await mended.passed;
    };
    const billing = await startBilling({
      providers: [hearing(OrderPlaced, check, { order: 0 }), recordOrders()],
    });
    const send = (...ids: string[]) =>
      broker.sendRaw(ids.map((id) => asRaw(cloudEvent(id, { partitionkey: id.split('/')[0] }))));
    await send('a/placed', 'a/paid', 'a/refunded');
    await retried.passed;
    await send('a/closed', 'b/placed');
    await until(
      async () => (await billing.publications.list({ listenerId: RECEIVE, key: 'a' })).length === 3,
    );
    await heard(2);
    expect(calls).toEqual(['a/placed', 'b/placed']);

    mended.open();
    await heard(5);
    expect(byKey(calls)).toEqual(['a/placed', 'a/paid', 'a/refunded', 'a/closed', 'b/placed']);
  });

  it('keeps a type that only a newer instance receives for that one, in the order of its key', async () => {
    const old = await startBilling();
    const events = [OrderPlaced, OrderShipped];
    const transport = broker.transport();
    const inLine: string[] = [];
    await startService(
      // It never gets to read.
      { transport: { ...transport, openReceiver: async () => {} }, receive: { group: 'billing', events } },
      {
        store: { connectionString: old.url },
        providers: [
          hearingDurably(events, ({ orderId }) => calls.push(orderId), { key: keyOf }),
          hearing(OrderShipped, ({ orderId }) => void inLine.push(orderId)),
        ],
      },
    );
    const shop = await startService({ transport, source: '/shop', send: { events, key: keyOf } });
    const ids = range(40).map((number) => `${number % 3}/${number}`);
    for (const [number, id] of ids.entries()) await shop.publish(new events[number % 2](id));
    await heard(ids.length);
    expect(byKey(calls)).toEqual(byKey(ids));
    expect(byKey(inLine)).toEqual(byKey(ids.filter((_, number) => number % 2 === 1)));
  });

  it('lets another instance read when the reader has lost its database', async () => {
    expectErrors(/^The store of durable events had an error/);
    const url = await newDatabase();
    const proxy = await startProxy(url);
    const cut = await startBilling({ store: { connectionString: proxy.url } });
    await broker.sendRaw([asRaw(cloudEvent('a/first'))]);
    await heard(1);
    await cut.drained();
    await startBilling({ store: { connectionString: url } });
    await proxy.close();
    const ids = range(20).map((number) => `a/${number}`);
    await broker.sendRaw(ids.map((id) => asRaw(cloudEvent(id, { partitionkey: 'a' }))));
    await heard(1 + ids.length);
    expect(calls).toEqual(['a/first', ...ids]);
  });

  it('speaks CloudEvents with the official package and a bare client, in both modes', async () => {
    await startBilling();
    const raw = await broker.readRaw();
    const shop = await startShop();
    await shop.publish(new OrderPlaced('ours', { at: new Date(0), total: new Money(12n) }));
    await until(() => raw.length > 0, 60);
    const sent = HTTP.toEvent({ headers: raw[0].headers!, body: raw[0].body }) as CloudEvent;
    expect(sent.cloneWith({}).validate()).toBe(true);
    expect(sent).toMatchObject({
      specversion: '1.0',
      source: '/shop',
      type: 'order.placed',
      partitionkey: 'ours',
    });
    expect(sent.data).toEqual({
      orderId: 'ours',
      timestamp: expect.any(Number),
      details: { at: '1970-01-01T00:00:00.000Z', total: { cents: '12' } },
    });

    const theirs = (orderId: string) =>
      new CloudEvent({ source: '/other', type: 'order.placed', data: { orderId } });
    const messages = [HTTP.structured(theirs('structured')), HTTP.binary(theirs('binary'))];
    await broker.sendRaw(
      messages.map(({ body, headers }) => ({
        body: body as string,
        headers: Object.fromEntries(
          Object.entries(headers).map(([name, value]) => [
            name.replace('ce-', broker.headerPrefix),
            String(value),
          ]),
        ),
      })),
    );
    await heard(3);
    expect(calls.toSorted()).toEqual(['binary', 'ours', 'structured']);
  });

  it('starts while the broker is away, says so once, and sends all when it is back, with no attempt used', async () => {
    const billing = await startBilling();
    broker.setReachable(false);
    const shop = await startShop();
    const ids = range(20).map((number) => `a/${number}`);
    for (const id of ids) await shop.publish(new OrderPlaced(id));
    const obstacle = await until(async () => (await shop.statusOf(SEND))?.obstacle);
    expect(obstacle).toContain(`${broker.transport().label} is away`);
    await until(async () => (await billing.statusOf(RECEIVE))?.obstacle, 60);
    const waiting = await shop.publications.list();
    expect(waiting.map(({ attempts }) => attempts)).toEqual(ids.map(() => 0));

    broker.setReachable(true);
    await heard(ids.length);
    expect(calls).toEqual(ids);
    await until(
      async () => !(await shop.statusOf(SEND))!.obstacle && !(await billing.statusOf(RECEIVE))!.obstacle,
    );
    expect(warnings.filter((text) => text.startsWith(SEND))).toHaveLength(1);
  });

  it('acknowledges nothing and holds few messages while its database is down', async () => {
    expectErrors(/^The store of durable events had an error/);
    const taken = new Set<string>();
    const transport = broker.transport();
    const openReceiver: typeof transport.openReceiver = (session, subscription, take) =>
      transport.openReceiver(session, subscription, (message) => {
        taken.add(message.body.toString());
        return take(message);
      });
    const billing = await servicesOn({ transport: () => ({ ...transport, openReceiver }) }).startBilling();
    await broker.sendRaw([asRaw(cloudEvent('a/first'))]);
    await heard(1);
    await billing.drained();
    await setDatabaseUp(billing.url, false);
    const ids = range(600).map((number) => `${number % 300}/${number}`);
    await broker.sendRaw(ids.map((id) => asRaw(cloudEvent(id, { partitionkey: id.split('/')[0] }))));
    await until(() => warnings.some((text) => text.includes('messages stay with the broker')));
    await billing.app.close();
    expect(taken.size).toBeLessThanOrEqual(1 + 256);

    await setDatabaseUp(billing.url, true);
    const next = await startBilling({ store: { connectionString: billing.url } });
    await heard(1 + ids.length);
    expect(byKey(calls)).toEqual(byKey(['a/first', ...ids]));
    expect(await next.publications.list({ listenerId: RECEIVE })).toEqual([]);
  });

  it('makes no loop of two services that both send and receive an event', async () => {
    const events = [OrderPlaced, 'ping'];
    const start = (name: string) =>
      startService(
        {
          transport: broker.transport(),
          source: `/${name}`,
          send: { events, key: () => 'all' },
          receive: { group: name, events },
        },
        { providers: [hearing(events, (event) => void calls.push(`${name} ${event.orderId ?? event}`))] },
      );
    const [one, other] = await Promise.all([start('one'), start('other')]);
    await one.publish(new OrderPlaced('order'));
    await one.publish(new NamedEvent('ping', 'question'));
    await until(() => calls.includes('other question'), 60);
    // An echo would be ahead of this.
    await other.publish(new NamedEvent('ping', 'answer'));
    await until(() => calls.includes('one answer'));
    expect(calls.toSorted()).toEqual(
      ['one', 'other'].flatMap((name) => ['answer', 'order', 'question'].map((what) => `${name} ${what}`)),
    );
  });

  it('carries a trace from the publish in one service to the listener in the other', async () => {
    const imports = [EventsTelemetryModule.forRoot()];
    const billing = await startBilling({ imports });
    const shop = await startShop({ imports });
    await telemetry.inSpan('request', () => shop.publish(new OrderPlaced('traced')));
    await heard(1);
    await Promise.all([shop.drained(), billing.drained()]);
    const spans = telemetry.spans();
    const path: string[] = [];
    let span =
      spans.find(({ attributes }) => Object.values(attributes).includes('hearer')) ?? fail('no span');
    for (; span; span = spans.find((each) => each.spanContext().spanId === span.parentSpanContext?.spanId)!)
      path.unshift(span.name.split(' ')[0]);
    expect(path).toEqual(['request', 'publish', 'process', 'publish', 'process']);
  });
}
