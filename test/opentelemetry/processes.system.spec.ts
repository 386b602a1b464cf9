import { expect, it } from '@jest/globals';
import { Controller, Post } from '@nestjs/common';
import { context, propagation } from '@opentelemetry/api';
import { ApplicationEventPublisher } from 'nestjs-context-events';
import { DurableEventsModule } from 'nestjs-context-events/durable';
import { EventsTelemetryModule } from 'nestjs-context-events/opentelemetry';
import { closeLater, compile } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useServer } from '../support/durable-server.js';
import { Parcel } from '../support/durable.js';
import { useTelemetry } from '../support/telemetry.js';

const server = useServer();
const { spans } = useTelemetry();

it("continues a request's trace through the store in another process, and stores no baggage", async () => {
  @Controller()
  class Orders {
    constructor(private readonly publisher: ApplicationEventPublisher) {}
    @Post() place() {
      return this.publisher.publishEvent(new Parcel(1));
    }
  }
  const worker = startChild('traced-worker.js', [server.url]);
  await worker.printed('up');
  const imports = [
    DurableEventsModule.forRoot({ connectionString: server.url }),
    EventsTelemetryModule.forRoot(),
  ];
  const web = closeLater((await compile({ imports, controllers: [Orders] })).app.createNestApplication());
  web.use((request, _, next) => context.with(propagation.extract(context.active(), request.headers), next));
  await web.listen(0, '127.0.0.1');

  const traceId = '0af7651916cd43dd8448eb211c80319c';
  const headers = { traceparent: `00-${traceId}-b7ad6b7169203331-01`, baggage: 'user=secret' };
  expect((await fetch(await web.getUrl(), { method: 'POST', headers })).status).toBe(201);
  const parent = JSON.parse(/span (.*)/.exec(await worker.printed('}\n'))![1]);
  const { spanId } = spans()
    .find(({ name }) => name === 'publish Parcel')!
    .spanContext();
  expect(parent).toMatchObject({ traceId, spanId, isRemote: true });
  const [{ data }] = await server.stored();
  expect([data.v, JSON.stringify(data).includes('secret')]).toEqual([1, false]);
}, 60_000);
