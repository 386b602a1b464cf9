import { once } from 'node:events';
import { createServer, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import { afterEach } from '@jest/globals';
import type { INestApplication } from '@nestjs/common';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { EventsDashboardModule, type EventsDashboardOptions } from 'nestjs-context-events/dashboard';
import {
  DurableEventsModule,
  type DurableEventsModuleOptions,
  EventPublications,
  type EventState,
} from 'nestjs-context-events/durable';
import { withInMemoryStore } from 'nestjs-context-events/testing';
import { closeLater, compile, logger, type Setup } from '../support/app.js';
import { Parcel, until } from '../support/durable.js';

export const PLATFORMS = ['Express', 'Fastify'] as const;

export interface Serving extends Setup {
  platform?: (typeof PLATFORMS)[number];
  dashboard?: EventsDashboardOptions;
  /** With no `connectionString` or `dataDir` it is in memory. */
  store?: DurableEventsModuleOptions;
  bodyParser?: boolean;
  prepare?: (app: INestApplication & Record<string, any>) => unknown;
}

/** An app that listens on loopback, with the page at /events. */
export async function serve({ platform, dashboard, store, bodyParser, prepare, ...setup }: Serving = {}) {
  const parts = await compile({
    ...setup,
    options: { errorHandler() {} },
    imports: [
      DurableEventsModule.forRoot(store),
      EventsDashboardModule.forRoot({ unguarded: true, ...dashboard }),
      ...(setup.imports ?? []),
    ],
    override: (store?.connectionString ?? store?.dataDir) ? undefined : withInMemoryStore,
  });
  const adapter: any =
    platform === 'Fastify' ? new FastifyAdapter({ forceCloseConnections: true }) : new ExpressAdapter();
  const app = closeLater(
    parts.app.createNestApplication(adapter, { forceCloseConnections: true, bodyParser }),
  );
  const logs: string[] = [];
  app.useLogger({ ...logger, log: (message) => logs.push(String(message)) });
  await prepare?.(app);
  await app.listen(0, '127.0.0.1');

  const origin = await app.getUrl();
  const publications = app.get(EventPublications);
  const at = (address: string) => new URL(address, `${origin}/events/`);
  return {
    ...parts,
    app,
    origin,
    publications,
    logs,
    get: (address: string, headers = {}) => visit(at(address), { headers }),
    post: (address: string, headers = {}) => visit(at(address), { method: 'POST', headers }),
    async send(this: void, ...contents: unknown[]) {
      for (const content of contents) await parts.publish(new Parcel(content));
    },
    /** Resolves with the deliveries in a state once there are this many. */
    reach: (state: EventState, count: number) =>
      until(async () => {
        const found = await publications.list({ state, limit: 10_000 });
        return found.length === count ? found : undefined;
      }).then((found) => found!),
  };
}

const decode = (markup: string) =>
  markup.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(Number(code)));
const textOf = (markup: string) =>
  decode(markup.replace(/<[^>]*>/g, ' '))
    .replace(/\s+/g, ' ')
    .trim();

/** Takes the cookies of a redirect to its target, as a browser does. */
async function load(url: URL | string, init: RequestInit): Promise<Response> {
  const response = await fetch(url, { ...init, redirect: 'manual' });
  if (response.status !== 303) return response;
  const cookie = response.headers
    .getSetCookie()
    .map((each) => each.split(';')[0])
    .join('; ');
  return load(new URL(response.headers.get('location')!, url), { headers: { ...init.headers, cookie } });
}

/** A page as a visitor has it, who can click on what it offers. */
export async function visit(url: URL | string, init: RequestInit = {}) {
  const response = await load(url, init);
  const markup = await response.text();
  const all = (pattern: RegExp) => [...markup.matchAll(pattern)];
  const controls = all(/<(a|form)\s([^>]*)>(.*?)<\/\1\s*>/gs).map(([, tag, attributes, inside]) => ({
    label: textOf(inside),
    url: new URL(decode(/(?:href|action)="([^"]*)"/.exec(attributes)![1]), response.url),
    isAction: tag === 'form' && attributes.includes('method="post"'),
    type: /enctype="([^"]*)"/.exec(attributes)?.[1] ?? 'application/x-www-form-urlencoded',
  }));
  return {
    status: response.status,
    headers: response.headers,
    url: response.url,
    markup,
    text: textOf(markup),
    rows: all(/<tr data-key.*?<\/tr>/gs).map(([row]) => textOf(row)),
    /** What a screen reader says of each graph. */
    graphs: all(/<svg[^>]*aria-label="([^"]*)"/g).map(([, label]) => decode(label)),
    labels: controls.map(({ label }) => label),
    controls,
    click(label: string) {
      const control = controls.find((each) => each.label === label);
      if (!control) throw new Error(`There is no "${label}" on: ${textOf(markup)}`);
      const post = { method: 'POST', body: '', headers: { 'content-type': control.type } };
      return visit(control.url, control.isAction ? post : {});
    },
  };
}

const proxies: ReturnType<typeof createServer>[] = [];
afterEach(() => {
  for (const proxy of proxies.splice(0)) proxy.close().closeAllConnections();
});

/** A proxy that serves `target` under `prefix`, with the Host of the target. Resolves with its own address. */
export async function proxyTo(target: string, prefix: string) {
  const proxy = createServer((incoming, outgoing) => {
    if (!incoming.url!.startsWith(`${prefix}/`)) return void outgoing.writeHead(404).end();
    const url = new URL(target + incoming.url!.slice(prefix.length));
    const headers = { ...incoming.headers, host: url.host };
    const onward = request(url, { method: incoming.method, headers }, (answer) => {
      answer.pipe(outgoing.writeHead(answer.statusCode!, answer.headers));
    });
    incoming.pipe(onward.on('error', () => outgoing.destroy()));
  });
  proxies.push(proxy);
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${(proxy.address() as AddressInfo).port}${prefix}`;
}
