import { once } from 'node:events';
import { inspect } from 'node:util';
import { expect, it } from '@jest/globals';
import { Test } from '@nestjs/testing';
import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { EventTransactions, NamedEvent, OnApplicationEvent } from 'nestjs-context-events';
import { RetryLater } from 'nestjs-context-events/durable';
import { EventsTelemetryModule } from 'nestjs-context-events/opentelemetry';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, calls, errors, expectErrors, fail, gate, Ping, turn } from '../support/app.js';
import { bootDurable, listener, Parcel, until } from '../support/durable.js';
import { useTelemetry } from '../support/telemetry.js';

const { spans, inSpan, collect } = useTelemetry();
const imports = [EventsTelemetryModule.forRoot()];
const LISTENER = 'messaging.consumer.group.name';

function ancestry(span): string[] {
  const parent = spans().find((each) => each.spanContext().spanId === span.parentSpanContext?.spanId);
  return [span.attributes[LISTENER] ?? span.name, ...(parent ? ancestry(parent) : [])];
}

it('makes each kind of listener a child of its publish, and what it does a child of the listener', async () => {
  const work = () => trace.getTracer('test').startSpan('work').end();
  const providers = [listener('durable', true, work)];
  const { multicaster, publish, transactions, drained } = await bootDurable(
    {},
    { imports, providers, override: withInMemoryStore },
  );
  multicaster.on(Parcel, work, { id: 'in line' });
  multicaster.on(Parcel, () => turn().then(work), { id: 'async', async: true });
  multicaster.on(Parcel, work, { id: 'after commit', phase: 'AFTER_COMMIT' });
  await inSpan('request', () =>
    transactions.run(
      (run) => run('handle'),
      () => publish(new Parcel(1)),
    ),
  );
  await drained().then(() => multicaster.whenIdle());
  expect(
    spans()
      .filter(({ name }) => name === 'work')
      .map(ancestry)
      .sort(),
  ).toEqual(
    ['after commit', 'async', 'durable', 'in line'].map((id) => ['work', id, 'publish Parcel', 'request']),
  );
  expect(spans().find(({ name }) => name === 'publish Parcel')).toMatchObject({
    kind: SpanKind.PRODUCER,
    attributes: { 'messaging.system': 'nestjs-context-events', 'messaging.operation.type': 'send' },
  });
  expect(spans().find(({ attributes }) => attributes[LISTENER] === 'durable')).toMatchObject({
    name: 'process Parcel',
    kind: SpanKind.CONSUMER,
    attributes: { 'messaging.destination.name': 'Parcel', 'messaging.message.id': expect.any(String) },
  });
});

it('links each attempt, and each other call of a listener, to its publish', async () => {
  expectErrors(/once/);
  const providers = [listener('durable', true, (_, { attempt }) => attempt === 1 && fail('once'))];
  const { multicaster, publish, drained } = await bootDurable(
    {},
    { imports, providers, override: withInMemoryStore },
  );
  multicaster.on(Parcel, () => {}, { id: 'in line' });
  await inSpan('request', () => publish(new Parcel(1))).then(drained);
  const { traceId, spanId } = spans()
    .find(({ name }) => name === 'publish Parcel')!
    .spanContext();
  const link = { context: expect.objectContaining({ traceId, spanId }) };
  expect(
    spans()
      .filter(({ kind }) => kind === SpanKind.CONSUMER)
      .map(({ links }) => links),
  ).toMatchObject([[link], [link], [link]]);
});

it('names a span by the narrowest name or pattern that is listened to at start-up, so that span names are few', async () => {
  class Listeners {
    @OnApplicationEvent(['user.created', 'user.*.seen', 'user.**', '**']) hear() {}
  }
  const { multicaster, publish } = await boot({ imports, providers: [Listeners] });
  multicaster.on('reply.7', () => {});
  for (const name of ['user.created', 'user.1.seen', 'user.2.seen', 'user.3', 'reply.7'])
    await publish(new NamedEvent(name));
  const shown = (kind: SpanKind) =>
    spans()
      .filter((span) => span.kind === kind && !span.name.includes('Context'))
      .map(({ name, attributes }) => [
        name,
        attributes['messaging.destination.name'],
        attributes['messaging.destination.template'],
      ]);
  expect(shown(SpanKind.PRODUCER)).toEqual([
    ['publish user.created', 'user.created', 'user.created'],
    ['publish user.*.seen', 'user.1.seen', 'user.*.seen'],
    ['publish user.*.seen', 'user.2.seen', 'user.*.seen'],
    ['publish user.**', 'user.3', 'user.**'],
    ['publish NamedEvent', 'reply.7', undefined],
  ]);
  expect(new Set(shown(SpanKind.CONSUMER).map(([name]) => name))).toEqual(
    new Set(['process user.created', 'process user.*.seen', 'process user.**', 'process NamedEvent']),
  );
});

