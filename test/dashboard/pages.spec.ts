import { randomUUID } from 'node:crypto';
import { describe, expect, it } from '@jest/globals';
import { NamedEvent, OnApplicationEvent, TransactionPhase } from 'nestjs-context-events';
import { errors, fail, gate, Ping } from '../support/app.js';
import { listener, range } from '../support/durable.js';
import { serve } from './serve.js';

const failing = (id: string, durable = {}) =>
  listener(id, { retries: 0, ...durable }, ({ content }) => fail(`No answer for order ${content}`));

describe('the listeners', () => {
  it('shows counts, instances and limits, with trouble first', async () => {
    const limits = { globalConcurrency: 2, rateLimit: { limit: 1000, perSeconds: 60 } };
    const { get, send, reach, publications } = await serve({
      providers: [listener('a.fine', limits), listener('b.paused'), failing('c.stuck', { key: () => 'one' })],
    });
    await publications.pause('b.paused');
    await send(1, 2, 3);
    await Promise.all([reach('failed', 1), reach('waiting', 3), reach('active', 0)]);

    const page = await get('listeners');
    expect(page.text).toContain('2 of 3 listeners need a look. Failed 1 Retrying 0 Blocked 2 Waiting 3');
    expect(page.rows).toEqual([
      expect.stringMatching(/^c\.stuck Failing 1 event will not be tried again\. See why 1 2 .*Pause$/),
      expect.stringMatching(/^b\.paused Paused .* 3 .*Resume$/),
      'a.fine 1 2 at once 1,000 in 60 s Pause',
    ]);
    expect((await page.click('2')).rows).toEqual(
      range(2).map(() => expect.stringContaining('c.stuck Blocked')),
    );
  });

  it('says what to do when there is nothing to show', async () => {
    const { get } = await serve();
    expect((await get('listeners')).text).toContain('Give a listener { durable: true');
    expect((await get('errors')).text).toContain('No event is retrying or failed.');
    expect((await get('events')).text).toContain('No event is stored');
    expect((await get('events?state=failed')).text).toContain('Widen the filter');
    expect((await get('map')).text).toContain('Put @OnApplicationEvent(OrderPlaced) on a method');
  });
});

describe('the errors', () => {
  it('shows one group for messages that differ only in numbers, and leads to its events', async () => {
    const { get, send, reach } = await serve({
      providers: [listener('a', { retries: 0 }, ({ content }) => fail(content))],
    });
    await send('Timeout after 10 ms', 'Timeout after 20 ms', 'Card declined');
    await reach('failed', 3);
    const page = await get('errors');
    expect(page.text).toMatch(/Timeout after \d0 ms 2 events of a .* Card declined 1 event of a /);
    expect((await page.click('2 events')).rows).toEqual([
      expect.stringContaining('Timeout after 10 ms'),
      expect.stringContaining('Timeout after 20 ms'),
    ]);
  });

  it('hides the password of a URL in a message', async () => {
    const message = 'Cannot reach amqp://shop:s3cr@t@broker/orders or db?password=s3cr&ssl=1';
    const { get, send, reach } = await serve({
      providers: [listener('a', { retries: 0 }, () => fail(message))],
    });
    await send(1);
    const [{ id }] = await reach('failed', 1);
    for (const address of ['errors', 'events', `event?id=${id}`]) {
      const { text } = await get(address);
      expect(text).toContain('amqp://shop:***@broker/orders or db?password=***&ssl=1');
      expect(text).not.toContain('s3cr');
    }
  });
});

