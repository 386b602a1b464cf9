// Against the dates of the package `cron`, which does the arithmetic of @nestjs/schedule.
import { describe, expect, it } from '@jest/globals';
import { Scope } from '@nestjs/common';
import { CronExpression } from '@nestjs/schedule';
import { CronTime } from 'cron';
import fc from 'fast-check';
import { OnSchedule } from 'nestjs-context-events/schedule';
import { withInMemoryStore } from 'nestjs-context-events/testing';
import { CronRecurrence } from '../../lib/durable/ticks/cron-recurrence.js';
import { boot } from '../support/app.js';
import { bootDurable } from '../support/durable.js';

function series(next: (after: Date) => Date, from: string, count: number): string[] {
  let at = new Date(from);
  return Array.from({ length: count }, () => (at = next(at)).toISOString().replace(/(:00)?\.000Z/, 'Z'));
}

function ours(expression: string, zone: string, from: string, count: number): string[] {
  const recurrence = new CronRecurrence('test', expression, zone);
  return series((after) => recurrence.next(after)!, from, count);
}

function theirs(expression: string, zone: string, from: string, count: number): string[] {
  const time = new CronTime(expression, zone);
  return series((after) => time.getNextDateFrom(after, zone).toJSDate(), from, count);
}

const FROM = '2025-01-30T22:59:58.500Z';

/** When the clocks go forward, and when they go back. */
const CHANGES = {
  'Europe/Berlin': ['2025-03-30T01:00Z', '2025-10-26T01:00Z'],
  'America/New_York': ['2025-03-09T07:00Z', '2025-11-02T06:00Z'],
  'America/Santiago': ['2025-09-07T04:00Z', '2025-04-06T03:00Z'],
  'Australia/Sydney': ['2025-10-04T16:00Z', '2025-04-05T16:00Z'],
  'Australia/Lord_Howe': ['2025-10-04T15:30Z', '2025-04-05T15:00Z'],
};
const [FORWARD, BACK] = CHANGES['Europe/Berlin'];
const before = (time: string, minutes: number) => new Date(Date.parse(time) - minutes * 60_000).toISOString();

describe('gives the dates of @nestjs/schedule', () => {
  const others = [
    '5/15 * * * *',
    '0 0 13 * 5',
    '0 0 */2 * 1',
    '0 0 * * 5-7',
    '0 0 * jan,JUL mon-fri',
    '0 0 31 * *',
    '@daily',
    ' 0  0 * * 7 ',
  ];

  it.each(['UTC', 'Europe/Berlin', 'Asia/Kathmandu'])('for every CronExpression and more, in %s', (zone) => {
    for (const expression of [...Object.values(CronExpression), ...others])
      expect([expression, ours(expression, zone, FROM, 4)]).toEqual([
        expression,
        theirs(expression, zone, FROM, 4),
      ]);
  });

  it.each(['30 2 * * *', '30 2,14 * * *', '0 0 * * *', '0 * * * *', '*/30 * * * *'])(
    'for %s at both changes of the clocks in Berlin',
    (expression) => {
      for (const from of [before(FORWARD, 100), before(BACK, 100)])
        expect(ours(expression, 'Europe/Berlin', from, 7)).toEqual(
          theirs(expression, 'Europe/Berlin', from, 7),
        );
    },
  );
});

