import { once } from 'node:events';
import { describe, expect, it } from '@jest/globals';
import type { EventsDashboardOptions } from 'nestjs-context-events/dashboard';
import { OnSchedule, Schedules } from 'nestjs-context-events/schedule';
import { calls, gate } from '../support/app.js';
import { listener, Parcel, until } from '../support/durable.js';
import { serve } from './serve.js';

it('shows each queue with its limits, and pauses and resumes all its listeners', async () => {
  const providers = [listener('reset', { queue: 'mail' }), listener('welcome', { queue: 'mail' })];
  const { get, post, send } = await serve({
    providers,
    store: { queues: { mail: { globalConcurrency: 2 } } },
  });
  expect((await (await get('listeners')).click('Pause all')).text).toContain('Paused the queue mail');
  await send(1);
  const paused = await get('listeners');
  expect(paused.rows.at(-1)).toMatch(/^mail Paused reset , welcome .*2 at once 2 Resume all$/);
  expect([calls, (await post('pause?queue=male')).status]).toEqual([[], 404]);
  await paused.click('Resume all');
  await until(() => calls.length === 2);
});

it('shows the largest groups of a listener, as text', async () => {
  const { get, send, publications } = await serve({
    providers: [listener('sync', { group: { key: ({ content }) => content } })],
  });
  await publications.pause('sync');
  await send('small', '<b>large</b>', '<b>large</b>');
  const { rows, markup } = await get('listener?listenerId=sync');
  expect(rows.slice(0, 2)).toEqual(['<b>large</b> 2', 'small 1']);
  expect(markup).toContain('&#60;b&#62;large');
  expect(markup).not.toContain('<b>');
});

it('shows the schedule of each key, and runs one early', async () => {
  class Digests {
    @OnSchedule(false, { id: 'digest' }) send({ key }) {
      calls.push(key);
    }
  }
  const { app, get, reach } = await serve({ providers: [Digests] });
  expect((await get('listener?listenerId=digest')).text).toContain('It has no schedule just now.');
  expect((await get('map')).text).toContain('digest schedules from data');
  await app.get(Schedules).set({ listenerId: 'digest', key: 'late', expression: '0 9 29 2 *' });
  await app
    .get(Schedules)
    .set({ listenerId: 'digest', key: 'early', expression: '0 9 29 2 *', timeZone: 'Asia/Tokyo' });
  await reach('delayed', 2);
  const page = await get('listener?listenerId=digest');
  expect(page.rows.slice(0, 2)).toEqual([
    expect.stringMatching(/^early 0 9 29 2 \* Asia\/Tokyo .*-02-29 00:00:00 UTC Run now Skip/),
    expect.stringMatching(/^late 0 9 29 2 \* UTC .*-02-29 09:00:00 UTC Run now Skip/),
  ]);
  await page.click('Run now');
  await until(() => calls.length > 0);
  expect(calls).toEqual(['early']);
});

describe('a submitted delivery', () => {
  async function whileActive(dashboard?: EventsDashboardOptions) {
    const [reported, mayEnd] = [gate(), gate()];
    const handle = async (_, delivery) => {
      await publications.setProgress(delivery, { step: 'secret step' });
      reported.open();
      await Promise.race([mayEnd.passed, once(delivery.signal, 'abort').then(() => calls.push('aborted'))]);
      return { link: 'secret link' };
    };
    const served = await serve({ providers: [listener('export', true, handle)], dashboard });
    const { publications } = served;
    const id = await publications.submit(new Parcel('secret content'));
    await reported.passed;
    const open = () => served.get(`event?id=${id}`);
    await until(async () => (await open()).text.includes('Progress'));
    const finish = async () => {
      mayEnd.open();
      await publications.waitFor(id);
      return open();
    };
    return { ...served, id, open, finish };
  }

  it('has the values of its progress and its result hidden', async () => {
    const { open, finish } = await whileActive();
    const [active, ended] = [await open(), await finish()];
    expect(active.text).toMatch(/Progress Field Type step string/);
    expect(ended.text).toMatch(/Delivered .* Result Field Type link string/);
    expect(active.markup + ended.markup).not.toContain('secret');
  });

  it('shows what redact returns for each part', async () => {
    const { open, finish } = await whileActive({
      redact: (value, part) => (part === 'progress' ? value : undefined),
    });
    const [active, ended] = [await open(), await finish()];
    expect(active.text).toContain('step string secret step');
    expect(ended.text).toContain('redact shows nothing of this result');
    expect(active.markup + ended.markup).not.toMatch(/secret (link|content)/);
  });

  it('is aborted while it is active, after a question', async () => {
    const { id, open, publications } = await whileActive();
    const question = await (await open()).click('Abort…');
    expect(calls).toEqual([]);
    expect((await question.click('Abort this delivery')).text).toContain('Aborted the delivery.');
    await expect(publications.waitFor(id)).rejects.toThrow('cancelled');
    expect(calls).toEqual(['aborted']);
    expect((await open()).text).toContain('Cancelled');
    expect((await question.click('Abort this delivery')).text).toContain('Aborted nothing');
  });

  it('is not aborted from a page that is read-only', async () => {
    const { id, open, get, post, finish } = await whileActive({ readOnly: true });
    expect((await open()).labels).not.toContain('Abort…');
    expect([(await get(`abort?id=${id}`)).status, (await post(`abort?id=${id}`)).status]).toEqual([403, 403]);
    expect((await finish()).text).toContain('Delivered');
  });
});
