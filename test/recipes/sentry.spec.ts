import { afterAll, beforeEach, expect, it } from '@jest/globals';
import * as Sentry from '@sentry/node';
import { DurableEventsModule } from 'nestjs-context-events/durable';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { boot, errors, fail, Ping } from '../support/app.js';
import { listener, Parcel } from '../support/durable.js';
import { errorHandler, sentryPropagator } from './sentry.js';

const reports: Sentry.Event[] = [];

// The transport keeps all in this process. Sentry makes none without a DSN.
Sentry.initWithoutDefaultIntegrations({
  dsn: 'http://key@127.0.0.1/1',
  spotlight: false,
  enableRuntimeChannelInjection: false,
  transport: () => ({
    async send([, items]) {
      for (const [{ type }, payload] of items) if (type === 'event') reports.push(payload as Sentry.Event);
      return {};
    },
    flush: async () => true,
  }),
});
beforeEach(() => void reports.splice(0));
afterAll(() => Sentry.close());

async function start(handle: (event: Parcel) => unknown) {
  const parts = await boot({
    options: { errorHandler },
    imports: [DurableEventsModule.forRoot({ propagators: [sentryPropagator] })],
    providers: [listener('a', { retries: 0 }, handle)],
    override: withInMemoryStore,
  });
  async function publishWith(tags: Record<string, string>, content: string) {
    await Sentry.withIsolationScope(() => {
      Sentry.setTags(tags);
      return parts.publish(new Parcel(content));
    });
    await recordEvents(parts.app).settled({ allowFailures: true });
    await Sentry.flush();
  }
  return { ...parts, publishWith };
}

it("gives what a durable listener reports to Sentry its publisher's tags, and no other's", async () => {
  const { publishWith } = await start(({ content }) => Sentry.captureMessage(content));
  await publishWith({ tenant: 'acme' }, 'tagged');
  await publishWith({}, 'plain');
  expect(reports.map(({ message, tags }) => [message, { ...tags }])).toEqual([
    ['tagged', { tenant: 'acme' }],
    ['plain', {}],
  ]);
});

it("reports a failed durable event to Sentry with its publisher's tags", async () => {
  const { publishWith } = await start(() => fail('broken'));
  await publishWith({ tenant: 'acme' }, 'bad');
  expect(errors).toEqual([expect.stringContaining('broken')]);
  expect(reports).toMatchObject([{ tags: { listenerId: 'a', tenant: 'acme' } }]);
});

it('reports the errors of listeners to Sentry, and they are still logged or reject their publish', async () => {
  const { multicaster, publish, publishWith } = await start(() => fail('durable'));
  multicaster.on(Ping, () => fail('in line'), { id: 'b' });
  await expect(publish(new Ping())).rejects.toThrow('in line');
  await publishWith({}, 'bad');
  expect(errors).toEqual([expect.stringContaining('durable')]);
  expect(reports).toMatchObject([
    { exception: { values: [{ value: 'in line' }] }, tags: { listenerId: 'b' } },
    { exception: { values: [{ value: 'durable' }] }, tags: { listenerId: 'a' } },
  ]);
});
