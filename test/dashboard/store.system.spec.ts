import { describe, expect, it } from '@jest/globals';
import { errors, fail } from '../support/app.js';
import { useServer } from '../support/durable-server.js';
import { listener, until } from '../support/durable.js';
import { serve } from './serve.js';

const server = useServer();

describe('on PostgreSQL', () => {
  it('shows the listeners of other instances, their lag, and one that no instance runs', async () => {
    const worker = await server.start([listener('billing'), listener('mail')], { workers: ['billing'] });
    const { get, send, reach } = await serve({ store: { connectionString: server.url } });
    await send(1);
    await worker.publications.pause('billing');
    await until(async () => (await worker.publications.list({ listenerId: 'mail' })).length === 1);

    const { text } = await get('map');
    expect(text).toContain('test.parcel billing billing durable · not on this instance');
    const row = await until(async () => (await get('listeners')).rows.find((each) => / \d+ s /.test(each)));
    expect(row).toMatch(
      /^mail Not running The option workers leaves it out on every instance\. 1 \d+ s 0 of 1/,
    );
    await worker.publications.cancel({ listenerId: 'billing' });
    const [{ id }] = await reach('waiting', 1);
    expect((await get(`event?id=${id}`)).text).toContain('This instance cannot read the event');
  });

  it('cancels only the events that it counted', async () => {
    const { get, send, reach, publications } = await serve({
      store: { connectionString: server.url },
      providers: [listener('a', { retryDelaySeconds: 3600 }, () => fail('No'))],
    });
    await send(1, 2);
    await reach('retrying', 2);
    const question = await (await get('errors')).click('Cancel…');
    const shownAt = Date.now();
    await until(() => Date.now() > shownAt + 1000);
    await send(3);
    const [, , later] = await reach('retrying', 3);
    expect((await question.click('Delete 2 events')).text).toContain('Cancelled 2 events.');
    expect(await publications.list()).toMatchObject([{ id: later.id }]);
  });

  it('says that the store is down, and works again when it is back', async () => {
    const { get, post } = await serve({
      store: { connectionString: server.url },
      providers: [listener('a')],
    });
    await server.postgres.stop();
    try {
      for (const address of ['listeners', 'errors', 'events', 'map', 'cancel?state=failed']) {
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
