import { describe, expect, it } from '@jest/globals';
import { calls, fail } from '../support/app.js';
import { listener, until } from '../support/durable.js';
import { PLATFORMS, serve } from './serve.js';

describe.each(PLATFORMS)('on %s', (platform) => {
  /** Three deliveries have failed, two of them in the same way. Another attempt would succeed. */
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

  it('runs one delivery now', async () => {
    const { get, failed } = await afterFailures();
    const page = await (await get(`event?id=${failed[2].id}`)).click('Run now');
    expect(page).toMatchObject({ status: 200, text: expect.stringContaining('Made 1 delivery due now.') });
    expect(await delivered(1)).toEqual(['Declined']);
  });

  it('runs a group now', async () => {
    const { get } = await afterFailures();
    expect((await (await get('errors')).click('Run now')).text).toContain('Made 2 deliveries due now.');
    expect(await delivered(2)).toEqual(['Timeout 1', 'Timeout 2']);
  });

  it('asks before it runs a filter that may hold delayed deliveries', async () => {
    const { get } = await afterFailures();
    const question = await (await get('events?listenerId=a')).click('Run now…');
    expect(question.text).toContain('Delayed deliveries lose their delay');
    expect((await question.click('Run 3 deliveries now')).text).toContain('Made 3 deliveries due now.');
    expect(await delivered(3)).toHaveLength(3);
  });

  it.each([
    ['one delivery', (id: string) => `event?id=${id}`, '1 delivery', 2],
    ['a group', () => 'errors', '2 deliveries', 1],
    ['a filter', () => 'events?state=failed', '3 deliveries', 0],
  ])('cancels %s, after it has shown the count and asked', async (_, addressFor, counted, left) => {
    const { get, failed, publications } = await afterFailures();
    const question = await (await get(addressFor(failed[0].id))).click('Cancel…');
    expect(question.text).toContain(`Delete ${counted}?`);
    expect(await publications.list()).toHaveLength(3);
    expect((await question.click(`Delete ${counted}`)).text).toContain(`Cancelled ${counted}.`);
    expect(await publications.list()).toHaveLength(left);
  });

  it('leaves the deliveries that were published after it asked', async () => {
    const { get, send, reach, publications } = await afterFailures();
    const question = await get('cancel?listenerId=a');
    await send({ error: 'Later' });
    await reach('failed', 4);
    expect((await question.click('Delete 3 deliveries')).text).toContain('Cancelled 3 deliveries.');
    expect(await publications.list()).toMatchObject([{ error: expect.stringContaining('Later') }]);
  });

  it('says so when somebody else has done it already', async () => {
    const { get, publications } = await afterFailures();
    const [page, question] = [await get('errors'), await get('cancel?state=failed')];
    await publications.cancel({ listenerId: 'a' });
    expect((await page.click('Run now')).text).toContain('Ran nothing');
    expect((await question.click('Delete 3 deliveries')).text).toContain('Cancelled nothing');
  });

  it('logs each action, without payloads', async () => {
    const { get, post, failed, logs } = await afterFailures();
    logs.length = 0;
    for (const action of ['pause?listenerId=a', `run-now?id=${failed[0].id}`, 'run-now?key=secret'])
      await post(action);
    await (await get('cancel?state=failed')).click('Delete 2 deliveries');
    expect(logs.map((line) => line.replace('EventsDashboardModule: ', ''))).toEqual([
      'Paused a on all instances. Its deliveries are still stored. Asked from 127.0.0.1 for {"listenerId":"a"}.',
      `Made 1 delivery due now. Asked from 127.0.0.1 for {"id":"${failed[0].id}"}.`,
      expect.stringMatching(/^Ran nothing.* for {"key":"\(hidden\)"}\.$/),
      'Cancelled 2 deliveries. Asked from 127.0.0.1 for {"state":"failed"}.',
    ]);
  });

  it('refuses a mistaken action, and does nothing', async () => {
    const { post, failed, publications } = await afterFailures();
    const mistakes = [
      ['cancel', 400, 'either by "id" or by a filter'],
      ['run-now?state=', 400, '"state" is empty'],
      ['run-now?listenerId=a&error=', 400, '"error" is empty'],
      ['run-now?olderThanSeconds=soon', 400, '"olderThanSeconds" must be a number of seconds'],
      ['cancel?state=failed&question=1', 400, '"question" must be the id of a question'],
      [`cancel?id=${failed[0].id}&state=failed`, 400, 'either by "id" or by a filter'],
      ['cancel?state=failed&listener=b', 400, '"listener" is not known here'],
      ['run-now?state=active', 400, '"state" must be one of'],
      ['cancel?state=failed', 400, 'No count was agreed'],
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

describe('the question before a cancel', () => {
  async function withStoppedKey() {
    const served = await serve({
      providers: [listener('ledger', { retries: 0, key: () => 'one' }, () => fail('Below zero'))],
    });
    await served.send(1, 2, 3);
    const [[failed]] = await Promise.all([served.reach('failed', 1), served.reach('blocked', 2)]);
    return { ...served, failed };
  }

  it('names the listener and the error, and no fingerprint', async () => {
    const { get, publications } = await withStoppedKey();
    const [{ fingerprint }] = await publications.errorGroups();
    const { text } = await (await get('errors')).click('Cancel…');
    expect(text).toMatch(/Listener ledger .*Below zero 1 delivery of ledger/);
    expect(text).not.toContain(fingerprint);
  });

  it('points from a blocked list to the delivery that blocks it', async () => {
    const { get, failed } = await withStoppedKey();
    const question = await (await get('events?state=blocked')).click('Cancel…');
    expect(question.text).toMatch(/Delete 2 deliveries\?.* Blocked by test\.parcel \w+ Failed .*Below zero/);
    expect((await question.click(failed.id.slice(-8))).text).toContain(`Id ${failed.id}`);
  });
});

it.each(['errors', 'events?listenerId=a', 'event?id=', 'listener?listenerId=a', 'map'])(
  'says on %s that a listener is paused, with Resume beside it',
  async (address) => {
    const handle = (_, { attempt }) => (attempt > 1 ? calls.push('delivered') : fail('No'));
    const { get, send, reach, publications } = await serve({
      providers: [listener('a', { retries: 0 }, handle)],
    });
    await send(1);
    const [{ id }] = await reach('failed', 1);
    await publications.pause('a');
    await publications.runNow(id);
    const page = await get(address.endsWith('=') ? address + id : address);
    expect(page.text).toContain('Nothing runs until it is resumed.');
    expect((await page.click('Resume')).text).toContain('Resumed a.');
    await until(() => calls.length === 1);
  },
);
