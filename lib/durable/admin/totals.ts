import type { Counts } from '../event-publications.js';

export const NO_COUNTS: Counts = {
  pending: 0,
  active: 0,
  failed: 0,
  oldestPendingSeconds: 0,
  retrying: 0,
  delayed: 0,
  blocked: 0,
};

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
