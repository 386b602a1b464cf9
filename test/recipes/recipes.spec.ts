import { expect, it, jest } from '@jest/globals';
import { TerminusModule } from '@nestjs/terminus';
import { DurableEventsModule, EventPublications } from 'nestjs-context-events/durable';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, calls, closeLater, compile, expectErrors, fail, gate, turn } from '../support/app.js';
import { listener, Parcel, until } from '../support/durable.js';
import { ProductChanged, SearchIndex } from './debouncing.js';
import { HealthController } from './health.js';

it('debounces a burst, and finishes what is left before the app has closed', async () => {
  const { app, publish } = await boot({ providers: [SearchIndex] });
  const rebuild = jest.spyOn(app.get(SearchIndex), 'rebuild');
  await Promise.all([1, 2, 3].map(() => publish(new ProductChanged())));
  await until(() => rebuild.mock.calls.length > 0);
  await publish(new ProductChanged());
  const finish = gate();
  rebuild.mockImplementation(() => finish.passed);
  const closing = app.close().then(() => calls.push('closed'));
  await until(() => rebuild.mock.calls.length === 2);
  await turn();
  calls.push('rebuilt');
  finish.open();
  await closing;
  expect(calls).toEqual(['rebuilt', 'closed']);
});

it('reports what holds events back and a store that is away, and is not ready once shutdown has begun', async () => {
  expectErrors(/broken|Health Check has failed/);
  const finish = gate();
  const { app, publish } = await compile({
    imports: [DurableEventsModule.forRoot(), TerminusModule],
    controllers: [HealthController],
    providers: [
      listener('a', { retries: 1, key: () => 'k' }, async ({ content }, { attempt }) => {
        if (content === 'slow') return finish.passed;
        // The in-memory store would retry at once.
        if (content === 'bad' && attempt === 1) await publications.pause('a');
        if (content === 'bad') fail('broken');
      }),
    ],
    override: withInMemoryStore,
  });
  const web = closeLater(app.createNestApplication());
  await web.listen(0, '127.0.0.1');
  const url = await web.getUrl();
  const publications = app.get(EventPublications);
  const get = async (path: string) => {
    const response = await fetch(`${url}/health/${path}`);
    return [response.status, ((await response.json()) as any).details];
  };
  expect(await get('ready')).toMatchObject([200, { app: { status: 'up' } }]);
  expect(await get('events')).toMatchObject([200, { events: { status: 'up', failed: 0 } }]);
  for (const content of ['bad', 'behind', 'behind']) await publish(new Parcel(content));
  await recordEvents(app).settled();
  expect(await get('events')).toMatchObject([200, { events: { retrying: 1, blocked: 2, paused: ['a'] } }]);
  await publications.resume('a');
  await until(async () => (await publications.counts()).failed === 1);
  expect(await get('events')).toMatchObject([503, { events: { status: 'down', failed: 1, paused: [] } }]);
  await publications.cancel({ listenerId: 'a' });
  jest.spyOn(publications, 'counts').mockRejectedValueOnce(new Error('timeout'));
  expect(await get('events')).toMatchObject([503, { events: { message: 'The store does not answer.' } }]);

  await publish(new Parcel('slow'));
  await until(async () => (await publications.counts()).active === 1);
  const closing = web.close();
  expect(await get('ready')).toMatchObject([503, { app: { status: 'down' } }]);
  finish.open();
  await closing;
});
