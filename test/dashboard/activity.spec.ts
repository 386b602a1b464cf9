import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { RetryLater } from 'nestjs-context-events/durable';
import { OnSchedule } from 'nestjs-context-events/schedule';
import { calls, fail } from '../support/app.js';
import { listener, range, until } from '../support/durable.js';
import { serve } from './serve.js';

const NOON = Date.UTC(2030, 0, 1, 12);
const setMinute = (minute: number) => jest.setSystemTime(NOON + minute * 60_000);

// Only the date is ours. It stands still between two calls of `setMinute`.
beforeEach(() => {
  jest.useFakeTimers({
    now: NOON,
    doNotFake: [
      'hrtime',
      'nextTick',
      'performance',
      'queueMicrotask',
      'setImmediate',
      'clearImmediate',
      'setInterval',
      'clearInterval',
      'setTimeout',
      'clearTimeout',
    ],
  });
});
afterEach(() => void jest.useRealTimers());

describe('the graphs', () => {
  const afterAnOutage = () =>
    after({ 0: ['good', 'good'], 100: ['good'], 110: ['bad', 'bad', 'good'], 115: ['bad'] });

  /** `minutes` has the events of each minute. Afterwards it is minute 120. */
  async function after(minutes: Record<number, string[]>) {
    const served = await serve({
      providers: [listener('carrier', { retries: 0 }, ({ content }) => content === 'bad' && fail('Down'))],
    });
    for (const [minute, contents] of Object.entries(minutes).sort(([a], [b]) => Number(a) - Number(b))) {
      setMinute(Number(minute));
      await served.send(...contents);
      await until(() => served.publications.counts().then(({ pending, active }) => pending + active === 0));
    }
    setMinute(120);
    return served;
  }

  it('shows the last hour of each listener on the first page', async () => {
    const { get } = await afterAnOutage();
    expect((await get('listeners')).graphs).toEqual([
      expect.stringContaining('Last hour: 2 delivered, 3 errors'),
    ]);
  });

  it("shows the hour, the day and when the outage began on a listener's page", async () => {
    const { get } = await afterAnOutage();
    const { graphs, text } = await (await get('listeners')).click('carrier');
    expect(graphs).toEqual([
      expect.stringContaining('Last hour: 2 delivered, 3 errors'),
      expect.stringContaining('Last day: 4 delivered, 3 errors'),
    ]);
    expect(text).toContain('Most attempts have failed since about 10 min ago 2030-01-01 13:50:00 UTC');
    expect(text).toContain('13:50 UTC: 1 delivered, 2 errors');
  });

  const drawn = (markup: string, kind: string) => new RegExp(`class="${kind}" d="([^"]*)"`).exec(markup)![1];
  const heights = (markup: string, kind: string) =>
    drawn(markup, kind)
      .match(/(?<=v)-?[\d.]+/g)!
      .map(Number);

  it('needs no colour: successes stand on the line, and errors hang from it', async () => {
    const { markup } = await (await afterAnOutage()).get('listeners');
    expect([heights(markup, 'delivered'), heights(markup, 'errors')]).toEqual([
      [-20, -20],
      [40, 20],
    ]);
  });

  it('draws one error beside 1,500 successes in proportion, and marks its minute', async () => {
    const { get } = await after({ 119: [...range(1500).map(() => 'good'), 'bad'] });
    const { markup } = await get('listeners');
    expect([heights(markup, 'delivered'), heights(markup, 'errors')]).toEqual([[-60], [0.04]]);
    expect(drawn(markup, 'marks')).toBe('M580 0h8');
  });

  it('tells the start of an outage from the stray errors before it', async () => {
    const stray = range(146).map((step) => [80 - step * 10, ['good', 'good', 'bad']]);
    const outage = range(40).map((step) => [81 + step, ['bad']]);
    const { get } = await after(Object.fromEntries([...stray, ...outage]));
    expect((await get('listener?listenerId=carrier')).text).toContain(
      'since about 39 min ago 2030-01-01 13:21:00',
    );
  });

  it.each([
    ['has ended', { 0: ['good'], 100: ['bad'], 110: ['good'] }],
    ['may be older than the records', { 100: ['bad'], 110: ['bad'] }],
  ])('names no start for an outage that %s', async (_, minutes) => {
    const { text } = await (await after(minutes)).get('listener?listenerId=carrier');
    expect(text).toContain('Times are in UTC. Last hour');
  });
});

describe('a listener whose attempts end in RetryLater', () => {
  it('is shown as held back, until they succeed', async () => {
    const handle = () => calls.length === 0 && fail(new RetryLater(3600));
    const { get, send, reach, publications } = await serve({ providers: [listener('crm', true, handle)] });
    await send(1, 2);
    await reach('delayed', 2);
    for (const address of ['listeners', 'listener?listenerId=crm'])
      expect((await get(address)).text).toMatch(/Held back .*It has put off 2 deliveries with RetryLater/);

    calls.push('the partner is back');
    await publications.runNow({ listenerId: 'crm' });
    await until(async () => (await get('listeners')).text.includes('All is well'));
  });
});

describe("a listener's page", () => {
  it('has its options, its instances, its errors and its kept deliveries', async () => {
    const durable = { retries: 0, keepSeconds: 60, rateLimit: { limit: 30, perSeconds: 2 } };
    const { get, send, reach, publications } = await serve({
      providers: [listener('a', durable, ({ content }) => content === 2 && fail('Declined'))],
    });
    await send(1, 2);
    await reach('failed', 1);
    const [kept] = await publications.history();
    const { text, rows } = await get('listener?listenerId=a');
    expect(text).toMatch(/Declined 1 delivery of a .* Hears test\.parcel retries 0 .* rateLimit\.limit 30/);
    expect(rows).toEqual([expect.stringMatching(/Runs it$/), expect.stringContaining(kept.id.slice(-8))]);
  });

  it('has the next tick of a schedule, and runs it early', async () => {
    jest.useRealTimers();
    class Reports {
      @OnSchedule('0 12 29 2 *', { id: 'leap-day', timeZone: 'Asia/Tokyo' }) write() {
        calls.push('written');
      }
    }
    const { get, reach } = await serve({ providers: [Reports] });
    await reach('delayed', 1);
    const page = await get('listener?listenerId=leap-day');
    expect(page.text).toMatch(/Next tick in .* \d{4}-02-29 03:00:00 UTC/);
    expect(page.text).toContain('schedule.expression 0 12 29 2 * schedule.timeZone Asia/Tokyo');
    expect((await get('map')).text).toContain('leap-day schedule 0 12 29 2 * · Asia/Tokyo');
    await page.click('Run now');
    await until(() => calls.length === 1);
  });

  it('skips the next tick with a button that names its time, after asking', async () => {
    class Reports {
      @OnSchedule('0 3 * * *', { id: 'nightly' }) write() {}
    }
    const { get, reach, publications } = await serve({ providers: [Reports] });
    const [{ id }] = await reach('delayed', 1);
    const skip = 'Skip 2030-01-02 03:00:00 UTC…';
    expect((await get(`event?id=${id}`)).labels).toContain(skip);
    const question = await (await get('listener?listenerId=nightly')).click(skip);
    const confirm = () => question.click('Skip the tick of 2030-01-02 03:00:00 UTC');
    expect((await confirm()).text).toContain('Skipped the tick of 2030-01-02 03:00:00 UTC.');

    const next = await reach('delayed', 1);
    expect(next).toMatchObject([{ dueAt: new Date('2030-01-03T03:00:00Z') }]);
    expect((await confirm()).text).toContain('Skipped nothing');
    expect(await publications.list()).toEqual(next);
  });
});
