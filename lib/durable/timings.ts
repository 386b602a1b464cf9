// These depend on each other. The store's functions hold some of them, so a change may need a new schema step.

/** An instance looks this often for what nobody announced: due retries, lost wake-ups, new subscriptions. */
export const POLL_SECONDS = 1;

/** An instance says this often that it lives, and that it still has its jobs. */
export const HEARTBEAT_SECONDS = 4;

/** A job with no heartbeat for this long is taken over. Four heartbeats in a row may be lost. */
export const JOB_LEASE_SECONDS = 5 * HEARTBEAT_SECONDS;

/** An attempt's signal aborts this long after its last heartbeat, which leaves it time to stop before the takeover. */
export const ABORT_AFTER_SECONDS = JOB_LEASE_SECONDS - HEARTBEAT_SECONDS - POLL_SECONDS;

/** Each instance looks this often for leases that have run out. A takeover comes that much after the lease. */
export const SUPERVISION_SECONDS = 5;

/** After its own outage, an instance gives the others two heartbeats before it judges them by their last. */
export const GRACE_AFTER_OUTAGE_SECONDS = 2 * HEARTBEAT_SECONDS;

/** An instance that has missed three heartbeats no longer keeps an operator from ending its subscriptions. */
export const SEEN_JUST_NOW_SECONDS = 15;

/** An instance is given up for dead later than its jobs are, because that loses its `everyInstance` events. */
export const INSTANCE_LEASE_SECONDS = 60;

/** For this long after an instance has gone, its classes and its versions of listeners wait for its restart. */
export const INSTANCE_MEMORY_SECONDS = 600;

/** The store's own limit on an attempt is this much later than ours, which can abort the signal and name the option. */
export const EXPIRY_MARGIN_SECONDS = 30;

/** What is no longer needed is deleted this often. */
export const SWEEP_SECONDS = 60;
