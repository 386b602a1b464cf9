import { tracingChannel } from 'node:diagnostics_channel';
import { expect, it } from '@jest/globals';
import { SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { traceEvents } from '../fixtures/opentelemetry.js';
import { boot, calls, expectErrors, fail, Ping, Pong, turn } from '../support/app.js';

function watch(name: string, moments = ['start', 'end', 'error', 'asyncStart', 'asyncEnd']) {
  const channels = tracingChannel(`nestjs-context-events:${name}`);
  const subscribers: any = Object.fromEntries(
    moments.map((moment) => [moment, (message) => calls.push(`${message.listenerId ?? name} ${moment}`)]),
  );
  channels.subscribe(subscribers);
  return () => channels.unsubscribe(subscribers);
}

it('traces publishes and listener calls, and leaves plain listeners synchronous', async () => {
  const { multicaster, publish } = await boot();
  multicaster.on(Ping, () => {}, { id: 'a' });
  multicaster.on(Ping, () => {}, { id: 'passed over', condition: () => false });
  const stops = [watch('publish'), watch('listener')];
  void publish(new Ping());
  stops.forEach((stop) => stop());
  const rest = (name: string) => ['end', 'asyncStart', 'asyncEnd'].map((moment) => `${name} ${moment}`);
  expect(calls).toEqual(['publish start', 'a start', ...rest('a'), ...rest('publish')]);
});

it('tells a subscriber to errors alone, and still rejects', async () => {
  const { multicaster, publish } = await boot();
  multicaster.on(Ping, () => fail('thrown'), { id: 'a' });
  multicaster.on(Pong, async () => fail('rejected'), { id: 'b' });
  const stops = [watch('publish', ['error']), watch('listener', ['error'])];
  await expect(publish(new Ping())).rejects.toThrow('thrown');
  await expect(publish(new Pong())).rejects.toThrow('rejected');
  stops.forEach((stop) => stop());
  expect(calls).toEqual(['a error', 'publish error', 'b error', 'publish error']);
});

it("makes an async listener's span a child of the publisher's with the OpenTelemetry recipe", async () => {
  const { multicaster, publish } = await boot({ options: { executor: { concurrency: 1 } } });
  const exporter = new InMemorySpanExporter();
  const contextManager = new AsyncLocalStorageContextManager();
  const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
  provider.register({ contextManager });
  traceEvents(contextManager);

  expectErrors(/mail failed on Ping: bounced/);
  const tracer = trace.getTracer('test');
  const mail = () => turn().then(() => (tracer.startSpan('smtp').end(), fail('bounced')));
  multicaster.on(Ping, mail, { async: true, id: 'mail' });
  for (const name of ['first', 'second']) {
    await tracer.startActiveSpan(name, (span) => publish(new Ping()).finally(() => span.end()));
  }
  await multicaster.whenIdle();

  const spans = exporter.getFinishedSpans();
  const ancestry = (span) =>
    span
      ? [
          span.name,
          ...ancestry(spans.find((it) => it.spanContext().spanId === span.parentSpanContext?.spanId)),
        ]
      : [];
  expect(spans.filter(({ name }) => name === 'smtp').map(ancestry)).toEqual([
    ['smtp', 'mail', 'publish Ping', 'first'],
    ['smtp', 'mail', 'publish Ping', 'second'],
  ]);
  expect(spans.find(({ name }) => name === 'mail')?.status.code).toBe(SpanStatusCode.ERROR);

  // The channels outlive this file.
  for (const name of ['publish', 'listener']) {
    tracingChannel(`nestjs-context-events:${name}`).start.unbindStore(contextManager['_asyncLocalStorage']);
  }
});
