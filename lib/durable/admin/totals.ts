import type { Counts } from '../event-publications.js';
import { NO_COUNTS } from '../store/delivery-admin.js';

/** The counts of several listeners as one, with none of their other fields. */
export function totalOf(listeners: readonly Counts[]): Counts {
  return listeners.reduce(add, NO_COUNTS);
}

function add(a: Counts, b: Counts): Counts {
  return {
    pending: a.pending + b.pending,
    active: a.active + b.active,
    failed: a.failed + b.failed,
    oldestPendingSeconds: Math.max(a.oldestPendingSeconds, b.oldestPendingSeconds),
    retrying: a.retrying + b.retrying,
    delayed: a.delayed + b.delayed,
    blocked: a.blocked + b.blocked,
  };
}
