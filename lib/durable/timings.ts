import type { DurableEventsModuleOptions } from './durable-module-options.js';

const HEARTBEAT = 4;
const CLAIM_LEASE = 5 * HEARTBEAT;

/** In seconds. They depend on each other. */
export const TIMINGS = {
  /** Start-up waits this long for a store that is not there yet. */
  startUp: 60,
  /** An instance looks this often for what nobody announced: lost wake-ups, due retries, new subscriptions. */
  poll: 1,
  /** At most this often, a poll also measures how many deleted rows lie ahead of a listener's deliveries. */
  survey: 2,
  /** A publish waits for a fresh look at the subscriptions if the last began this long ago. */
  staleAfter: 2,
  /** An instance says this often that it lives, and that it still has its claims. */
  heartbeat: HEARTBEAT,
  /** A claim with no heartbeat for this long is taken over. Four heartbeats in a row may be lost. */
  claimLease: CLAIM_LEASE,
  /** This long after its last heartbeat a claim begins no attempt, and aborts its signals, so they stop in time. */
  trustClaim: CLAIM_LEASE - HEARTBEAT - 1,
  /** Each instance looks this often for leases that have run out. */
  supervision: 5,
  /** After it has reached the store anew, an instance gives the others two heartbeats before it takes their claims. */
  graceAfterOutage: 2 * HEARTBEAT,
  /** An instance that has missed three heartbeats no longer keeps an operator from retiring its listeners. */
  seenJustNow: 15,
  /** An instance is given up for dead later than its claims are, because that loses its `everyInstance` events. */
  instanceLease: 60,
  /** For this long after an instance has gone, its classes and its versions of listeners wait for its restart. */
  instanceMemory: 600,
  /** An instance adds its attempts to the store's activity this often. */
  activity: 10,
  /** What is no longer needed is deleted this often. */
  sweep: 60,
};

export type Timings = Readonly<typeof TIMINGS>;

/** Not an option for users: it lets this package's tests shorten the leases. */
const TIME_SCALE = Symbol.for('nestjs-context-events.timeScale');

export function timingsOf(options: DurableEventsModuleOptions): Timings {
  const scale = (Reflect.get(options, TIME_SCALE) as number | undefined) ?? 1;
  const scaled = Object.entries(TIMINGS).map(([name, seconds]) => [name, seconds * scale]);
  return Object.fromEntries(scaled) as Timings;
}

/** A delivery that was claimed ahead of a free slot begins within this long, or goes back. */
export const AHEAD_MS = 50;