it('has the four metrics of the messaging conventions, with one series for all the names of a pattern', async () => {
  class Carts {
    @OnApplicationEvent('cart.*', { id: 'carts' }) hear(isBroken: boolean) {
      if (isBroken) fail(new RangeError());
    }
  }
  const { publish } = await boot({ imports, providers: [Carts] });
  for (const id of [1, 2, 3]) await publish(new NamedEvent(`cart.${id}`, false));
  await expect(publish(new NamedEvent('cart.4', true))).rejects.toThrow(RangeError);
  const all = await collect();
  const seriesOf = (name: string) =>
    all[`messaging.${name}`]
      .filter(({ attributes }) => attributes['messaging.destination.template'] === 'cart.*')
      .map(({ attributes, value }) => [attributes, value.count ?? value]);
  const common = {
    'messaging.system': 'nestjs-context-events',
    'messaging.destination.name': 'NamedEvent',
    'messaging.destination.template': 'cart.*',
  };
  const sent = { ...common, 'messaging.operation.name': 'publish', 'messaging.operation.type': 'send' };
  const processed = {
    ...common,
    'messaging.operation.name': 'process',
    'messaging.operation.type': 'process',
    [LISTENER]: 'carts',
  };
  const outcomes = (attributes: object) => [
    [attributes, 3],
    [{ ...attributes, 'error.type': 'RangeError' }, 1],
  ];
  expect(seriesOf('client.sent.messages')).toEqual(outcomes(sent));
  expect(seriesOf('client.operation.duration')).toEqual(outcomes(sent));
  expect(seriesOf('client.consumed.messages')).toEqual([[processed, 4]]);
  expect(seriesOf('process.duration')).toEqual(outcomes(processed));
});

it('leaves plain listeners synchronous, and marks a failure with no word of the event', async () => {
  const { app, multicaster, publish } = await boot({ imports });
  multicaster.on(Ping, () => calls.push('heard'));
  multicaster.on(Parcel, ({ content }) => fail(new RangeError(content)), { id: 'broken' });
  const publishing = publish(new Ping());
  expect(calls).toEqual(['heard']);
  await publishing;
  await expect(
    app.get(EventTransactions).run(
      (run) => run(1),
      () => publish(new Parcel('secret')),
    ),
  ).rejects.toThrow('secret');
  const failed = spans().filter(({ status }) => status.code === SpanStatusCode.ERROR);
  expect(failed.map(({ name, attributes }) => [name, attributes['error.type']])).toEqual([
    ['process Parcel', 'RangeError'],
    ['publish Parcel', 'RangeError'],
  ]);
  const recorded = [
    failed.map(({ attributes, events, status }) => [attributes, events, status]),
    await collect(),
  ];
  expect(inspect(recorded, { depth: null })).not.toContain('secret');
});

it('gives the span of an attempt that its timeout ends an error, and none to one that succeeds past it', async () => {
  expectErrors(/timeoutSeconds/);
  const durable = { retries: 0, timeoutSeconds: 1 };
  const providers = [
    listener('goes on', durable, () =>
      until(() => errors.some((it) => it.includes('may run on'))).then(() => {}),
    ),
    listener('returns', durable, (_, { signal }) => new Promise((end) => (signal.onabort = end))),
    listener('throws', durable, (_, { signal }) => once(signal, 'abort').then(() => fail(new RangeError()))),
  ];
  const { publish, drained } = await bootDurable({}, { imports, providers, override: withInMemoryStore });
  await publish(new Parcel(1)).then(drained);
  const attempts = () =>
    spans()
      .filter(({ name }) => name === 'process Parcel')
      .map(({ attributes, status }) => [attributes[LISTENER], status.code, attributes['error.type']]);
  const failed = ['returns', 'throws'].map((id) => [id, SpanStatusCode.ERROR, 'Error']);
  expect(attempts().sort()).toEqual([['goes on', SpanStatusCode.UNSET, undefined], ...failed]);
});

