import { expect } from '@jest/globals';
import { calls, errors, fail, warnings } from './app.js';
import { bootDurable, listener, Parcel, until } from './durable.js';

/** Through a retry, a key and the failed list, so that every kind of statement is run. */
export async function exercise(store: object) {
  const handle = ({ content }) => (content === 'bad' ? fail('broken') : calls.push(content));
  const providers = [
    listener('a', { key: () => 'k', retries: 1, retryDelaySeconds: 0 }, handle),
    listener('b', { everyInstance: true }, () => {}),
  ];
  const { app, publish, publications, drained } = await bootDurable(store, { providers });
  for (const content of ['bad', 'good']) await publish(new Parcel(content));
  await until(async () => (await publications.failed()).length === 1);
  expect(await publications.resubmit({ listenerId: 'a' })).toBe(1);
  await until(() => publications.discard({ listenerId: 'a' }));
  await drained();
  await app.close();
  expect([calls.splice(0), errors.splice(0).filter((error) => !error.includes('broken')), warnings]).toEqual([
    ['good'],
    [],
    [],
  ]);
}
