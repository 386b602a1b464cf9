import { once } from 'node:events';
import { Agent, get } from 'node:http';
import { expect, it } from '@jest/globals';
import { Controller, Inject, Sse } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { ApplicationEventMulticaster, ContextClosedEvent } from 'nestjs-context-events';
import { map, startWith } from 'rxjs';
import { calls, closeLater, compile, Ping } from '../support/app.js';

@Controller()
class Feed {
  constructor(@Inject(ApplicationEventMulticaster) readonly multicaster: ApplicationEventMulticaster) {}

  onApplicationBootstrap() {
    this.multicaster.observe(ContextClosedEvent).subscribe(() => calls.push('closed'));
  }

  @Sse('pings') pings() {
    return this.multicaster.observe(Ping).pipe(
      map(({ value }) => ({ data: `ping ${value}` })),
      startWith({ data: 'hello' }),
    );
  }
}

it.each<[string, any]>([
  ['Express', ExpressAdapter],
  ['Fastify', FastifyAdapter],
])("ends an @Sse() stream at shutdown, and keeps a provider's subscription, on %s", async (_, Adapter) => {
  const { app: module, publish } = await compile({ controllers: [Feed] });
  const app = closeLater(module.createNestApplication(new Adapter()));
  await app.listen(0, '127.0.0.1');
  app.getHttpServer().keepAliveTimeout = 600_000;
  const request = get(`${await app.getUrl()}/pings`, { agent: new Agent({ keepAlive: true }) });
  const [response] = await once(request, 'response');
  let text = '';
  response.on('data', (chunk) => (text += chunk));
  while (!text.includes('hello')) await once(response, 'data');
  await publish(new Ping(1));

  await Promise.all([app.close(), once(response, 'end')]);
  expect(text).toContain('data: ping 1');
  expect(calls).toEqual(['closed']);
});
