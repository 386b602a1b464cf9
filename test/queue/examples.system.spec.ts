import { readdirSync, readFileSync } from 'node:fs';
import type { Job } from 'bullmq';
import { expect, it, jest } from '@jest/globals';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import pg from 'pg';
import { useStores } from '../behaviour/stores.js';
import { calls, fail } from '../support/app.js';
import { listener, Parcel, range } from '../support/durable.js';
import { forward } from './examples/forward.js';
import { Housekeeping } from './examples/housekeeping.js';
import { Mailer, MailRequested, Mails } from './examples/mails.js';
import { Bank, SyncRequested, Syncs } from './examples/syncs.js';

const { server, start } = useStores();
const mailer = {
  provide: Mailer,
  useValue: {
    send: async (to: string) => calls.push(`send ${to}`) && to === 'nobody' && fail('no mailbox'),
    markUndeliverable: async (to: string) => calls.push(`give up ${to}`),
  },
};
const bank = { provide: Bank, useValue: { sync: async (id: string) => calls.push(id) && fail('closed') } };

it('shows the examples that are tested', () => {
  const page = readFileSync('docs/from-bullmq.md', 'utf8');
  const shown = [...page.matchAll(/^```ts\n(.*?)^```$/gms)].map(([, code]) => code);
  const folder = 'test/queue/examples';
  expect(shown.sort()).toEqual(
    readdirSync(folder)
      .map((name) => readFileSync(`${folder}/${name}`, 'utf8'))
      .sort(),
  );
});

it('tries a mail three times, and then gives up', async () => {
  const { publish, settled } = await start('in memory', [Mails, mailer]);
  await publish(new MailRequested('nobody')).then(settled);
  expect(calls).toEqual(['send nobody', 'send nobody', 'send nobody', 'give up nobody']);
});

it('gives each job its own delay and retries, and drops a repeat', async () => {
  const override = (builder) => withInMemoryStore(builder, { clock: 'manual' });
  const { app, publish } = await start('in memory', [Syncs, bank], {}, { override });
  const { advance } = recordEvents(app);
  await app.get(Syncs).syncAll(['nightly', 'nightly']);
  await publish(new SyncRequested('now', false));
  await advance(599, { allowFailures: true });
  expect(calls).toEqual(['now']);
  await advance(3600, { allowFailures: true });
  expect(calls).toEqual(['now', ...range(6).map(() => 'nightly')]);
});

it('stores many jobs at once in a few statements', async () => {
  const { app, publications } = await start('PostgreSQL', [Syncs, bank], { workers: false });
  const query = jest.spyOn(pg.Client.prototype, 'query');
  await app.get(Syncs).syncAll(range(1000).map(String));
  const statements = query.mock.calls.filter((call) => JSON.stringify(call).includes('sync.requested'));
  query.mockRestore();
  expect(statements.length).toBeGreaterThan(0);
  expect(statements.length).toBeLessThan(10);
  expect(await publications.counts()).toMatchObject({ pending: 1000 });
});

it('forwards a job once, and a later job with the same id too', async () => {
  const { publisher, settled } = await start('PostgreSQL', [Mails, mailer]);
  for (const timestamp of [1, 1, 2]) {
    const job = { queueName: 'mail', id: 'welcome', timestamp } as Job;
    await forward(publisher, job, new MailRequested(`ann ${timestamp}`)).then(settled);
  }
  expect(calls).toEqual(['send ann 1', 'send ann 2']);
});

it('expires old failed deliveries from a schedule', async () => {
  const broken = listener('a', { retries: 0 }, () => fail('down'));
  const { publish, publications, settled } = await start('PostgreSQL', [Housekeeping, broken]);
  await publish(new Parcel('old')).then(settled);
  await server.sql(`UPDATE nestjs_events.durable_delivery SET published_at = now() - interval '31 days'`);
  await publish(new Parcel('new')).then(settled);
  await publications.runNow({ listenerId: 'events.expire' }).then(settled);
  expect(await publications.failed()).toMatchObject([{ event: { content: 'new' } }]);
});
