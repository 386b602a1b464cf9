import { readFileSync } from 'node:fs';
import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import fastifyHelmet from '@fastify/helmet';
import helmet from 'helmet';
import type { Browser, BrowserContextOptions, Page } from 'playwright-core';
import { launchChromium } from '../../scripts/chromium.js';
import { PLATFORMS, proxyTo, serve, type Serving } from '../dashboard/serve.js';
import { calls, errors, fail } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, range, until } from '../support/durable.js';

jest.setTimeout(120_000);

const server = useServer();
let browser: Browser;
/** What the browser has complained of, such as something that the content security policy blocked. */
const complaints: string[] = [];

beforeAll(async () => {
  browser = await launchChromium();
});
afterEach(async () => {
  for (const context of browser.contexts()) await context.close();
  expect(complaints.splice(0)).toEqual([]);
});
afterAll(() => browser.close());

async function newPage(options: BrowserContextOptions = {}) {
  const page = await browser.newPage(options);
  page.on('pageerror', (error) => complaints.push(error.message));
  page.on('console', (message) => {
    if (!/status of \d{3}/.test(message.text())) complaints.push(message.text());
  });
  return page;
}

const link = (page: Page, name: string | RegExp) => page.getByRole('link', { name, exact: true });
const button = (page: Page, name: string) => page.getByRole('button', { name, exact: true });
const notice = (page: Page) => page.locator('.notice').innerText();

describe.each(PLATFORMS)('on %s, behind helmet and a proxy, with no body parser', (platform) => {
  async function start(providers: Serving['providers']) {
    const served = await serve({
      platform,
      providers,
      store: { connectionString: server.url },
      bodyParser: false,
      prepare: (app) => (platform === 'Express' ? app.use(helmet()) : app.register(fastifyHelmet)),
    });
    return { ...served, url: `${await proxyTo(served.origin, '/shop')}/events` };
  }

  it('leads through an outage from the overview to "Run now"', async () => {
    let isDown = true;
    const book = ({ content }) =>
      isDown ? fail(`The carrier answered 503 for ${content}`) : calls.push(content);
    const { url, send, reach } = await start([
      listener('audit', true, () => {}),
      listener('carrier', { retryDelaySeconds: 3600 }, book),
    ]);
    await send(...range(5));
    await reach('retrying', 5);

    const page = await newPage();
    await page.goto(url);
    expect(await page.locator('tbody tr').first().innerText()).toMatch(/carrier\s+Retrying\s+5 events/);
    await page.getByText('See why').click();
    expect(await page.getByRole('article').innerText()).toMatch(/The carrier answered 503 for \d\s+5 events/);
    isDown = false;
    await button(page, 'Run now').click();
    expect(await notice(page)).toBe('Made 5 events due now.');
    await until(() => calls.length === 5);
    await link(page, 'Listeners').click();
    await page.getByText('All is well with 2 listeners.').waitFor();
  });

  it('leads from a stopped key to "Cancel", by keyboard alone', async () => {
    const post = ({ content }) => (content < 0 ? fail('Below zero') : calls.push(content));
    const { url, send, reach } = await start([
      listener('ledger', { key: () => 'account', retries: 0 }, post),
    ]);
    await send(-1, 2, 3);
    const [[failed], [blocked]] = await Promise.all([reach('failed', 1), reach('blocked', 2)]);

    const page = await newPage();
    const press = async (label: string) => {
      const labelInFocus = `document.activeElement.ariaLabel ?? document.activeElement.textContent.trim()`;
      for (let presses = 0; (await page.evaluate(labelInFocus)) !== label; presses++) {
        if (presses > 60) throw new Error(`Tab never reaches "${label}".`);
        await page.keyboard.press('Tab');
      }
      await Promise.all([page.waitForEvent('load'), page.keyboard.press('Enter')]);
    };
    await page.goto(url);
    await press('2 blocked for ledger');
    await press(blocked.id.slice(-8));
    expect(await page.locator('main').innerText()).toMatch(/Blocked by.*Failed\s+Below zero/s);
    await press(failed.id.slice(-8));
    await press('Cancel…');
    expect(calls).toEqual([]);
    await press('Delete 1 event');
    expect(await notice(page)).toBe('Cancelled 1 event.');
    await until(() => calls.length === 2);
    expect(calls).toEqual([2, 3]);
  });
});

