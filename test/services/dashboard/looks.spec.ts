import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { OnSchedule, Schedules } from 'nestjs-context-events/schedule';
import { serve } from '../../dashboard/serve.js';
import { fail } from '../../support/app.js';
import { useDatabase } from '../../support/durable-server.js';
import { listener, Parcel, quickly, until } from '../../support/durable.js';
import { button, link, notice, useBrowser } from './browser.js';

const database = useDatabase();
const open = useBrowser();

describe('every page', () => {
  const MARKUP = `<img src=x onerror=alert(1)>"'${'long'.repeat(40)}`;
  const axe = readFileSync('node_modules/axe-core/axe.min.js', 'utf8');

  async function serveTrouble() {
    const served = await serve({
      store: { connectionString: database.url, ...quickly },
      dashboard: { redact: (event) => event },
      providers: [
        listener(MARKUP, { key: () => 'one', retries: 0 }, () => fail(MARKUP)),
        listener('retrying', { retryDelaySeconds: 3600, globalConcurrency: 2 }, () => fail('Down')),
        listener('delayed', { delaySeconds: 3600 }),
        listener('paused'),
        listener('kept', { keepSeconds: 3600 }),
      ],
    });
    await served.publications.pause('paused');
    await served.send({ [MARKUP]: MARKUP }, 2);
    await served.reach('retrying', 2);
    const [[failed], [blocked]] = await Promise.all([served.reach('failed', 1), served.reach('blocked', 1)]);
    await until(async () => (await served.get('listeners')).graphs.length === 3);
    return { ...served, failed, blocked };
  }

  const DESKTOP = { width: 1000, height: 720 };
  // Only colours change in the dark, and axe-core is slow.
  const LOOKS = [
    { colorScheme: 'light', size: DESKTOP, rules: {} },
    { colorScheme: 'dark', size: DESKTOP, rules: { runOnly: ['color-contrast', 'link-in-text-block'] } },
    { colorScheme: 'light', size: { width: 320, height: 640 }, rules: {} },
  ] as const;

  async function checkLooks(origin: string, addresses: string[]) {
    const page = await open('about:blank');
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
  }

  it('fits the window and has no finding from axe-core: light, dark, at 1,000 pixels and on a phone', async () => {
    const { origin, failed, blocked } = await serveTrouble();
    const addresses = [
      'listeners?mistyped=1',
      `listener?listenerId=${encodeURIComponent(MARKUP)}`,
      'listener?listenerId=kept',
      'history',
      'errors',
      'events?eventName=test.parcel',
      'events?state=active',
      `event?id=${failed.id}`,
      `event?id=${blocked.id}`,
      'cancel?state=failed',
      'map',
      'events?state=lost',
    ];
    await checkLooks(origin, addresses);
  });

  it('fits, and has no finding, with queues, groups, schedules and progress', async () => {
    class Digests {
      @OnSchedule('0 12 29 2 *', { id: 'digest' }) send() {}
    }
    const queue = MARKUP.replaceAll(' ', '').slice(0, 100);
    const work = async (_, delivery) => {
      await publications.setProgress(delivery, { step: MARKUP });
      await once(delivery.signal, 'abort');
    };
    const { app, origin, publications, get } = await serve({
      store: { queues: { [queue]: { globalConcurrency: 2 } }, ...quickly },
      dashboard: { redact: (value) => value },
      providers: [
        Digests,
        listener('export', { queue, group: { key: () => MARKUP } }, work),
        listener('paused', { queue }),
      ],
    });
    await publications.pause('paused');
    await app.get(Schedules).set({ listenerId: 'digest', key: MARKUP, expression: '0 3 29 2 *' });
    const id = await publications.submit(new Parcel(1), { listenerId: 'export' });
    await until(async () => (await get(`event?id=${id}`)).text.includes('Progress'));
    await until(async () => (await get('listener?listenerId=digest')).text.includes('No key'));
    const listeners = ['digest', 'export'].map((listenerId) => `listener?listenerId=${listenerId}`);
    await checkLooks(origin, ['listeners', ...listeners, `event?id=${id}`, `abort?id=${id}`]);
    await publications.abort(id);
  });

  it('fits 1,000 pixels with a large count in every column', async () => {
    const { origin } = await serveTrouble();
    const page = await open(`${origin}/events`, { viewport: DESKTOP });
    const overflow = await page.evaluate(`
      for (const cell of document.querySelectorAll('td.number:not([data-title=Lag])'))
        cell.innerHTML = '<a class="count">999,999</a>';
      document.querySelector('table').offsetWidth - document.querySelector('#content').offsetWidth`);
    expect(overflow).toBe(0);
  });

  it('wraps its menu and fits a phone whose text is twice as large', async () => {
    const { origin, failed } = await serveTrouble();
    const page = await open('about:blank', { viewport: { width: 320, height: 640 } });
    const devtools = await page.context().newCDPSession(page);
    await devtools.send('Page.setFontSizes', { fontSizes: { standard: 32 } });
    for (const address of [
      'listeners',
      'listener?listenerId=kept',
      'errors',
      'events?state=failed',
      'history',
      'map',
      `event?id=${failed.id}`,
      'cancel?state=failed',
    ]) {
      await page.goto(`${origin}/events/${address}`);
      const found = await page.evaluate(`
        const words = [...document.querySelectorAll('.top nav a')].map((link) => {
          const range = new Range();
          range.selectNodeContents(link);
          return range.getBoundingClientRect();
        });
        ({
          fontSize: getComputedStyle(document.documentElement).fontSize,
          runTogether: words.filter((word, at) => word.top === words[at - 1]?.top && word.left - words[at - 1].right < 12).length,
          overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
        })`);
      expect([address, found]).toEqual([address, { fontSize: '32px', runTogether: 0, overflow: 0 }]);
    }
  });

  it('works with scripts turned off', async () => {
    const { origin } = await serveTrouble();
    const page = await open(`${origin}/events/events`, { javaScriptEnabled: false });
    await page.getByLabel('Listener').selectOption(MARKUP);
    await page.getByLabel('State').selectOption('blocked');
    await button(page, 'Filter').click();
    await link(page, 'Cancel…').click();
    await button(page, 'Delete 1 delivery').click();
    expect(await notice(page)).toBe('Cancelled 1 delivery.');
    expect(await page.getByLabel('Listener').inputValue()).toBe(MARKUP);
  });
});