// docs/schedules.md states each.
describe('differs from @nestjs/schedule', () => {
  it.each([
    [
      'runs once what that runs twice, after a repeated hour',
      '0 3 * * *',
      'Europe/Berlin',
      BACK,
      '10-26T02:00 10-27T02:00',
      '10-26T01:00 10-26T02:00',
    ],
    [
      'runs once what that runs twice, at a change of half an hour',
      '0 3 * * *',
      'Australia/Lord_Howe',
      '2025-10-04T15:30Z',
      '10-04T16:00 10-05T16:00',
      '10-04T15:30 10-04T16:00',
    ],
    [
      'runs a skipped time at the change, in the south too',
      '30 2 * * *',
      'Australia/Sydney',
      '2025-10-04T16:00Z',
      '10-04T16:00 10-05T15:30',
      '10-04T16:30 10-05T15:30',
    ],
    [
      'leaves out a skipped hour of a step',
      '0 */2 * * *',
      'Europe/Berlin',
      FORWARD,
      '03-30T02:00 03-30T04:00',
      '03-30T01:00 03-30T02:00',
    ],
    [
      'repeats a repeated hour of a step',
      '0 */2 * * *',
      'Europe/Berlin',
      BACK,
      '10-26T00:00 10-26T01:00',
      '10-26T00:00 10-26T03:00',
    ],
    [
      'runs a range of hours once in a repeated hour',
      '0 0-23 * * *',
      'Europe/Berlin',
      BACK,
      '10-26T00:00 10-26T02:00',
      '10-26T00:00 10-26T01:00',
    ],
    [
      'takes a full range of days for a choice',
      '0 0 1-31 * 1',
      'UTC',
      FROM,
      '01-31T00:00 02-01T00:00',
      '02-03T00:00 02-10T00:00',
    ],
    [
      'takes a full range of weekdays for a choice',
      '0 0 13 * 0-6',
      'UTC',
      FROM,
      '01-31T00:00 02-01T00:00',
      '02-13T00:00 03-13T00:00',
    ],
    [
      'ends a step of weekdays on Saturday',
      '0 0 * * 5/2',
      'UTC',
      FROM,
      '01-31T00:00 02-07T00:00',
      '01-31T00:00 02-02T00:00',
    ],
  ])('in that it %s', (_, expression, zone, time, ourDates, theirDates) => {
    const dates = (of: typeof ours) =>
      of(expression, zone, before(time, 100), 2)
        .map((date) => date.slice(5, -1))
        .join(' ');
    expect([dates(ours), dates(theirs)]).toEqual([ourDates, theirDates]);
  });

  it.each(['*/90 * * * *', '@secondly', '@minutely', '@weekdays', '@weekends'])(
    'in that it refuses %s',
    (expression) => {
      expect(theirs(expression, 'UTC', FROM, 1)).toHaveLength(1);
      expect(() => ours(expression, 'UTC', FROM, 1)).toThrow('is no cron expression');
    },
  );

  it.each([
    ['0 0 L 2 *', '2025-02-28T00:00Z'],
    ['0 0 1W * *', '2025-02-03T00:00Z'],
    ['0 0 * * 1#2', '2025-02-10T00:00Z'],
    ['0 0 ? * 1', '2025-02-03T00:00Z'],
  ])('in that it takes %s', (expression, first) => {
    expect(ours(expression, 'UTC', FROM, 1)).toEqual([first]);
    expect(() => theirs(expression, 'UTC', FROM, 1)).toThrow();
  });
});

it.each(Object.entries(CHANGES))(
  'has a daily tick once on the days when the clocks change in %s',
  (zone, changes) => {
    const day = new Intl.DateTimeFormat('en-CA', { timeZone: zone });
    for (const change of changes) {
      for (const time of ['0 0', '30 0', '30 1', '0 2', '30 2', '0 3', '30 23']) {
        const ticks = ours(`${time} * * *`, zone, before(change, 3 * 1440), 6);
        const days = ticks.map((tick) => Date.parse(day.format(new Date(tick))) / 86_400_000);
        expect([time, days.map((each) => each - days[0])]).toEqual([time, [0, 1, 2, 3, 4, 5]]);
      }
    }
  },
);

describe('a time that is skipped just before midnight, as in America/Nuuk,', () => {
  const from = '2026-03-27T12:00Z';

  it.each([
    ['30 23 * * *', '03-28T01:30 03-29T01:00 03-30T00:30'],
    ['0,30 23 * * *', '03-28T01:00 03-28T01:30 03-29T01:00 03-30T00:00'],
    ['0 0,23 * * *', '03-28T01:00 03-28T02:00 03-29T01:00 03-30T00:00'],
    ['30 23 * * 6', '03-29T01:00 04-05T00:30'],
    ['30 23 * * 0', '03-30T00:30 04-06T00:30'],
  ])('runs once, at the change, for %s', (expression, dates) => {
    const ticks = ours(expression, 'America/Nuuk', from, dates.split(' ').length);
    expect(ticks.map((date) => date.slice(5, -1)).join(' ')).toBe(dates);
  });

  it('counts as missed', () => {
    const recurrence = new CronRecurrence('test', '30 23 * * *', 'America/Nuuk');
    const first = recurrence.next(new Date(from))!;
    expect(recurrence.latest(first, new Date('2026-03-30T12:00Z')).missed).toBe(2);
  });
});

