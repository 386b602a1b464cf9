import { expect, it } from '@jest/globals';
import { fail } from '../support/app.js';
import { listener, range } from '../support/durable.js';
import { serve } from './serve.js';

async function failingWith(messages: string[]) {
  const served = await serve({ providers: [listener('a', { retries: 0 }, ({ content }) => fail(content))] });
  await served.send(...messages);
  await served.reach('failed', messages.length);
  return served;
}

it.each([
  'Stripe API #',
  'Stripe #',
  'POST /orders -> #',
  'POST https://example.com/orders/7: #',
  'The request was rejected (#)',
  'Request failed with status #',
  '[#] Unexpected answer',
  'upstream status:#',
  '{"statusCode":#}',
  'HTTP_#',
])('gives each status of HTTP a group of its own in "%s"', async (form) => {
  const messages = [401, 404, 499, 503, 522].map((status) => form.replace('#', String(status)));
  const { publications } = await failingWith(messages);
  expect((await publications.errorGroups()).map(({ message }) => message).sort()).toEqual(messages);
});

it.each([
  'No answer for order #',
  'Order # was not found',
  'No label for parcel #',
  'GET /users/# has failed',
  'Timeout after # ms',
  'Cannot reach mail.example.com:#',
])('makes one group of "%s", whose number is no status', async (form) => {
  const { publications } = await failingWith(
    [25, 401, 503, 522].map((number) => form.replace('#', String(number))),
  );
  expect(await publications.errorGroups()).toMatchObject([{ count: 4 }]);
});

it('shows the different messages of a group in the question', async () => {
  const { get } = await failingWith(['Declined: reason 51', 'Declined: reason 14', 'Declined: reason 14']);
  const { text } = await (await get('errors')).click('Cancel…');
  expect(text).toContain('They have 2 messages: 2 × Declined: reason 14 1 × Declined: reason 51');
});

it('says how many messages a group has, where the question cannot show them all', async () => {
  const { get } = await failingWith(range(12).map((number) => `No answer for order ${number}`));
  const { text } = await (await get('errors')).click('Cancel…');
  expect(text).toContain('They have 12 messages. The 10 most common are:');
});