describe('the events', () => {
  it('takes its filter from the URL, and keeps it from page to page', async () => {
    const { get, send, reach } = await serve({ providers: [failing('a'), failing('b')] });
    await send(...range(60));
    await reach('failed', 120);

    const first = await get('events?listenerId=b&state=failed&eventName=test.parcel&olderThanSeconds=');
    const second = await first.click('Next page');
    expect([first.rows.length, second.rows.length]).toEqual([50, 10]);
    expect([...first.rows, ...second.rows]).toEqual(
      range(60).map((number) => expect.stringMatching(` b Failed 1 .* order ${number}$`)),
    );
    expect(second.labels).not.toContain('Next page');
    expect((await second.click('First page')).rows).toHaveLength(50);
    expect((await get('events?eventName=other')).rows).toEqual([]);
    expect((await get('events?olderThanSeconds=3600')).rows).toEqual([]);
  });
});

describe('one event', () => {
  async function pageOf(content: unknown, redact?: (event: any) => unknown) {
    const { get, send, reach } = await serve({
      dashboard: { redact },
      providers: [listener('a', { retries: 0 }, () => fail('No'))],
    });
    await send(content);
    const [{ id }] = await reach('failed', 1);
    return get(`event?id=${id}`);
  }

  it('shows its attempts, and what blocks it', async () => {
    const { get, send, reach } = await serve({
      providers: [
        listener('a', { retries: 11, key: () => 'one' }, (_, { attempt }) => fail(`Error ${attempt}`)),
      ],
    });
    await send(1, 2);
    const [[failed], [blocked]] = await Promise.all([reach('failed', 1), reach('blocked', 1)]);

    const page = await get(`event?id=${blocked.id}`);
    expect(page.text).toContain(`Blocked by test.parcel ${failed.id.slice(-8)} Failed Error 12`);
    const { text } = await page.click(failed.id.slice(-8));
    expect(text.match(/(?<=Attempt )\d+/g)!.join()).toBe('12,11,10,9,8,7,6,5,4,1');
    expect(text).toContain('Only the first error and the latest nine are kept.');
    expect(text).toContain('pages.spec.ts');
  });

  it('shows only the names and types of its fields', async () => {
    const page = await pageOf({
      card: 'secret',
      lines: [{ at: new Date(0) }],
      byMail: new Map([['secret', 1]]),
    });
    expect(page.rows).toEqual(
      expect.arrayContaining(['content.card string', 'content.lines[0].at Date', 'content.byMail Map']),
    );
    expect(page.markup).not.toMatch(/secret|1970/);
  });

  it('shows what redact returns', async () => {
    const page = await pageOf({ card: 'secret', total: 12n, at: new Date(0) }, async ({ content }) => ({
      ...content,
      card: undefined,
      link: new URL('https://example.com/a'),
    }));
    expect(page.rows).toEqual([
      'card undefined undefined',
      'total bigint 12',
      'at Date 1970-01-01T00:00:00.000Z',
      'link URL https://example.com/a',
    ]);
  });

  it('stops at a cycle, and after 200 fields', async () => {
    const page = await pageOf(range(5000), (event) => {
      const shown = { self: {}, numbers: event.content };
      return Object.assign(shown, { self: shown });
    });
    expect(page.rows.slice(0, 3)).toEqual(['self Object', 'numbers Array(5000)', 'numbers[0] number 0']);
    expect(page.rows).toHaveLength(200);
  });

  it('shows no field if redact throws', async () => {
    const page = await pageOf('secret', () => fail('No such field'));
    expect(page).toMatchObject({ status: 200, rows: [], text: expect.stringContaining('redact failed') });
    expect(errors).toEqual([expect.stringContaining('No such field')]);
  });

  it('offers no action while it is active', async () => {
    const held = gate();
    const { get, send, reach } = await serve({ providers: [listener('a', true, () => held.passed)] });
    await send(1);
    const [{ id }] = await reach('active', 1);
    const [page, question] = [await get(`event?id=${id}`), await get(`cancel?id=${id}`)];
    held.open();
    expect(page.text).toContain('An instance is handling it now.');
    expect(page.text).not.toMatch(/Run now|Cancel/);
    expect(question.text).toContain('An active event cannot be cancelled.');
  });

  it('is a 404 once it has gone', async () => {
    const { get } = await serve();
    const { status, text } = await get(`event?id=${randomUUID()}`);
    expect([status, text]).toEqual([
      404,
      expect.stringContaining('deleted once it is delivered or cancelled'),
    ]);
  });
});

