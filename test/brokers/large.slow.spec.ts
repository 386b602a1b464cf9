import { randomBytes } from 'node:crypto';
import { expect, it } from '@jest/globals';
import { inMemoryBroker } from 'nestjs-context-events/brokers';
import { warnings } from '../support/app.js';
import { startChild } from '../support/child.js';
import { until } from '../support/durable.js';
import { servicesOn } from './behaviour.js';
import { newDatabase } from './services.js';

it('sets aside a message of 29 MB in a heap of 512 MB, and goes on', async () => {
  const child = startChild('large-messages.js', [await newDatabase()], ['--max-old-space-size=512']);
  const { code, lines } = await child.exited;
  const tooLarge = expect.stringMatching(/^The message has 2900\d{4} bytes, and maxEventBytes is 1048576/);
  expect({ code, lines }).toEqual({ code: 0, lines: ['heard the small one', tooLarge, tooLarge] });
});

it('leaves a message with the broker that is too large to store even when compressed', async () => {
  const broker = inMemoryBroker();
  const { startBilling } = servicesOn({ transport: () => broker });
  const refusals = () =>
    warnings.filter((text) => text.includes('is too large to store. Raise maxEventBytes'));
  const billing = await startBilling();
  broker.deliver(randomBytes(33 * 2 ** 20));
  await until(() => refusals().length === 1);
  expect(await billing.publications.list()).toEqual([]);
  await billing.app.close();

  await startBilling({ store: { connectionString: billing.url } });
  await until(() => refusals().length === 2);
});
