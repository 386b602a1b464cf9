import { entryOf } from '../../support/maps.js';

const DAY_MS = 86_400_000;

/** By zone. One is slow to make and large, and thousands of schedules share a few. */
const formats = new Map<string, Intl.DateTimeFormat>();

/** The offsets of a time zone. A wall time is given as the date that shows it in UTC. */
export class TimeZone {
  private readonly format: Intl.DateTimeFormat;

  /** Throws an error that names `place` if there is no such zone. */
  constructor(place: string, timeZone: string) {
    try {
      this.format = entryOf(
        formats,
        timeZone,
        () => new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' }),
      );
    } catch {
      throw new TypeError(
        `${place}: there is no time zone "${timeZone}". Use a name such as 'Europe/Berlin'.`,
      );
    }
  }

  /** In milliseconds ahead of UTC. */
  offsetAt(time: number): number {
    const [, sign, hours = 0, minutes = 0] = /GMT(?:([+-])(\d+):(\d+))?/.exec(this.format.format(time))!;
    return (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
  }

  wallTimeAt(date: Date): Date {
    return new Date(date.getTime() + this.offsetAt(date.getTime()));
  }

  /** When the clocks jump over this wall time. Nothing if they show it. */
  changeThatSkips(wallTime: Date): Date | undefined {
    const wall = wallTime.getTime();
    const [before, after] = [this.offsetAt(wall - DAY_MS), this.offsetAt(wall + DAY_MS)];
    let [early, late] = [wall - after, wall - before];
    if (early >= late || this.offsetAt(early) !== before || this.offsetAt(late) !== after) return undefined;
    while (late - early > 1) {
      const middle = Math.floor((early + late) / 2);
      if (this.offsetAt(middle) === before) early = middle;
      else late = middle;
    }
    return new Date(late);
  }
}