it('takes RetryLater for no failure', async () => {
  const providers = [listener('a', true, () => calls.push('called') === 1 && fail(new RetryLater(60)))];
  const { app, publish } = await bootDurable({}, { imports, providers, override: withInMemoryStore });
  await publish(new Parcel(1)).then(() => recordEvents(app).settled());
  const attempts = spans().filter(({ name }) => name === 'process Parcel');
  expect(attempts.map(({ status }) => status.code)).toEqual([SpanStatusCode.UNSET, SpanStatusCode.UNSET]);
  expect(inspect(await collect(), { depth: null })).not.toContain('RetryLater');
});

it('shows the retrying, delayed and blocked events of each listener, and whether it is paused', async () => {
  expectErrors(/partner is down/);
  const providers = [
    // The in-memory store would retry at once.
    listener('down', { key: () => 'k' }, () =>
      publications.pause('down').then(() => fail('partner is down')),
    ),
    listener('later', true, () => fail(new RetryLater(60))),
  ];
  const { publish, publications } = await bootDurable(
    {},
    { imports, providers, override: withInMemoryStore },
  );
  for (const content of [1, 2, 3]) await publish(new Parcel(content));
  await until(() => publications.counts().then(({ retrying, delayed }) => retrying === 1 && delayed === 3));
  const all = await collect();
  const gaugesOf = (id: string) =>
    ['retrying', 'delayed', 'blocked', 'paused'].map(
      (name) =>
        all[`nestjs_events.durable.${name}`].find(({ attributes }) => attributes[LISTENER] === id).value,
    );
  expect(gaugesOf('down')).toEqual([1, 0, 2, 1]);
  expect(gaugesOf('later')).toEqual([0, 3, 0, 0]);
});

it("measures durations and failures, the executor's queue and each durable listener's backlog", async () => {
  expectErrors(/broken|timeoutSeconds/);
  const finish = gate();
  const providers = [
    listener('fails', { retries: 1 }, () => fail('broken')),
    listener('times out', { retries: 0, timeoutSeconds: 1 }, (_, { signal }) => once(signal, 'abort')),
    listener('waits'),
  ];
  const setup = {
    imports,
    providers,
    override: withInMemoryStore,
    options: { executor: { concurrency: 1 } },
  };
  const { multicaster, publish, publications } = await bootDurable(
    { workers: ['fails', 'times out'] },
    setup,
  );
  multicaster.on(Ping, () => finish.passed, { async: true });
  for (const event of [new Parcel(1), new Ping(), new Ping(), new Ping()]) await publish(event);
  await until(async () => (await publications.counts()).failed === 2);
  const all = await collect();
  finish.open();
  const valueOf = (name: string, id: string) =>
    all[name].find(({ attributes }) => attributes[LISTENER] === id)?.value;
  expect({
    calls: valueOf('messaging.process.duration', 'fails').count,
    failures: ['fails', 'times out', 'waits'].map((id) => valueOf('nestjs_events.listener.failures', id)),
    queued: all['nestjs_events.executor.queue.length'][0].value,
    pending: ['fails', 'waits'].map((id) => valueOf('nestjs_events.durable.pending', id)),
    failed: ['fails', 'waits'].map((id) => valueOf('nestjs_events.durable.failed', id)),
  }).toEqual({ calls: 2, failures: [2, 1, undefined], queued: 2, pending: [0, 1], failed: [1, 0] });
  expect(valueOf('nestjs_events.durable.oldest_pending.age', 'waits')).toBeGreaterThan(0.9);
});

it('records nothing in an app without the module, and needs EventsModule', async () => {
  await (await boot()).publish(new Ping());
  expect(spans()).toEqual([]);
  await expect(Test.createTestingModule({ imports }).compile()).rejects.toThrow(
    /Import EventsModule.forRoot/,
  );
});
