import { expect, it, jest } from '@jest/globals';
import { TerminusModule } from '@nestjs/terminus';
import { DurableEventsModule, EventPublications } from 'nestjs-context-events/durable';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, closeLater, compile, fail, gate } from '../support/app.js';
import { listener, Parcel, until } from '../support/durable.js';
import { ProductChanged, SearchIndex } from './debouncing.js';
import { HealthController } from './health.js';

it('debounces a burst, and begins what is left when the app has closed', async () => {
  const { app, publish } = await boot({ providers: [SearchIndex] });
  const rebuild = jest.spyOn(app.get(SearchIndex), 'rebuild');
  await Promise.all([1, 2, 3].map(() => publish(new ProductChanged())));
  await until(() => rebuild.mock.calls.length > 0);
  await publish(new ProductChanged());
  await app.close();
  expect(rebuild).toHaveBeenCalledTimes(2);
});

it('reports failed events and a store that is away, and is not ready once shutdown has begun', async () => {
  const finish = gate();
  const { app, publish } = await compile({
    imports: [DurableEventsModule.forRoot(), TerminusModule],
    controllers: [HealthController],
    providers: [
      listener('a', { retries: 0 }, ({ content }) => (content === 'bad' ? fail('broken') : finish.passed)),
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
  await publish(new Parcel('bad')).then(() => recordEvents(app).settled());
  expect(await get('events')).toMatchObject([503, { events: { status: 'down', failed: 1 } }]);
  jest.spyOn(publications, 'counts').mockRejectedValueOnce(new Error('timeout'));
  expect(await get('events')).toMatchObject([503, { events: { message: 'The store does not answer.' } }]);

  await publish(new Parcel('slow'));
  await until(async () => (await publications.counts()).active === 1);
  const closing = web.close();
  expect(await get('ready')).toMatchObject([503, { app: { status: 'down' } }]);
  finish.open();
  await closing;
});
