import { cookieIn, type HttpRequest, isRefresh } from './http/request.js';
import { counted, cut } from './view/format.js';

/** What an action did. It reaches the next page in a cookie, since an address is reloaded and shared. */
export type Outcome =
  | { readonly did: 'run-now' | 'cancel' | 'abort'; readonly count: number }
  | { readonly did: 'pause' | 'resume' | 'skip'; readonly subject: string };

const COOKIE = 'events-dashboard-outcome';
// With no Path it belongs to the folder of the pages, as the browser knows it behind any proxy.
const ATTRIBUTES = 'HttpOnly; SameSite=Strict';

/** The cookie that the page sets which has shown the outcome. */
export const NO_OUTCOME = `${COOKIE}=; Max-Age=0; ${ATTRIBUTES}`;

export function cookieFor(outcome: Outcome): string {
  const detail = 'count' in outcome ? String(outcome.count) : cut(outcome.subject);
  return `${COOKIE}=${new URLSearchParams({ did: outcome.did, detail }).toString()}; Max-Age=60; ${ATTRIBUTES}`;
}

export function outcomeIn(request: HttpRequest): Outcome | undefined {
  // The refresh of another tab must not use it up.
  if (isRefresh(request)) return undefined;
  const { did, detail = '' } = Object.fromEntries(new URLSearchParams(cookieIn(request, COOKIE)));
  if (did === 'pause' || did === 'resume' || did === 'skip') return { did, subject: detail };
  if (did === 'run-now' || did === 'cancel' || did === 'abort') return { did, count: Number(detail) };
  return undefined;
}

export function describeOutcome(outcome: Outcome): string {
  switch (outcome.did) {
    case 'pause':
      return `Paused ${cut(outcome.subject)} on all instances. Its deliveries are still stored.`;
    case 'resume':
      return `Resumed ${cut(outcome.subject)}.`;
    case 'skip':
      if (outcome.subject === '') return 'Skipped nothing: the tick has begun, or is gone.';
      return `Skipped the tick of ${cut(outcome.subject)}.`;
    case 'cancel':
      if (outcome.count === 0)
        return 'Cancelled nothing: the deliveries are active or gone, or no longer match.';
      return `Cancelled ${counted(outcome.count, 'delivery')}.`;
    case 'abort':
      if (outcome.count === 0) return 'Aborted nothing: the delivery has ended.';
      return 'Aborted the delivery. It stays active until its attempt has ended.';
    case 'run-now':
      if (outcome.count === 0)
        return 'Ran nothing: the deliveries are no longer delayed, retrying or failed.';
      return `Made ${counted(outcome.count, 'delivery')} due now.`;
  }
}
