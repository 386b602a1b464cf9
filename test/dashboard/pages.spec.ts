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
      expect.stringMatching(/^c\.stuck Failing 1 delivery will not be tried again\. See why 1 2 .*Pause$/),
      expect.stringMatching(/^b\.paused Paused .* 3 .*Resume$/),
      'a.fine 1 instance · 2 at once · 1,000 in 60 s Pause',
    ]);
    expect((await page.click('2')).rows).toEqual(
      range(2).map(() => expect.stringContaining('c.stuck Blocked')),
    );
  });

  it('says what to do when there is nothing to show', async () => {
    const { get } = await serve();
    expect((await get('listeners')).text).toContain('Give a listener { durable: true');
    expect((await get('errors')).text).toContain('No delivery is retrying or failed.');
    expect((await get('events')).text).toContain('No delivery is open');
    expect((await get('events?state=failed')).text).toContain('Widen the filter');
    expect((await get('history')).text).toContain('its option keepSeconds');
    expect((await get('map')).text).toContain('Put @OnApplicationEvent(OrderPlaced) on a method');
  });
});

describe('the errors', () => {
  it('shows one group for messages that differ only in numbers, and leads to its deliveries', async () => {
    const { get, send, reach } = await serve({
      providers: [listener('a', { retries: 0 }, ({ content }) => fail(content))],
    });
    await send('Timeout after 10 ms', 'Timeout after 20 ms', 'Card declined');
    await reach('failed', 3);
    const page = await get('errors');
    expect(page.text).toMatch(/Timeout after \d0 ms 2 deliveries of a .*Card declined 1 delivery of a /);
    expect((await page.click('2 deliveries')).rows).toEqual([
      expect.stringContaining('Timeout after 10 ms'),
      expect.stringContaining('Timeout after 20 ms'),
    ]);
  });

  async function groupsOf(...thrown: unknown[]) {
    const served = await serve({
      providers: [listener('a', { retries: 0 }, ({ content }) => fail(thrown[content]))],
    });
    await served.send(...range(thrown.length));
    const failed = await served.reach('failed', thrown.length);
    return { ...served, failed, text: (await served.get('errors')).text };
  }

  it('keeps the statuses 401, 404 and 503 apart', async () => {
    const { text } = await groupsOf(
      ...[401, 404, 503].map((code) => `Request failed with status code ${code}`),
    );
    expect(text.match(/\d+(?= 1 delivery of a)/g)!.sort()).toEqual(['401', '404', '503']);
  });

  it('does not split a group by an address', async () => {
    const { text } = await groupsOf('No mailbox ann@example.com', 'No mailbox bo.li@mail.example.org');
    expect(text).toContain('2 deliveries of a');
  });

  it('shows the class, the code and the causes, in the group and in the attempt', async () => {
    class CarrierError extends Error {}
    const cause = Object.assign(new Error('other side closed'), { code: 'UND_ERR_SOCKET' });
    const { get, failed, text } = await groupsOf(
      new TypeError('fetch failed', { cause }),
      new CarrierError(),
    );
    const attempts = await Promise.all(failed.map(({ id }) => get(`event?id=${id}`)));
    const withoutStacks = attempts.map((page) => page.text.split(' Stack ')[0]).join();
    for (const part of ['fetch failed', 'Error: other side closed', 'UND_ERR_SOCKET', 'CarrierError']) {
      expect(text).toContain(part);
      expect(withoutStacks).toContain(part);
    }
  });

  it('gives the whole of a long message, and the exact time', async () => {
    const { text } = await groupsOf(`${'Too long. '.repeat(70)}The end`);
    expect(text).toMatch(/… Show all .*The end 1 delivery of a First .* \d{4}-\d\d-\d\d \d\d:\d\d:\d\d UTC/);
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

describe('the deliveries', () => {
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

  it('has its total on each page, and a way back', async () => {
    const { get, send, publications } = await serve({ providers: [listener('a')] });
    await publications.pause('a');
    await send(...range(160));
    const pages = [await get('events')];
    while (pages.length < 4) pages.push(await pages.at(-1)!.click('Next page'));
    for (const [index, page] of pages.entries()) {
      expect(page.text).toContain('160 deliveries, oldest first');
      if (index > 0) expect((await page.click('Previous page')).url).toBe(pages[index - 1].url);
    }
  });

  it('says that a parameter is mistyped, and then offers no action on the wider list', async () => {
    const { get, send, reach } = await serve({ providers: [failing('a'), failing('b')] });
    await send(1);
    await reach('failed', 2);
    const { text, labels } = await get('events?state=failed&listener=a');
    expect(text).toContain('"listener" is not known here. Use one of: listenerId,');
    expect(labels.join()).not.toMatch(/Run now|Cancel/);
    expect((await get('errors?listener=a')).text).toContain('"listener" is not known here.');
  });
});

describe('looking for the deliveries of one order', () => {
  async function withOrders() {
    const served = await serve();
    const durable = { key: ({ payload }) => payload, retries: 0, keepSeconds: 3600 };
    const handle = ({ name }) => name === 'order.shipped' && fail('No');
    served.multicaster.on(NamedEvent, handle, { id: 'a', durable });
    for (const name of ['order.placed', 'order.shipped']) {
      for (const key of ['order 7', 'order 8']) await served.publish(new NamedEvent(name, key));
    }
    return { ...served, failed: await served.reach('failed', 2) };
  }
  const namesOn = ({ rows }: { rows: string[] }) => rows.map((row) => row.split(' ')[0]);

  it('finds them by key, the delivered ones too', async () => {
    const { get } = await withOrders();
    const page = await get('events?key=order+7');
    expect(namesOn(page)).toEqual(['order.shipped', 'order.placed']);
    const history = await page.click('See the history');
    expect(namesOn(history)).toEqual(['order.placed', 'order.shipped']);
    expect(history.text).toContain('1 kept delivery, newest first');
  });

  it('leads from the history to a delivery that has failed, also with a space after its key', async () => {
    const { get, failed } = await withOrders();
    for (const address of ['history?key=order+7', 'history?key=order+7+', 'events?key=+order+7+']) {
      const page = await (await get(address)).click(failed[0].id.slice(-8));
      expect(page.text).toContain(`Id ${failed[0].id}`);
    }
  });

  it('keeps the space of a key that has one', async () => {
    const { get, publish, reach } = await withOrders();
    await publish(new NamedEvent('order.shipped', 'order 7 '));
    const { id } = (await reach('failed', 3))[2];
    expect((await get('events?key=order+7+')).rows).toEqual([expect.stringContaining(id.slice(-8))]);
  });

  it('finds one by the short id that the lists show, open or delivered', async () => {
    const { get, failed, publications } = await withOrders();
    for (const { id } of [failed[1], ...(await publications.history())])
      expect((await get(`event?id=${id.slice(-8).toUpperCase()}+`)).text).toContain(`Id ${id}`);
    expect(await get('event?id=00000000')).toMatchObject({ status: 404 });
    expect((await get('event?id=order')).text).toContain('or its last eight characters');
  });

  it('finds them by a part of their name', async () => {
    const { get } = await withOrders();
    expect(namesOn(await get('events?nameContains=ship'))).toEqual(['order.shipped', 'order.shipped']);
    expect(namesOn(await get('history?nameContains=plac'))).toEqual(['order.placed', 'order.placed']);
    expect(namesOn(await get('events?nameContains=%25'))).toEqual([]);
  });

  it('finds one by its id, open or delivered', async () => {
    const { get, failed, publications } = await withOrders();
    const [kept] = await publications.history();
    expect((await get(`event?id=+${failed[0].id}+`)).text).toContain('order.shipped Run now Cancel… Failed');
    expect((await get(`event?id=${kept.id}`)).text).toContain('order.placed Delivered');
  });
});

describe('one delivery', () => {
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
    expect(page.text).toContain(`Blocked by test.parcel ${failed.id.slice(-8)} Failed ${failed.error}`);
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

  it('does not show keys that are data, such as e-mail addresses', async () => {
    const page = await pageOf({ 'ann@example.com': { total: 1 }, bob: { total: 2 } });
    expect(page.rows).toContain('content[key 1].total number');
    expect(page.markup).not.toMatch(/ann@|bob/);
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

  it('stops at a cycle, and shows 200 fields on a page', async () => {
    const page = await pageOf(range(300), (event) => {
      const shown = { self: {}, numbers: event.content };
      return Object.assign(shown, { self: shown });
    });
    expect(page.rows.slice(0, 3)).toEqual(['self Object', 'numbers Array(300)', 'numbers[0] number 0']);
    expect(page.rows).toHaveLength(200);
    expect((await page.click('Next fields')).rows.at(-1)).toBe('numbers[299] number 299');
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
    expect(question.text).toContain('An active delivery cannot be cancelled.');
  });

  it('is a 404 once it has gone', async () => {
    const { get } = await serve();
    const { status, text } = await get(`event?id=${randomUUID()}`);
    expect([status, text]).toEqual([
      404,
      expect.stringContaining('deleted once it has succeeded or is cancelled'),
    ]);
  });
});

describe('the map', () => {
  const treesOn = ({ text }: { text: string }) => text.split('after the publish. ')[1];

  it('shows each event under its stored name, with its listeners in their order', async () => {
    const { get, multicaster } = await serve({ providers: [listener('billing')] });
    multicaster.on(Ping, () => {}, { id: 'mailer', order: 2, phase: TransactionPhase.AFTER_COMMIT });
    multicaster.on(Ping, () => {}, { id: 'stock', order: 1, condition: () => true });
    expect(treesOn(await get('map'))).toBe(
      'Ping stock in line · conditional mailer after commit test.parcel class Parcel billing durable',
    );
  });

  it('shows a class under the name that its codec gives, and not as heard by a pattern', async () => {
    class Invoice {}
    const codecs = [{ name: 'invoice', type: Invoice, encode: () => 1, decode: () => new Invoice() }];
    const { get, multicaster } = await serve({ store: { codecs } });
    multicaster.on(Invoice, () => {}, { id: 'print', durable: true });
    multicaster.on('**', () => {}, { id: 'audit', durable: true });
    expect(treesOn(await get('map'))).toBe('** audit durable invoice class Invoice print durable');
  });

  it('shows a listener on a pattern under each name that it hears, and cuts no name', async () => {
    const name = 'order.placed-by-a-customer-of-the-shop-in-the-harbour';
    const { get, multicaster } = await serve();
    multicaster.on('order.*', () => {}, { id: 'audit', durable: true });
    multicaster.on(name, () => {}, { id: `${name}.mail` });
    expect(treesOn(await get('map'))).toBe(
      `order.* audit durable ${name} audit durable ${name}.mail in line`,
    );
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
    expect((await get('map')).text).toContain('order.* mail Failing durable');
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
      await errorsPage.click('1 delivery'),
      await errorsPage.click('Cancel…'),
      await overview.click('Pause'),
      await get(`event?id=${id}`),
      await get('map'),
      await get(`listener?listenerId=${encodeURIComponent(MARKUP)}`),
      await get(`events?state=${encodeURIComponent(MARKUP)}`),
      await get(`events?eventName=${encodeURIComponent(MARKUP)}`),
      await get(`errors?listenerId=other${encodeURIComponent(MARKUP)}`),
    ];
    expect(pages.map(({ status }) => status)).toEqual([...range(8).map(() => 200), 400, 200, 404]);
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
    await send({ [long.slice(600_000)]: 1 });
    const [{ id }] = await reach('failed', 1);
    for (const address of ['errors', 'events', `event?id=${id}`]) {
      const { markup } = await get(address);
      expect(markup).toContain('xx…');
      expect(markup.length).toBeLessThan(30_000);
    }
  });
});
