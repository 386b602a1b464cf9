import type { EventSerializer } from '../../serialization/event-serializer.js';
import { describeError, logWarning } from '../../support/log.js';
import { entryOf } from '../../support/maps.js';
import type { DeliveryData } from '../store/new-delivery.js';
import { type Calendar, timetableOf } from '../store/rules/ticks.js';
import { CronRecurrence } from './cron-recurrence.js';
import { ScheduledEvent } from './scheduled-event.js';

const MOST_KEPT = 1000;

/** The dates and the events of ticks. */
export class CronCalendar implements Calendar {
  /** By rule. One that has no ticks has null. */
  private readonly recurrences = new Map<string, CronRecurrence | null>();

  constructor(private readonly serializer: EventSerializer) {}

  next(rule: string, after: number): number | undefined {
    return this.recurrenceOf(rule)?.next(new Date(after))?.getTime();
  }

  latest(rule: string, first: number, now: number): { dueAt: number; missed: number } {
    const latest = this.recurrenceOf(rule)?.latest(new Date(first), new Date(now));
    return { dueAt: latest?.dueAt.getTime() ?? first, missed: latest?.missed ?? 0 };
  }

  dataFor(key: string | undefined, dueAt: number, missed: number): DeliveryData {
    return this.serializer.write(new ScheduledEvent(new Date(dueAt), missed, key), [ScheduledEvent]);
  }

  private recurrenceOf(rule: string): CronRecurrence | null {
    if (this.recurrences.size > MOST_KEPT) this.recurrences.clear();
    return entryOf(this.recurrences, rule, () => readRule(rule));
  }
}

// The instance that stored it may know a time zone that this one does not. That must not stop other schedules.
function readRule(rule: string): CronRecurrence | null {
  try {
    const timetable = timetableOf(rule);
    return timetable
      ? new CronRecurrence('A stored schedule', timetable.expression, timetable.timeZone)
      : null;
  } catch (error) {
    logWarning(`${describeError(error).message} It gets no tick from this instance.`);
    return null;
  }
}
