import { afterEach, describe, expect, it } from '@jest/globals';
import type { ExecutionContext } from '@nestjs/common';
import { NamedEvent } from 'nestjs-context-events';
import type { Locator, Page } from 'playwright-core';
import { serve, type Serving } from '../../dashboard/serve.js';
import { calls, errors, expectErrors, fail, gate } from '../../support/app.js';
import { useServer } from '../../support/durable-server.js';
import { listener, range, until } from '../../support/durable.js';
import { tablesOf } from '../../support/tables.js';
import { button, link, notice, refreshedTo, textOf, useBrowser, whilePublishing } from './browser.js';

const server = useServer();
const tables = tablesOf(server);
const open = useBrowser();

const failing = (id: string) => listener(id, { retries: 0 }, () => fail('The carrier is down'));

const endsOfTraffic: (() => Promise<void>)[] = [];
async function endTraffic() {
  for (const end of endsOfTraffic.splice(0)) await end();
}

/** All through the test, events arrive for one more listener, "traffic". */
async function start(providers: Serving['providers'], dashboard?: Serving['dashboard']) {
  const served = await serve({ providers, dashboard, store: { connectionString: server.url } });
  served.multicaster.on('visit', () => {}, { id: 'traffic', durable: true });
  await server.subscribed('traffic');
  const ended = gate();
  const traffic = whilePublishing(
    () => served.publish(new NamedEvent('visit', 1)),
    () => ended.passed,
  );
  endsOfTraffic.push(() => {
    ended.open();
    return traffic;
  });
  return {
    ...served,
    open: (address: string) => open(`${served.origin}/events/${address}`),
    actions: () => served.logs.filter((line) => line.includes('Asked from')),
  };
}

