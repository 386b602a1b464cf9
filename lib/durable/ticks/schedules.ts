import type { PublishOptions } from '../../events/publication.js';

/** Names one schedule of a listener that has `@OnSchedule`. */
export interface ScheduleId {
  readonly listenerId: string;
  /** Such as a tenant's id, of up to 500 characters. Without it, the listener's own schedule is meant. */
  readonly key?: string;
}

/** What `Schedules.set` takes. */
export interface ScheduleDefinition extends ScheduleId {
  /** Five fields, or six with the seconds first. */
  readonly expression: string;
  /** An IANA name. The default is that of the decorator. */
  readonly timeZone?: string;
}

/** A schedule that has ticks. */
export interface ScheduleSummary extends ScheduleDefinition {
  readonly timeZone: string;
  /** It comes from `set`, and not from the decorator. */
  readonly isSet: boolean;
  /** The delivery of its next tick. Missing while the tick before is running or retrying. */
  readonly nextTick?: { readonly id: string; readonly dueAt: Date };
}

/**
 * Schedules that come from data. They hold on all instances and across restarts. A change is part of the open
 * transaction, as a publish is. Inject it by type.
 *
 * @example
 * ```ts
 * await schedules.set({ listenerId: 'reports.send', key: tenant.id, expression: tenant.cron });
 * ```
 */
export abstract class Schedules {
  /** Adds a schedule or replaces it. With no key it overrides the decorator's expression. Setting the same again keeps the next tick. */
  abstract set(schedule: ScheduleDefinition, options?: Pick<PublishOptions, 'transaction'>): Promise<void>;

  /** Undoes `set`, and deletes the tick that has not begun. With no key, the decorator's expression holds again. */
  abstract remove(schedule: ScheduleId, options?: Pick<PublishOptions, 'transaction'>): Promise<void>;

  /** The committed schedules, those of decorators too, by listener and key. */
  abstract list(filter?: Partial<ScheduleId>): Promise<ScheduleSummary[]>;
}
