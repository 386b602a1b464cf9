import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it } from '@jest/globals';
import { OnApplicationEvent } from 'nestjs-context-events';
import { calls, expectErrors, warnings } from '../support/app.js';
import { startChild } from '../support/child.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel } from '../support/durable.js';

const server = useDatabase();

describe("a worker that lacks the publisher's propagator", () => {
  const storage = new AsyncLocalStorage<string>();
  const tenant = {
    name: 'tenant',
    capture: () => storage.getStore(),
    restore: (value, run) => storage.run(value, run),
  };
  const providers = [
    listener('a', { retries: 0 }, ({ content }) => calls.push([content, storage.getStore()])),
  ];

  async function publishTwo() {
    const web = await server.start(providers, { propagators: [tenant], workers: false });
    await storage.run('acme', () => web.publish(new Parcel('of a tenant')));
    await web.publish(new Parcel('of none'));
  }

  it('does not call the listener without the context, and keeps the delivery for one that has it', async () => {
    expectErrors(/no propagator of that name/);
    await publishTwo();
    const lacking = await server.start(providers);
    await lacking.drained();
    expect(calls).toEqual([['of none', undefined]]);
    expect(await server.stored()).toMatchObject([
      { state: 'failed', error: expect.stringMatching(/the context "tenant".* Add it to "propagators"/) },
    ]);
    await lacking.app.close();

    const mended = await server.start(providers, { propagators: [tenant] });
    await mended.publications.runNow({ listenerId: 'a' });
    await mended.drained();
    expect([calls.slice(1), warnings]).toEqual([[['of a tenant', 'acme']], []]);
  });

  it('calls it if the app says that it needs none', async () => {
    await publishTwo();
    const propagators = [{ name: 'tenant', capture() {}, restore: (_, run) => run() }];
    await (await server.start(providers, { propagators })).drained();
    expect(calls.sort()).toEqual([
      ['of a tenant', undefined],
      ['of none', undefined],
    ]);
  });
});

it('a publisher with no room to keep unawaited events names the new listener that has missed them, and no other', async () => {
  const hearing = (id: string) => {
    class Pages {
      @OnApplicationEvent('page.saved', { id, durable: true }) hear() {}
    }
    return Pages;
  };
  await server.start([hearing('old')], { workers: false });
  const { child, printed, exited } = startChild(
    'crowded-publisher.js',
    [server.url],
    ['--max-old-space-size=256'],
  );
  await printed('up');
  await server.start([hearing('new')], { workers: false });
  child.stdin.end('go\n');
  expect((await exited).lines).toEqual([
    'up',
    expect.stringMatching(/^new: Up to 3 events were not stored for new, /),
  ]);
  expect((await server.stored()).map(({ listenerId }) => listenerId).sort()).toEqual([
    'new',
    'old',
    'old',
    'old',
    'old',
  ]);
});
