import { groupBy } from '../../support/group-by.js';
import type { Counts } from '../event-publications.js';
import type { KnownListener, ListenerStatus } from '../store/delivery-admin.js';
import type { QueueLimits } from '../store/presence.js';
import type { ScheduleView } from '../store/schedule-views.js';
import { totalOf } from './totals.js';

export type { ScheduleView };

/** The listeners that have the same `queue`, taken together. */
export interface QueueStatus extends Counts, QueueLimits {
  readonly queue: string;
  readonly listenerIds: readonly string[];
  /** How many of its listeners are. */
  readonly paused: number;
}

/** Its `pending` and `delayed` leave out the ticks whose time has not come. */
export interface WorkStatus extends ListenerStatus {
  readonly comingTicks: number;
}

/** In the order of their names. */
export function queuesOf(
  statuses: readonly ListenerStatus[],
  listeners: readonly KnownListener[],
): QueueStatus[] {
  const statusById = new Map(statuses.map((status) => [status.listenerId, status]));
  const queued = listeners.filter(
    ({ listenerId, options }) => options.queue !== undefined && statusById.has(listenerId),
  );
  const queues = Array.from(
    groupBy(queued, ({ options }) => options.queue!),
    ([queue, members]) => {
      const counted = members.map(({ listenerId }) => statusById.get(listenerId)!);
      return {
        queue,
        listenerIds: members.map(({ listenerId }) => listenerId),
        paused: counted.filter(({ paused }) => paused).length,
        ...totalOf(counted),
        ...members[0]!.options.queueLimits,
      };
    },
  );
  return queues.sort((a, b) => a.queue.localeCompare(b.queue, 'en'));
}

/** A schedule always has its next tick stored, which is no backlog. */
export function withoutComingTicks(
  statuses: readonly ListenerStatus[],
  schedules: readonly ScheduleView[],
  now: Date,
): WorkStatus[] {
  const coming = schedules.filter(({ nextTick }) => nextTick !== undefined && nextTick.dueAt > now);
  const byListener = groupBy(coming, ({ listenerId }) => listenerId);
  return statuses.map((status) => {
    // A tick that was skipped or run early is not delayed, though its schedule may still name it.
    const comingTicks = Math.min(status.delayed, byListener.get(status.listenerId)?.length ?? 0);
    return {
      ...status,
      pending: status.pending - comingTicks,
      delayed: status.delayed - comingTicks,
      comingTicks,
    };
  });
}