describe('an action', () => {
  afterEach(endTraffic);

  it('cancels the 7 that were agreed, although 1,000 more have failed since the question', async () => {
    const { open, send, reach, publications } = await start([failing('carrier')]);
    await send(...range(7));
    const agreed = await reach('failed', 7);
    const page = await open('errors');
    await link(page, 'Cancel…').click();
    await button(page, 'Delete 7 deliveries').waitFor();
    await Promise.all(range(1000).map((number) => send(number)));
    await until(async () => (await publications.counts()).failed === 1007);

    await button(page, 'Delete 7 deliveries').click();
    expect(await notice(page)).toBe('Cancelled 7 deliveries.');
    expect(await textOf(page.getByRole('article'))).toContain('1,000 deliveries');
    for (const { id } of agreed) expect(await publications.get(id)).toBeUndefined();
  });

  it.each([
    ['Cancel…', 'Delete 3 deliveries', 'Cancelled 3 deliveries.'],
    ['Run now…', 'Run 3 deliveries now', 'Made 3 deliveries due now.'],
  ])(
    'after "%s" takes the 3 that were older than 5 min, although 3 more have passed that age',
    async (ask, agree, done) => {
      const { open, send, reach, publications } = await start([listener('reminder', { delaySeconds: 3600 })]);
      await publications.pause('reminder');
      await send(1, 2, 3);
      await tables.ageDeliveries('6 min', 'reminder');
      await send(4, 5, 6);
      const younger = (await reach('delayed', 6)).slice(3);
      const page = await open('events?listenerId=reminder&olderThanSeconds=300');
      await link(page, ask).click();
      await button(page, agree).waitFor();
      await tables.ageDeliveries('6 min', 'reminder');

      await button(page, agree).click();
      expect(await notice(page)).toBe(done);
      expect(await publications.list({ state: 'delayed' })).toMatchObject(younger.map(({ id }) => ({ id })));
    },
  );

  it('that is slow and is stopped leaves a page that says so, refreshes, and takes another', async () => {
    const [arrived, answered] = [gate(), gate<boolean>()];
    const holdPauseOfA = {
      canActivate(context: ExecutionContext) {
        if (!context.switchToHttp().getRequest().url.includes('pause?listenerId=a')) return true;
        arrived.open();
        return answered.passed;
      },
    };
    const { open, publications } = await start(
      ['a', 'b', 'c'].map((id) => listener(id)),
      { guards: [holdPauseOfA] },
    );
    const page = await open('listeners');
    const devtools = await page.context().newCDPSession(page);
    await button(page, 'Pause a').click({ noWaitAfter: true });
    await arrived.passed;
    await devtools.send('Page.stopLoading');

    await publications.pause('b');
    await refreshedTo(page, '1 of 4 listeners needs a look.');
    await refreshedTo(page, 'Your last action has had no answer so far.');
    await button(page, 'Pause c').click();
    expect(await notice(page).finally(() => answered.open(true))).toContain('Paused c');
  });

  it('shows errors until "Run now" has mended them, with no reload', async () => {
    const held = gate();
    const handle = (_, { attempt }) => (attempt > 1 ? held.passed : fail('Down'));
    const { open, send, reach } = await start([listener('carrier', { retries: 0, concurrency: 1 }, handle)]);
    await send(...range(5));
    await reach('failed', 5);
    const page = await open('errors');
    await button(page, 'Run now').click();
    expect(await notice(page).finally(held.open)).toBe('Made 5 deliveries due now.');
    await refreshedTo(page, 'No errors');
  });

  it('says after "Run now" that the listener is paused, and follows the work after Resume', async () => {
    const handle = (_, { attempt }) => (attempt > 1 ? calls.push('delivered') : fail('Down'));
    const { open, send, reach, publications } = await start([listener('carrier', { retries: 0 }, handle)]);
    await send(1, 2);
    await reach('failed', 2);
    await publications.pause('carrier');
    const page = await open('errors');
    await button(page, 'Run now').click();
    expect(await notice(page)).toBe('Made 2 deliveries due now.');
    await page.getByText('carrier is paused.').waitFor();
    await button(page, 'Resume carrier').click();
    await until(() => calls.length === 2);
    await page.getByText('Resumed carrier.').waitFor();
    await refreshedTo(page, 'No errors');
  });

  it('takes the filter that the form shows, also after Back', async () => {
    const { open, send, reach, publications } = await start([failing('billing'), failing('mail')]);
    await send(1, 2);
    await reach('failed', 4);
    const page = await open('events');
    const chosen = page.getByLabel('Listener', { exact: true });
    for (const listenerId of ['billing', 'mail']) {
      await chosen.selectOption(listenerId);
      expect(await link(page, 'Cancel…').isVisible()).toBe(false);
      await button(page, 'Filter').click();
      await page.waitForURL(new RegExp(listenerId));
    }
    await page.goBack();
    expect(await chosen.inputValue()).toBe('billing');
    await link(page, 'Cancel…').click();
    await button(page, 'Delete 2 deliveries').click();
    expect(await notice(page)).toBe('Cancelled 2 deliveries.');
    expect(await publications.list({ state: 'failed' })).toMatchObject([
      { listenerId: 'mail' },
      { listenerId: 'mail' },
    ]);
  });

  it('shows its notice once: not after a reload, and not to whoever gets the address', async () => {
    const served = await start([listener('mail')]);
    const page = await served.open('listeners');
    await button(page, 'Pause mail').click();
    expect(await notice(page)).toContain('Paused mail');
    await page.reload();
    for (const each of [page, await open(page.url())]) {
      expect(await button(each, 'Resume mail').count()).toBe(1);
      expect(await each.locator('#notice').count()).toBe(0);
    }
  });
});

