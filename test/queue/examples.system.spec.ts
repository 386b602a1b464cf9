import { readdirSync, readFileSync } from 'node:fs';
import type { Job } from 'bullmq';
import { expect, it } from '@jest/globals';
import { calls, fail } from '../support/app.js';
import { listener, Parcel } from '../support/durable.js';
import { forward } from './examples/forward.js';
import { Housekeeping } from './examples/housekeeping.js';
import { Mailer, MailRequested, Mails } from './examples/mails.js';
import { useStores } from '../behaviour/stores.js';

const { server, start } = useStores();
const mailer = {
  provide: Mailer,
  useValue: {
    send: async (to: string) => calls.push(`send ${to}`) && to === 'nobody' && fail('no mailbox'),
    markUndeliverable: async (to: string) => calls.push(`give up ${to}`),
  },
};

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