describe('the map', () => {
  it('draws each event with its listeners as SVG', async () => {
    const { get, multicaster } = await serve({ providers: [listener('billing')] });
    multicaster.on(Ping, () => {}, { id: 'mailer', order: 2, phase: TransactionPhase.AFTER_COMMIT });
    multicaster.on(Ping, () => {}, { id: 'stock', order: 1, condition: () => true });
    const { markup } = await get('map');
    const texts = markup.match(/<svg.*?<\/svg>/gs)!.map((svg) => svg.match(/(?<=<text[^>]*>)[^<]*/g));
    expect(texts).toEqual([
      ['Parcel', 'billing', 'durable'],
      ['Ping', 'stock', 'in line · conditional', 'mailer', 'after commit'],
    ]);
  });
});

describe('a named event', () => {
  it('is in the list, on a page of its own and on the map, and redact gets it whole', async () => {
    class Mailer {
      @OnApplicationEvent('order.*', { id: 'mail', durable: { retries: 0 } }) send() {
        fail('Down');
      }
    }
    const { get, publish, reach } = await serve({
      providers: [Mailer],
      dashboard: { redact: (event) => event instanceof NamedEvent && event.payload },
    });
    await publish(new NamedEvent('order.placed', { total: 12 }));
    const [{ id }] = await reach('failed', 1);
    const list = await get('events?eventName=order.placed');
    expect((await list.click(id.slice(-8))).rows).toEqual(['total number 12']);
    expect((await get('map')).text).toContain('order.* mail mail durable');
  });
});

describe('stored text', () => {
  const MARKUP = `"'></title></svg><script>alert(1)</script>&amp;\u001b\u202e`;

  it('stays text on every page, and its links still work', async () => {
    const { get, send, reach } = await serve({
      dashboard: { redact: (event) => event },
      providers: [listener(MARKUP, { retries: 0 }, () => fail(MARKUP))],
    });
    await send({ [MARKUP]: MARKUP });
    const [{ id }] = await reach('failed', 1);

    const overview = await get('listeners');
    const errorsPage = await overview.click('See why');
    const pages = [
      overview,
      errorsPage,
      await errorsPage.click('1 event'),
      await errorsPage.click('Cancel…'),
      await overview.click('Pause'),
      await get(`event?id=${id}`),
      await get('map'),
      await get(`events?state=${encodeURIComponent(MARKUP)}`),
      await get(`events?eventName=${encodeURIComponent(MARKUP)}`),
      await get(`errors?listenerId=other${encodeURIComponent(MARKUP)}`),
    ];
    expect(pages.map(({ status }) => status)).toEqual([...range(7).map(() => 200), 400, 200, 404]);
    for (const { markup } of pages) {
      expect(markup).toContain('&#34;&#39;&#62;&#60;/title&#62;&#60;/svg&#62;&#60;script&#62;alert(1)');
      expect(markup).not.toContain('<script>');
    }
    expect(overview.text).toContain(String.raw`</script>&amp;\u001b\u202e`);
  });

  it('is cut to fit', async () => {
    const long = 'x'.repeat(1_000_000);
    const { get, send, reach } = await serve({
      dashboard: { redact: (event) => event },
      providers: [listener('a', { retries: 0 }, () => fail(long))],
    });
    await send({ [long.slice(600_000)]: long.slice(600_000) });
    const [{ id }] = await reach('failed', 1);
    for (const address of ['errors', 'events', `event?id=${id}`]) {
      const { markup } = await get(address);
      expect(markup).toContain('xx…');
      expect(markup.length).toBeLessThan(20_000);
    }
  });
});
