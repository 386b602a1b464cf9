import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Server } from 'node:net';
import type { HttpAdapterHost } from '@nestjs/core';
import type { ApplicationContext } from '../context/application-context.js';
import type { ApplicationEventPublisher } from '../context/application-event-publisher.js';
import type { EventPlugin } from '../core/plugin.js';
import { whenAdapterIsSet } from '../nest/http-adapter.js';
import { RequestHandledEvent, WebServerInitializedEvent } from './web-events.js';

interface Fastify {
  addHook(
    name: 'onRequest',
    hook: (request: { raw: IncomingMessage }, reply: { raw: ServerResponse }, done: () => void) => void,
  ): void;
}

/** Publishes the web events of an app that has an HTTP server. */
export class WebPlugin implements EventPlugin {
  private readonly seen = new WeakSet<ServerResponse>();

  constructor(
    private readonly context: ApplicationContext,
    private readonly publisher: ApplicationEventPublisher,
    private readonly host: HttpAdapterHost,
    private readonly requestEvents: boolean,
  ) {
    host.listen$.subscribe(() => publisher.publishAndForget(new WebServerInitializedEvent(this.server!)));
    if (requestEvents) whenAdapterIsSet(host, () => this.watchFramework());
  }

  // The server also sees what the framework turns away before any hook, such as a malformed URL.
  explore(): void {
    if (this.requestEvents) this.server?.prependListener('request', this.watch);
  }

  private get server(): Server | undefined {
    return this.host.httpAdapter?.getHttpServer() as Server | undefined;
  }

  // The framework also sees what comes past Nest's server: Fastify's second socket for `localhost`, `inject()`,
  // a serverless handler. It is hooked as soon as it exists, ahead of any middleware that might answer.
  private watchFramework(): void {
    const adapter = this.host.httpAdapter;
    if (adapter?.getType() === 'fastify') {
      adapter.getInstance<Fastify>().addHook('onRequest', (request, reply, done) => {
        this.watch(request.raw, reply.raw);
        done();
      });
    } else if (adapter?.getType() === 'express') {
      adapter.use((request: IncomingMessage, response: ServerResponse, next: () => void) => {
        this.watch(request, response);
        next();
      });
    }
  }

  private readonly watch = (request: IncomingMessage, response: ServerResponse): void => {
    if (this.seen.has(response)) return;
    this.seen.add(response);
    // Read now: routers rewrite the URL, and a closed socket has no address.
    const { method = '', url = '' } = request;
    const client = request.socket?.remoteAddress;
    const began = performance.now();
    const publish = (aborted: boolean): void => {
      response.off('finish', onFinish).off('close', onClose);
      const durationMs = performance.now() - began;
      this.publisher.publishAndForget(
        new RequestHandledEvent(this.context, method, url, client, response.statusCode, durationMs, aborted),
      );
    };
    // A response that was cut off in its last write finishes too.
    const onFinish = (): void =>
      publish(request.httpVersionMajor === 2 ? request.aborted : !!request.socket?.destroyed);
    const onClose = (): void => publish(true);
    response.on('finish', onFinish).on('close', onClose);
  };
}
