import { get } from 'node:http';
import { describe, expect, it } from '@jest/globals';
import { Controller, Get, UseGuards } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { RequestHandledEvent, WebServerInitializedEvent } from 'nestjs-context-events';
import { firstValueFrom } from 'rxjs';
import { calls, closeLater, compile, errors, expectErrors, fail, gate } from '../support/app.js';

@Controller()
class Routes {
  readonly entered = gate();
  readonly release = gate();

  @Get('ok') ok() {
    return 'ok';
  }
  @Get('refused') @UseGuards({ canActivate: () => false }) refused() {}
  @Get('broken') broken() {
    fail('broken');
  }
  @Get('slow') slow() {
    this.entered.open();
    return this.release.passed;
  }
}

describe.each<[string, any]>([
  ['Express', ExpressAdapter],
  ['Fastify', FastifyAdapter],
])('on %s', (name, Adapter) => {
  async function serve(requestEvents?: boolean) {
    const { app: module, multicaster } = await compile({ controllers: [Routes], options: { requestEvents } });
    const app = closeLater(module.createNestApplication(new Adapter(), { forceCloseConnections: true }));
    app.setGlobalPrefix('api');
    const answerEarly = (request, response, next) =>
      request.url.includes('early') ? response.end() : next();
    try {
      app.use(answerEarly);
    } catch {
      // On Nest 11.0.0, Fastify takes no middleware before init().
      const fastify = app.getHttpAdapter().getInstance();
      fastify.addHook('onRequest', (request, reply, next) => answerEarly(request.raw, reply.raw, next));
    }
    multicaster.on(RequestHandledEvent, (event) => void calls.push(event));
    const listening = firstValueFrom(multicaster.observe(WebServerInitializedEvent));
    await app.listen(0, '127.0.0.1');
    const next = () => firstValueFrom(multicaster.observe(RequestHandledEvent));
    return { app, multicaster, next, url: await app.getUrl(), listening: await listening };
  }

  it('announces the server', async () => {
    const { app, url, listening } = await serve();
    expect(`http://${listening.address}:${listening.port}`).toBe(url);
    expect(listening.server).toBe(app.getHttpServer());
  });

  it.each([
    ['/api/ok?page=2', 200],
    ['/api/missing', 404],
    ['/outside-the-prefix', 404],
    ['/api/refused', 403],
    ['/api/broken', 500],
    ['/api/early', 200],
  ])('publishes one event after %s, with %i', async (path, statusCode) => {
    if (statusCode === 500) expectErrors(/^Error: broken/);
    const { url, next, app } = await serve(true);
    const [event, response] = await Promise.all([next(), fetch(url + path)]);
    expect(response.status).toBe(statusCode);
    expect(event).toMatchObject({
      method: 'GET',
      url: path,
      statusCode,
      aborted: false,
      clientAddress: '127.0.0.1',
    });
    expect(event.durationMs).toBeGreaterThan(0);
    await app.close();
    expect(calls).toHaveLength(1);
  });

  it('publishes after a malformed URL on a connection that closes', async () => {
    const { url, next } = await serve(true);
    const event = next();
    const status = await new Promise((resolve) =>
      get(`${url}/api/%zz`, { headers: { connection: 'close' } }, (response) =>
        resolve(response.resume().statusCode),
      ),
    );
    expect(await event).toMatchObject({ statusCode: status, aborted: false });
  });

  it('marks a request whose client hangs up', async () => {
    const { app, url, next } = await serve(true);
    const event = next();
    const request = get(`${url}/api/slow`).on('error', () => {});
    await app.get(Routes).entered.passed;
    request.destroy();
    expect(await event).toMatchObject({ url: '/api/slow', aborted: true, clientAddress: '127.0.0.1' });
    app.get(Routes).release.open();
    await app.close();
    expect(calls).toHaveLength(1);
  });

  it('neither delays nor fails the response', async () => {
    const { url, multicaster } = await serve(true);
    const release = gate();
    multicaster.on(RequestHandledEvent, () => release.passed.then(() => fail('late')));
    expect(await (await fetch(`${url}/api/ok`)).text()).toBe('ok');
    release.open();
    await multicaster.whenIdle();
    await new Promise(setImmediate);
    expect(errors).toEqual([expect.stringContaining('failed on RequestHandledEvent: late')]);
  });

  it('adds nothing to the request path unless asked', async () => {
    const handlers = ({ app }) => {
      const instance = app.getHttpAdapter().getInstance();
      const hooks = Object.getOwnPropertySymbols(instance).find((key) => key.description === 'fastify.hooks');
      return [
        app.getHttpServer().listenerCount('request'),
        (hooks ? instance[hooks].onRequest : instance.router.stack).length,
      ];
    };
    const [off, on] = [await serve(), await serve(true)];
    expect(handlers(off)).toEqual([1, handlers(on)[1] - 1]);
    await (await fetch(`${off.url}/api/ok`)).text();
    await off.app.close();
    expect(calls).toEqual([]);
  });

  if (name === 'Fastify') {
    it('publishes after inject()', async () => {
      const { app, next } = await serve(true);
      const [event] = await Promise.all([next(), (app as any).inject('/api/ok')]);
      expect(event).toMatchObject({ url: '/api/ok', statusCode: 200, aborted: false });
    });
  }
});