describe('a double click', () => {
  afterEach(endTraffic);

  async function clickHere({ mouse }: Page, clickCount: number) {
    await mouse.down({ clickCount });
    await mouse.up({ clickCount });
  }

  /** Its second half lands on the next page, on whatever button has come under the pointer. */
  async function slowly(target: Locator, next: Locator) {
    await Promise.all([target.page().waitForEvent('load'), target.click()]);
    await next.hover();
    await clickHere(target.page(), 2);
  }

  it('on Pause pauses that listener, and resumes no other', async () => {
    const { open, publications, actions } = await start(['a', 'b', 'c'].map((id) => listener(id)));
    await publications.pause('a');
    const page = await open('listeners');
    await slowly(button(page, 'Pause b'), button(page, 'Resume a'));
    await button(page, 'Pause c').dblclick({ delay: 5 });
    await page.getByText('Paused c on all').waitFor();
    expect(actions()).toEqual([expect.stringContaining('Paused b'), expect.stringContaining('Paused c')]);
  });

  it('on Delete cancels once, and says how many', async () => {
    const [arrived, answered] = [gate(), gate<boolean>()];
    const holdActions = {
      canActivate(context: ExecutionContext) {
        if (context.switchToHttp().getRequest().method === 'GET') return true;
        arrived.open();
        return answered.passed;
      },
    };
    const { open, send, reach, actions } = await start([failing('a')], { guards: [holdActions] });
    await send(1, 2);
    await reach('failed', 2);
    const page = await open('cancel?state=failed');
    await button(page, 'Delete 2 deliveries').hover();
    await clickHere(page, 1);
    await arrived.passed;
    await clickHere(page, 2);
    answered.open(true);
    expect(await notice(page)).toBe('Cancelled 2 deliveries.');
    expect(actions()).toHaveLength(1);
  });
});

