import { expect, it } from '@jest/globals';
import { serve } from '../dashboard/serve.js';
import { calls, fail } from '../support/app.js';
import { listener, until } from '../support/durable.js';
import { SERVER, useStores } from './stores.js';

const { placeOf } = useStores();

it(`the dashboard shows and mends a key that has stopped on ${SERVER}`, async () => {
  const handle = ({ content }) => (content === 'bad' ? fail('Declined') : calls.push(content));
  const { get, send, reach, publications } = await serve({
    store: placeOf(SERVER),
    providers: [listener('billing', { key: () => 'one', retries: 0, keepSeconds: 3600 }, handle)],
  });
  await send('bad', 'good');
  const [[failed], [blocked]] = [await reach('failed', 1), await reach('blocked', 1)];
  const [failedId, blockedId] = [failed.id.slice(-8), blocked.id.slice(-8)];
  for (const [address, text] of [
    ['listeners', '1 delivery will not be tried again.'],
    ['listener?listenerId=billing', 'Runs it'],
    ['errors', 'Declined'],
    ['events?state=blocked&key=one&nameContains=PARCEL', blockedId],
    [`event?id=${blockedId}`, failedId],
    ['map', 'billing'],
  ])
    expect(await get(address)).toMatchObject({ status: 200, text: expect.stringContaining(text) });

  const question = await (await get('events?state=failed')).click('Cancel…');
  expect((await question.click('Delete 1 delivery')).text).toContain('Cancelled 1 delivery.');
  await until(async () => (await publications.history()).length > 0);
  expect([calls, (await get('history')).rows]).toEqual([['good'], [expect.stringContaining(blockedId)]]);
});
