import type { Server } from 'node:http';
import { clearInterval, setImmediate, setInterval } from 'node:timers';
import type { HttpAdapterHost } from '@nestjs/core';

const PATIENCE_MS = 500;

/** From now until the app's HTTP server has closed, calls `release` each time that clients have kept it waiting. */
export function whileClientsHoldServer({ httpAdapter }: HttpAdapterHost, release: () => unknown): void {
  const server = httpAdapter?.getHttpServer() as Partial<Server> | undefined;
  if (!server?.listening) return;
  const timer = setInterval(() => {
    release();
    // A closing server drops only the connections that are idle when it begins, and would wait out the others' keep-alive.
    setImmediate(() => server.closeIdleConnections?.());
  }, PATIENCE_MS).unref();
  server.once?.('close', () => clearInterval(timer));
}
