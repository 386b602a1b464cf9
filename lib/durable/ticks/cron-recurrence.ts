import { Cron, CronPattern } from 'croner';
import { describeError } from '../../support/log.js';
import { TimeZone } from './time-zone.js';

const DIALECT = {
  mode: '5-or-6-parts',
  // Allows `5/15`, as @nestjs/schedule does.
  sloppyRanges: true,
  // So `30 2,14 * * *` is daily too, and comes once for each of its times on the days when the clocks change.
  fixedTimeRule: 'no-wildcard',
} as const;

/** A day, an hour or a minute, and how many ticks one has if it has any. */
interface Period {
  readonly ms: number;
  readonly ticks: number;
}

/** The ticks of a cron expression in a time zone. */
export class CronRecurrence {
  private readonly cron: Cron;
  private readonly zone: TimeZone;
  /** The same expression on a clock that never changes. Only if it names its times, so that a skipped one still runs. */
  private readonly wallCron: Cron | undefined;
  /** Longest first. */
  private readonly periods: readonly Period[];

  /** Throws an error that names `place` if the expression or the zone is wrong. */
  constructor(place: string, expression: string, timeZone: string) {
    this.zone = new TimeZone(place, timeZone);
    const pattern = readExpression(place, expression);
    this.periods = periodsOf(pattern);
    this.wallCron = pattern.isFixedTime ? new Cron(expression, { ...DIALECT, utcOffset: 0 }) : undefined;
    this.cron = new Cron(expression, { ...DIALECT, timezone: timeZone });
    if (this.next(new Date())) return;
    throw new TypeError(`${place}: the time "${expression}" never comes. Check its day and its month.`);
  }

  /** The first tick that is later than this. Nothing if there is none. */
  next(after: Date): Date | undefined {
    const next = this.cron.nextRun(after) ?? undefined;
    // croner runs a skipped time at the change, unless that is midnight, as in America/Nuuk.
    const wallTime = this.wallCron?.nextRun(this.zone.wallTimeAt(after));
    const change = wallTime && this.zone.changeThatSkips(wallTime);
    return change && (!next || change < next) ? change : next;
  }

  /** Takes `first` and the later ticks up to `now` as one: the last of them, and how many others there are. */
  latest(first: Date, now: Date): { dueAt: Date; missed: number } {
    let dueAt = first;
    let missed = 0;
    for (;;) {
      // A tick each second makes millions in a long pause, and to visit them all would block the process for minutes.
      const period = this.periods.find((each) => this.canLeap(dueAt, each, now));
      const next = period ? new Date(dueAt.getTime() + period.ms) : this.next(dueAt);
      if (!next || next > now) return { dueAt, missed };
      dueAt = next;
      missed += period?.ticks ?? 1;
    }
  }

  /** Two ticks that are one period apart have that period's ticks between them, unless the clocks have changed. */
  private canLeap(from: Date, period: Period, now: Date): boolean {
    const to = new Date(from.getTime() + period.ms);
    if (to > now || !this.cron.match(to) || !this.cron.match(from)) return false;
    return this.zone.offsetAt(from.getTime()) === this.zone.offsetAt(to.getTime());
  }
}

function readExpression(place: string, expression: string): CronPattern {
  try {
    return new CronPattern(expression, undefined, DIALECT);
  } catch (cause) {
    const reason = describeError(cause).message.replace(/^CronPattern: |, exactly five.*|\.$/g, '');
    throw new TypeError(
      `${place}: "${expression}" is no cron expression: ${reason}. Give the minute, hour, day, month and weekday, ` +
        "as in '0 3 * * *', or six fields with the second first.",
      { cause },
    );
  }
}

function periodsOf({ second, minute, hour }: CronPattern): Period[] {
  const count = (field: readonly number[]): number => field.filter(Boolean).length;
  return [
    { ms: 86_400_000, ticks: count(second) * count(minute) * count(hour) },
    { ms: 3_600_000, ticks: count(second) * count(minute) },
    { ms: 60_000, ticks: count(second) },
  ];
}
