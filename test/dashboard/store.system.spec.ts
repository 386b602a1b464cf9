import { describe, expect, it } from '@jest/globals';
import { NamedEvent } from 'nestjs-context-events';
import { calls, errors, expectErrors, fail } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, range, until } from '../support/durable.js';
import { serve } from './serve.js';

const server = useServer();

describe('on PostgreSQL', () => {
  it('shows the listeners of other instances, their lag, and one that no instance runs', async () => {
    await server.start([listener('billing'), listener('mail')], { workers: ['billing'] });
    const { get, send, reach } = await serve({ store: { connectionString: server.url } });
    await send(1);
    await until(() => calls.length === 1);

    expect((await get('map')).text).toMatch(/test\.parcel .*billing durable · not on this instance/);
    const row = await until(async () => (await get('listeners')).rows.find((each) => / \d+ s /.test(each)));
    expect(row).toMatch(/^mail Not running The option workers leaves it out on every instance\. 1 \d+ s/);
    expect((await get('listener?listenerId=mail')).rows).toEqual([
      expect.stringMatching(/Left out by workers$/),
    ]);
    const [{ id }] = await reach('waiting', 1);
    expect((await get(`event?id=${id}`)).text).toContain('This instance cannot read the event');
  });

  it('runs and cancels a group of retrying deliveries', async () => {
    const { get, send, reach, publications } = await serve({
      store: { connectionString: server.url },
      providers: [listener('a', { retryDelaySeconds: 3600 }, () => fail('No'))],
    });
    await send(1, 2);
    await reach('retrying', 2);
    await publications.pause('a');
    const page = await (await get('errors')).click('Run now');
    expect(page.text).toContain('Made 2 deliveries due now.');
    const question = await page.click('Cancel…');
    expect((await question.click('Delete 2 deliveries')).text).toContain('Cancelled 2 deliveries.');
    expect(await publications.list()).toEqual([]);
  });

  it('finds the open and the kept deliveries of all listeners by a part of their name, page by page', async () => {
    const { get, multicaster, publish, publications, reach } = await serve({
      store: { connectionString: server.url },
    });
    for (const id of ['a', 'b']) {
      multicaster.on('**', () => {}, { id: `${id}.keeps`, durable: { keepSeconds: 3600 } });
      multicaster.on('**', () => {}, { id: `${id}.waits`, durable: { delaySeconds: 3600 } });
    }
    const names = range(30).map((number) => `order.Placed.${number}`);
    for (const name of [...names, 'order.paid']) await publish(new NamedEvent(name, 1));
    await reach('delayed', 62);
    await until(async () => (await publications.history({ limit: 100 })).length === 62);

    const twice = names.flatMap((name) => [name, name]);
    for (const [address, expected] of Object.entries({ events: twice, history: twice.toReversed() })) {
      const first = await get(`${address}?nameContains=pLACED`);
      const rows = [...first.rows.slice(0, 50), ...(await first.click('Next page')).rows.slice(0, 10)];
      expect(first.text).toMatch(/ 60 (kept )?deliveries, /);
      expect(rows.map((row) => row.split(' ')[0])).toEqual(expected);
    }
  });

  it('finds an open and a kept delivery by their short ids', async () => {
    const { get, send, reach, publications } = await serve({
      store: { connectionString: server.url },
      providers: [listener('keeps', { keepSeconds: 3600 }), listener('waits', { delaySeconds: 3600 })],
    });
    await send(1, 2);
    const [, open] = await reach('delayed', 2);
    const kept = await until(async () => (await publications.history())[1]);
    for (const { id } of [open, kept])
      expect((await get(`event?id=${id.slice(-8)}`)).text).toContain(`Id ${id}`);
  });

  it('says that the store is down, and works again when it is back', async () => {
    const { get, post } = await serve({
      store: { connectionString: server.url },
      providers: [listener('a')],
    });
    expectErrors(/The store of durable events had an error/);
    await server.postgres.stop();
    try {
      for (const address of [
        'listeners',
        'listener?listenerId=a',
        'history',
        'errors',
        'events',
        'map',
        'cancel?state=failed',
      ]) {
        expect(await get(address)).toMatchObject({
          status: 503,
          text: expect.stringContaining('The store is not answering'),
        });
      }
      expect((await post('pause?listenerId=a')).text).toContain('The action may have been done in part.');
      expect(errors).toContainEqual(expect.stringContaining('the store gave no answer for "pause"'));
    } finally {
      await server.postgres.start();
    }
    expect((await get('listeners')).status).toBe(200);
  });
});
