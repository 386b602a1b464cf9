import type { Timings } from '../timings.js';
import type { Driver } from './driver/driver.js';

/** What all the parts of an open store share. */
export interface StoreContext {
  readonly driver: Driver;
  readonly instanceId: string;
  readonly timings: Timings;
  /** For tests: `delaySeconds` and retries do not wait, and `hurry` also lifts a `rateLimit`. */
  readonly skipsWaits: boolean;
}

/** The guard of a listener's admission. Whatever else adds a delivery to a key must pass it too. */
export const admissionGuard = (listener: string): string => `admission ${listener}`;

/** The guard that counts towards the limits of a listener, or of the queue that it is in. */
export const limitsGuard = (listener: string, queue?: string): string =>
  queue === undefined ? `limits ${listener}` : `queue ${queue}`;
