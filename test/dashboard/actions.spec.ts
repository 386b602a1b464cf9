import { describe, expect, it } from '@jest/globals';
import { calls, fail } from '../support/app.js';
import { listener, until } from '../support/durable.js';
import { PLATFORMS, serve } from './serve.js';

describe.each(PLATFORMS)('on %s', (platform) => {
  /** Three events have failed, two of them in the same way. Another attempt would succeed. */
  async function afterFailures() {
    const handle = ({ content }, { attempt }) => (attempt > 1 ? calls.push(content) : fail(content.error));
    const served = await serve({ platform, providers: [listener('a', { retries: 0 }, handle)] });
    await served.send(...['Timeout 1', 'Timeout 2', 'Declined'].map((error) => ({ error, card: 'secret' })));
    return { ...served, failed: await served.reach('failed', 3) };
  }
  const delivered = async (count: number) => {
    await until(() => calls.length === count);
    return calls.map(({ error }: any) => error).sort();
  };

  it('pauses and resumes a listener, and says so', async () => {
    const { get, send, publications } = await serve({ platform, providers: [listener('a')] });
    const paused = await (await get('listeners')).click('Pause');
    expect(paused.text).toContain('Paused a on all instances.');
    await send(1);
    expect((await publications.counts()).listeners).toMatchObject([{ paused: true, pending: 1 }]);
    expect((await paused.click('Resume')).text).toContain('Resumed a.');
    await until(() => calls.length === 1);
  });

  it('runs one event now', async () => {
    const { get, failed } = await afterFailures();
    const page = await (await get(`event?id=${failed[2].id}`)).click('Run now');
    expect(page).toMatchObject({ status: 200, text: expect.stringContaining('Made 1 event due now.') });
    expect(await delivered(1)).toEqual(['Declined']);
  });

  it('runs a group now', async () => {
    const { get } = await afterFailures();
    expect((await (await get('errors')).click('Run now')).text).toContain('Made 2 events due now.');
    expect(await delivered(2)).toEqual(['Timeout 1', 'Timeout 2']);
  });

  it('asks before it runs a filter that may hold delayed events', async () => {
    const { get } = await afterFailures();
    const question = await (await get('events?listenerId=a')).click('Run now…');
    expect(question.text).toContain('Delayed events lose their delay');
    expect((await question.click('Run 3 events now')).text).toContain('Made 3 events due now.');
    expect(await delivered(3)).toHaveLength(3);
  });

  it.each([
    ['one event', (id: string) => `event?id=${id}`, '1 event', 2],
    ['a group', () => 'errors', '2 events', 1],
    ['a filter', () => 'events?state=failed', '3 events', 0],
  ])('cancels %s, after it has shown the count and asked', async (_, addressFor, events, left) => {
    const { get, failed, publications } = await afterFailures();
    const question = await (await get(addressFor(failed[0].id))).click('Cancel…');
    expect(question.text).toContain(`Delete ${events}?`);
    expect(await publications.list()).toHaveLength(3);
    expect((await question.click(`Delete ${events}`)).text).toContain(`Cancelled ${events}.`);
    expect(await publications.list()).toHaveLength(left);
  });

  it('leaves the events that were published after it asked', async () => {
    const { get, post, publications } = await afterFailures();
    const { controls } = await get('cancel?listenerId=a');
    const { url } = controls.find(({ isAction }) => isAction)!;
    const anHourEarlier = Number(url.searchParams.get('askedAt')) - 3_600_000;
    url.searchParams.set('askedAt', String(anHourEarlier));
    expect((await post(url.href)).text).toContain('Cancelled nothing');
    expect(await publications.list()).toHaveLength(3);
  });

  it('says so when somebody else has done it already', async () => {
    const { get, publications } = await afterFailures();
    const [page, question] = [await get('errors'), await get('cancel?state=failed')];
    await publications.cancel({ listenerId: 'a' });
    expect((await page.click('Run now')).text).toContain('Ran nothing');
    expect((await question.click('Delete 3 events')).text).toContain('Cancelled nothing');
  });

  it('logs each action, without payloads', async () => {
    const { post, failed, logs } = await afterFailures();
    logs.length = 0;
    for (const action of ['pause?listenerId=a', `run-now?id=${failed[0].id}`, 'cancel?state=failed'])
      await post(action);
    expect(logs.map((line) => line.replace('EventsDashboardModule: ', ''))).toEqual([
      'Paused a on all instances. Its events are still stored. Asked from 127.0.0.1 for {"listenerId":"a"}.',
      `Made 1 event due now. Asked from 127.0.0.1 for "${failed[0].id}".`,
      'Cancelled 2 events. Asked from 127.0.0.1 for {"state":"failed"}.',
    ]);
  });

  it('refuses a mistaken action, and does nothing', async () => {
    const { post, failed, publications } = await afterFailures();
    const mistakes = [
      ['cancel', 400, 'either by "id" or by a filter'],
      ['run-now?state=', 400, 'either by "id" or by a filter'],
      [`cancel?id=${failed[0].id}&state=failed`, 400, 'either by "id" or by a filter'],
      ['cancel?state=failed&listener=b', 400, '"listener" is not known here'],
      ['cancel?state=active', 400, '"state" must be one of'],
      ['cancel?state=failed&back=//elsewhere.test', 400, '"back" must be one of these pages'],
      ['pause', 400, '"listenerId" is missing'],
      ['pause?listenerId=b', 404, 'There is no listener "b".'],
    ] as const;
    for (const [address, status, text] of mistakes) {
      expect(await post(address)).toMatchObject({ status, text: expect.stringContaining(text) });
    }
    expect(await publications.counts()).toMatchObject({ failed: 3, listeners: [{ paused: false }] });
  });
});
