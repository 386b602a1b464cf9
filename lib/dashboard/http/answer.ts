export interface Answer {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: string;
  /** Set beside the app's own cookies. */
  readonly cookie?: string;
}

/** They replace those of the same name that helmet has set. */
export const SAFETY_HEADERS = {
  'Content-Security-Policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
  'Cache-Control': 'no-store',
  'X-Frame-Options': 'DENY',
  'X-Content-Type-Options': 'nosniff',
  // Under helmet's "no-referrer" a browser would send our own forms with "Origin: null".
  'Referrer-Policy': 'same-origin',
};

export function content(type: string, body: string, status = 200): Answer {
  return { status, headers: { 'Content-Type': `${type}; charset=utf-8` }, body };
}

/** `address` is relative, since a proxy may have stripped the start of the path. */
export function redirect(address: string): Answer {
  return { status: 303, headers: { Location: address }, body: '' };
}

/** A request that cannot be met. Its message is for the visitor. */
export class Refusal extends Error {
  constructor(
    readonly status: 400 | 403 | 404 | 409,
    message: string,
  ) {
    super(message);
  }
}