describe('missed', () => {
  it('counts the ticks that a visit to each would find, also when the clocks change', () => {
    const expressions = fc.tuple(
      fc.constantFrom('0', '0', '10,50'),
      fc.constantFrom('0', '30', '0,30', '*/20', '29-31'),
      fc.constantFrom('*', '2', '2,4', '1-3', '*/2', '0,23'),
      fc.constantFrom('* * *', '* * 0,6', '* * 1-5'),
    );
    const changes = Object.entries(CHANGES).flatMap(([zone, times]) => times.map((time) => [zone, time]));
    const minutes = fc.integer({ min: 0, max: 2500 });
    const property = fc.property(
      expressions,
      fc.constantFrom(...changes),
      minutes,
      minutes,
      (fields, [zone, time], back, on) => {
        const recurrence = new CronRecurrence('test', fields.join(' '), zone);
        const now = new Date(before(time, -on));
        const ticks = [recurrence.next(new Date(before(time, back)))!];
        for (let next = recurrence.next(ticks[0])!; next <= now; next = recurrence.next(next)!)
          ticks.push(next);
        expect(recurrence.latest(ticks[0], now)).toEqual({ dueAt: ticks.at(-1), missed: ticks.length - 1 });
      },
    );
    fc.assert(property, { seed: 1, numRuns: 150 });
  });

  it('counts a year of seconds', () => {
    const [first, now] = [new Date('2025-01-01T00:00Z'), new Date('2026-01-01T12:34:56Z')];
    const recurrence = new CronRecurrence('test', CronExpression.EVERY_SECOND, 'Europe/Berlin');
    expect(recurrence.latest(first, now)).toEqual({ dueAt: now, missed: (+now - +first) / 1000 });
  });
});

describe('start-up fails, and names the method,', () => {
  function reports(expression: any, options: any) {
    class Reports {
      @OnSchedule(expression, options) nightly() {}
    }
    return Reports;
  }

  it.each<[unknown, object | undefined, string]>([
    [
      '61 * * * *',
      {},
      ': "61 * * * *" is no cron expression: Invalid value for minute: 61. Give the minute,',
    ],
    ['* * * *', {}, ': "* * * *" is no cron expression'],
    ['0 0 0 1 1 * 2099', {}, ': "0 0 0 1 1 * 2099" is no cron expression'],
    ['2099-01-01T00:00:00', {}, ': "2099-01-01T00:00:00" is no cron expression'],
    ['0 0 30 2 *', {}, ': the time "0 0 30 2 *" never comes.'],
    [undefined, {}, ': "expression" must be a cron expression, or false for none, but is undefined.'],
    [
      new Date(),
      {},
      ': "expression" must be a cron expression, or false for none, but is an instance of Date.',
    ],
    [() => undefined, {}, ': "expression" must be a cron expression, or false for none, but is undefined.'],
    [
      async () => '0 3 * * *',
      {},
      ': "expression" must be a cron expression, or false for none, but is an instance of Promise.',
    ],
    [() => '61 * * * *', {}, ': "61 * * * *" is no cron expression'],
    [
      (self) => self.settings.cron,
      {},
      ': the function for its expression threw "Cannot read properties of undefined',
    ],
    [false, { timeZone: 'Europe/Bonn' }, ': there is no time zone "Europe/Bonn".'],
    ['0 3 * * *', { timeZone: 'Europe/Bonn' }, ': there is no time zone "Europe/Bonn".'],
    ['0 3 * * *', { timezone: 'UTC' }, ': unknown option "timezone". Use one of: id, timeZone, durable.'],
    [
      '0 3 * * *',
      { durable: { priority: 2 } },
      ', "durable": unknown option "priority". Use one of: retries,',
    ],
    ['0 3 * * *', { durable: { retries: () => 1 } }, ', "durable": "retries" must be a whole number'],
    ['0 3 * * *', { durable: false }, ': "durable" must be an object, but is false.'],
    ['0 3 * * *', undefined, ': a durable listener needs an "id"'],
  ])('for %p with %j', async (expression, options, message) => {
    const providers = [reports(expression, options && { id: 'reports', ...options })];
    await expect(bootDurable({}, { providers, override: withInMemoryStore })).rejects.toThrow(
      `Reports.nightly${message}`,
    );
  });

  it('for an expression that needs the instance of a scoped provider', async () => {
    const Reports = reports((self) => self.cron ?? false, { id: 'reports' });
    const providers = [{ provide: Reports, useClass: Reports, scope: Scope.REQUEST }];
    await expect(bootDurable({}, { providers, override: withInMemoryStore })).rejects.toThrow(
      'Reports.nightly: its expression needs the provider at start-up, and a scoped provider has no instance then.',
    );
  });

  it('or its id in an app with no store', async () => {
    await expect(boot({ providers: [reports('0 3 * * *', { id: 'reports' })] })).rejects.toThrow(
      'reports: a durable listener needs a store. Import DurableEventsModule.forRoot()',
    );
  });
});