describe('the overview', () => {
  async function openOverview(serving: Serving) {
    const served = await serve(serving);
    const page = await newPage();
    await page.clock.install();
    await page.goto(`${served.origin}/events`);
    const passTimeUntil = (text: string) =>
      until(async () => {
        await page.clock.runFor(1000);
        return page.getByText(text).isVisible();
      });
    return { ...served, page, passTimeUntil };
  }

  it('refreshes by itself, and keeps the focus and the rows in view', async () => {
    const { page, publications, passTimeUntil } = await openOverview({
      providers: range(60).map((number) => listener(`listener.${number + 10}`)),
    });
    const pause = button(page, 'Pause listener.40');
    await pause.focus();
    const before = await pause.boundingBox();
    await publications.pause('listener.69');
    await passTimeUntil('1 of 60 listeners needs a look.');
    expect(await page.evaluate('document.activeElement.ariaLabel')).toBe('Pause listener.40');
    expect(Math.abs((await pause.boundingBox())!.y - before!.y)).toBeLessThan(2);
  });

  it('stops when it is told to', async () => {
    const { page, publications, passTimeUntil } = await openOverview({ providers: [listener('a')] });
    await page.getByLabel('Refresh every 5 s').uncheck();
    await page.evaluate(
      'fetches = 0; original = fetch; fetch = (...all) => (fetches++, original(...all)); 0',
    );
    await publications.pause('a');
    await page.clock.runFor(20_000);
    expect(await page.evaluate('fetches')).toBe(0);
    await page.getByLabel('Refresh every 5 s').check();
    await passTimeUntil('1 of 1 listener needs a look.');
  });

  it('says when it is out of date', async () => {
    const { page, passTimeUntil } = await openOverview({
      store: { connectionString: server.url },
      providers: [listener('a')],
    });
    await server.postgres.stop();
    await passTimeUntil('Out of date: the store is not answering').finally(() => server.postgres.start());
    expect(await page.locator('tbody tr').count()).toBe(1);
    expect(errors).toContainEqual(expect.stringContaining('the store gave no answer for "listeners"'));
  });
});

describe('every page', () => {
  const MARKUP = `<img src=x onerror=alert(1)>"'${'long'.repeat(40)}`;
  const axe = readFileSync('node_modules/axe-core/axe.min.js', 'utf8');

  async function serveTrouble() {
    const served = await serve({
      store: { connectionString: server.url },
      dashboard: { redact: (event) => event },
      providers: [
        listener(MARKUP, { key: () => 'one', retries: 0 }, () => fail(MARKUP)),
        listener('retrying', { retryDelaySeconds: 3600, globalConcurrency: 2 }, () => fail('Down')),
        listener('delayed', { delaySeconds: 3600 }),
        listener('paused'),
      ],
    });
    await served.publications.pause('paused');
    await served.send({ [MARKUP]: MARKUP }, 2);
    await served.reach('retrying', 2);
    const [[failed], [blocked]] = await Promise.all([served.reach('failed', 1), served.reach('blocked', 1)]);
    return { ...served, failed, blocked };
  }

  const DESKTOP = { width: 1280, height: 720 };
  // Only colours change in the dark, and axe-core is slow.
  const LOOKS = [
    { colorScheme: 'light', size: DESKTOP, rules: {} },
    { colorScheme: 'dark', size: DESKTOP, rules: { runOnly: ['color-contrast', 'link-in-text-block'] } },
    { colorScheme: 'light', size: { width: 320, height: 640 }, rules: {} },
  ] as const;

  it('fits the window and has no finding from axe-core: light, dark and on a phone', async () => {
    const { origin, failed, blocked } = await serveTrouble();
    const page = await newPage();
    const addresses = [
      'listeners?did=pause&subject=paused',
      'errors',
      'events?eventName=test.parcel',
      'events?state=active',
      `event?id=${failed.id}`,
      `event?id=${blocked.id}`,
      'cancel?state=failed',
      'map',
      'events?state=lost',
    ];
    for (const address of addresses) {
      await page.goto(`${origin}/events/${address}`);
      await page.evaluate(axe);
      for (const { colorScheme, size, rules } of LOOKS) {
        await page.emulateMedia({ colorScheme });
        await page.setViewportSize(size);
        const options = JSON.stringify({ preload: false, resultTypes: ['violations'], ...rules });
        const found = await page.evaluate(`axe.run(${options}).then(({ violations }) => ({
          violations: violations.map(({ id, nodes }) => id + ': ' + nodes[0].html),
          overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
          strangers: document.querySelectorAll('main img').length,
        }))`);
        const where = `${address}, ${colorScheme}, ${size.width} px`;
        expect([where, found]).toEqual([where, { violations: [], overflow: 0, strangers: 0 }]);
      }
    }
  });

  it('works with scripts turned off', async () => {
    const { origin } = await serveTrouble();
    const page = await newPage({ javaScriptEnabled: false });
    await page.goto(`${origin}/events/events`);
    await page.getByLabel('Listener').selectOption(MARKUP);
    await page.getByLabel('State').selectOption('blocked');
    await button(page, 'Filter').click();
    await link(page, 'Cancel…').click();
    await button(page, 'Delete 1 event').click();
    expect(await notice(page)).toBe('Cancelled 1 event.');
    expect(await page.getByLabel('Listener').inputValue()).toBe(MARKUP);
  });
});