describe('a page that is left open', () => {
  afterEach(endTraffic);

  it('refreshes by itself, and keeps the focus and the rows in view', async () => {
    const { origin, send, publications } = await serve({
      providers: range(60).map((number) => listener(`listener.${number + 10}`)),
    });
    const page = await open(`${origin}/events`);
    const pause = button(page, 'Pause listener.40');
    await pause.focus();
    const before = await pause.boundingBox();
    await send(1);
    await publications.pause('listener.69');
    await refreshedTo(page, '1 of 60 listeners needs a look.');
    expect(await page.evaluate('document.activeElement.ariaLabel')).toBe('Pause listener.40');
    expect(Math.abs((await pause.boundingBox())!.y - before!.y)).toBeLessThan(2);
  });

  it.each(['listener?listenerId=a', 'errors'])(
    'holds the card under the pointer still on %s, while others grow, come and go',
    async (address) => {
      const handle = ({ content }, { attempt }) => (attempt > 1 ? calls.push(content) : fail(content));
      const { open, send, reach, publications } = await start([listener('a', { retries: 0 }, handle)]);
      await send('Declined', 'Declined', 'Declined', 'Refused', 'Refused', 'Timeout');
      await reach('failed', 6);
      const page = await open(address);
      const run = page.getByRole('article').filter({ hasText: 'Refused' }).getByRole('button');
      await run.hover();
      const { x, y, width, height } = (await run.boundingBox())!;

      await publications.cancel({ error: (await publications.errorGroups())[0].fingerprint });
      await send(...range(5).flatMap(() => ['Timeout', 'Unknown']));
      await reach('failed', 13);
      await publications.pause('a');
      await refreshedTo(page, 'a is paused.');
      await refreshedTo(page, '6 deliveries');
      await page.mouse.click(x + width / 2, y + height / 2);
      expect(await notice(page)).toBe('Made 2 deliveries due now.');
      await publications.resume('a');
      await until(() => calls.length === 2);
      expect(calls).toEqual(['Refused', 'Refused']);
    },
  );

  it('puts no other card under the pointer when the one that was there has gone', async () => {
    const { open, send, reach, publications } = await start([
      listener('a', { retries: 0 }, ({ content }) => fail(content)),
    ]);
    await send('Declined', 'Declined', 'Refused');
    await reach('failed', 3);
    const page = await open('errors');
    await button(page, 'Run now').first().hover();
    await publications.cancel({ error: (await publications.errorGroups())[0].fingerprint });
    await send('Refused');
    await until(async () => {
      await page.clock.runFor(1000);
      return (await button(page, 'Run now').count()) === 1;
    });
    expect(await page.locator('article:hover').innerText()).toContain('Declined');
  });

  it('keeps what is being typed, and what is unfolded', async () => {
    const { open, send, reach, publications } = await start([failing('a')]);
    await send(1);
    const [{ id }] = await reach('failed', 1);
    const list = await open('events?listenerId=a');
    await list.getByLabel('Key').fill('order 7');
    await send(2);
    await refreshedTo(list, '2 deliveries, oldest first');
    expect(await list.getByLabel('Key').inputValue()).toBe('order 7');

    const page = await open(`event?id=${id}`);
    await page.getByText('Stack').click();
    await publications.pause('a');
    await refreshedTo(page, 'a is paused.');
    expect(await page.locator('details pre').isVisible()).toBe(true);
  });

  it('keeps selected text, and says that it waits', async () => {
    const { open, publications } = await start([listener('carrier')]);
    const page = await open('listeners');
    await page.getByText('All is well').selectText();
    await publications.pause('carrier');
    await refreshedTo(page, 'Out of date: it waits while text is selected');
    expect(await page.evaluate('String(getSelection())')).toContain('All is well');
    await page.evaluate('getSelection().removeAllRanges()');
    await refreshedTo(page, '1 of 2 listeners needs a look.');
    expect(await page.locator('#stale').innerText()).toBe('');
  });

  it('stops when it is told to', async () => {
    const { open, publications } = await start([listener('a')]);
    const page = await open('listeners');
    await page.getByLabel('Refresh').uncheck();
    await page.getByText('Out of date: Refresh is off').waitFor();
    await page.evaluate(
      'fetches = 0; original = fetch; fetch = (...all) => (fetches++, original(...all)); 0',
    );
    await publications.pause('a');
    await page.clock.runFor(20_000);
    expect(await page.evaluate('fetches')).toBe(0);
    await page.getByLabel('Refresh').check();
    await refreshedTo(page, '1 of 2 listeners needs a look.');
  });

  it('says in sight that the app has stopped, however far it is scrolled', async () => {
    const { origin, app } = await serve({ providers: range(60).map((number) => listener(`l${number}`)) });
    const page = await open(`${origin}/events`);
    await page.evaluate('scrollTo(0, 1000)');
    await app.close();
    await refreshedTo(page, /Out of date: the app is not answering\. This is the state of .* UTC\./);
    const { y, height } = (await page.locator('#stale').boundingBox())!;
    expect(y).toBeGreaterThan(0);
    expect(y + height).toBeLessThanOrEqual(page.viewportSize()!.height);
    expect(await page.evaluate('scrollY')).toBe(1000);
  });

  it('says that the store is down, and goes on when it is back', async () => {
    const { open } = await start([listener('a')]);
    const page = await open('listeners');
    await endTraffic();
    expectErrors(/The store of durable events had an error|the store gave no answer for "listeners"/);
    await server.postgres.stop();
    await refreshedTo(page, 'Out of date: the store is not answering').finally(() => server.postgres.start());
    expect(await page.locator('tbody tr').count()).toBe(2);
    expect(errors).toContainEqual(expect.stringContaining('the store gave no answer for "listeners"'));
    await page.locator('#stale:empty').waitFor({ state: 'attached' });
  });

  it('that was opened while the store was down recovers, with its search', async () => {
    const { open, send, reach } = await start([
      listener('a', { retries: 0, key: ({ content }) => content }, () => fail('No')),
    ]);
    await send('order 7', 'order 8');
    const [{ id }] = await reach('failed', 2);
    await endTraffic();
    expectErrors(/The store of durable events had an error|the store gave no answer for "events"/);
    await server.postgres.stop();
    const page = await open('events?key=order+7').finally(() => server.postgres.start());
    expect(await link(page, 'try again').getAttribute('href')).toBe('events?key=order+7');
    await link(page, id.slice(-8)).waitFor();
    expect([await page.getByLabel('Key').inputValue(), await page.locator('tbody tr').count()]).toEqual([
      'order 7',
      1,
    ]);
  });
});
