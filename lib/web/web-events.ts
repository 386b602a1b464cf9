import type { Server } from 'node:net';
import { BuiltInEvent } from '../events/built-in-event.js';

/**
 * The HTTP server is listening.
 *
 * @example
 * ```ts
 * multicaster.on(WebServerInitializedEvent, ({ port }) => registry.announce(port));
 * ```
 */
export class WebServerInitializedEvent extends BuiltInEvent {
  /** The port, or 0 for a Unix socket or a pipe. */
  readonly port: number;
  /** The IP address, or the path of the socket. */
  readonly address: string;

  constructor(server: Server) {
    super(server);
    const bound = server.address() ?? '';
    this.port = typeof bound === 'string' ? 0 : bound.port;
    this.address = typeof bound === 'string' ? bound : bound.address;
  }

  /** Node's server, which is also the event's source. */
  get server(): Server {
    return this.source as Server;
  }
}

/**
 * An HTTP request has been answered, or its client has hung up. Needs `requestEvents: true`.
 *
 * @example
 * ```ts
 * multicaster.on(RequestHandledEvent, ({ statusCode, durationMs }) => latency.record(statusCode, durationMs));
 * ```
 */
export class RequestHandledEvent extends BuiltInEvent {
  constructor(
    source: object,
    readonly method: string,
    /** The path and the query, as the client sent them. */
    readonly url: string,
    /** The other end of the socket, which behind a proxy is the proxy. */
    readonly clientAddress: string | undefined,
    readonly statusCode: number,
    readonly durationMs: number,
    /** The connection closed before the whole response was sent, so `statusCode` may never have gone out. */
    readonly aborted: boolean,
  ) {
    super(source);
  }
}
