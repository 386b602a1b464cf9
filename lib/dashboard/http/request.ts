import type { IncomingHttpHeaders } from 'node:http';

/** What the requests of Express and Fastify have in common. */
export interface HttpRequest {
  readonly method: string;
  readonly url: string;
  readonly ip?: string;
  readonly headers: IncomingHttpHeaders;
  readonly params: { readonly dashboardPage?: string };
}

export function pageNameOf(request: HttpRequest): string {
  return request.params.dashboardPage ?? '';
}

/** Not `request.query`, whose shape depends on the parser that the app has chosen. */
export function searchOf({ url }: HttpRequest): string {
  return url.includes('?') ? url.slice(url.indexOf('?')) : '';
}

/**
 * All pages lie side by side, so that a link is only a name. From "path" and from "path/page/", which Express takes
 * too, this is the relative way to where they lie. It is empty for a request that is already there.
 */
export function wayToPages(request: HttpRequest): string {
  const lastSegment = request.url.split('?')[0]!.split('/').at(-1)!;
  if (pageNameOf(request) === '') return `./${lastSegment && `${lastSegment}/`}`;
  return lastSegment === '' ? '../' : '';
}

/** A request with neither header is not from a browser, so no other site can have caused it. */
export function isFromAnotherSite({ headers }: HttpRequest): boolean {
  const site = headers['sec-fetch-site'];
  // This one is right even behind a proxy that changes Host, but browsers send it only over HTTPS and to localhost.
  if (site !== undefined) return site !== 'same-origin' && site !== 'none';
  if (headers.origin === undefined) return false;
  if (!URL.canParse(headers.origin)) return true;
  const forwardedHost = headers['x-forwarded-host']?.toString().split(',')[0]!.trim();
  const ownHosts = [headers.host, headers[':authority'], forwardedHost];
  return !ownHosts.includes(new URL(headers.origin).host);
}
