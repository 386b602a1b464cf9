import { describe, expect, it } from '@jest/globals';
import { RetryLater } from 'nestjs-context-events/durable';
import { calls, fail, gate } from '../support/app.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { KINDS, SERVER, useStores } from './stores.js';

const { start } = useStores();
const HOUR = 3600;
const unique = ({ content }) => content[0];
const priority = ({ content }) => Number(content[1]);

/** Waits until the store has this many deliveries, and gives them. */
const holding = ({ publications }, count: number): Promise<any> =>
  until(() => publications.list().then((listed) => listed.length === count && listed));

describe.each(KINDS)('%s,', (kind) => {
  async function startWith(durable: object, handle?: unknown) {
    const parts = await start(kind, [listener('a', durable, handle)]);
    return {
      ...parts,
      holds: (count: number) => holding(parts, count),
      async send(this: void, ...contents: string[]) {
        for (const content of contents) await parts.publish(new Parcel(content));
      },
    };
  }

  it('unique keeps the first event of a key, and takes the key again after its delivery', async () => {
    const { send, holds, publications, settled } = await startWith({ unique, concurrency: 1 });
    await publications.pause('a');
    await send('x1', 'y1', 'x2', 'X1', 'x3');
    await holds(3);
    await publications.resume('a').then(settled);
    await send('x4').then(settled);
    expect(calls).toEqual(['x1', 'y1', 'X1', 'x4']);
  });

  it('unique drops a repeat that comes during the attempt', async () => {
    const finish = gate();
    const { send, holds, settled } = await startWith(
      { unique },
      ({ content }) => calls.push(content) && finish.passed,
    );
    await send('x1');
    await until(() => calls.length === 1);
    await send('x2');
    expect(await holds(1)).toMatchObject([{ state: 'active' }]);
    finish.open();
    await settled();
    expect(calls).toEqual(['x1']);
  });

  it('unique drops a repeat of a delivery that RetryLater has put back', async () => {
    const handle = ({ content }) => calls.push(content) === 1 && fail(new RetryLater(HOUR));
    const { send, holds, publications, settled } = await startWith({ unique }, handle);
    await send('x1');
    await until(async () => (await publications.counts()).delayed === 1);
    await send('x2');
    expect(await holds(1)).toMatchObject([{ state: 'delayed' }]);
    await settled();
    expect(calls).toEqual(['x1', 'x1']);
  });

  it('unique lets no failed delivery hold up or drop the next event of its key', async () => {
    const handle = ({ content }) => (content === 'x1' ? fail('down') : calls.push(content));
    const { send, publications, settled } = await startWith({ unique, retries: 0 }, handle);
    await send('x1').then(settled);
    expect(await publications.failed()).toHaveLength(1);
    await send('x2');
    await until(() => calls.length > 0);
    expect(calls).toEqual(['x2']);
  });

  it('a unique delivery can be taken back by its key, which is then free', async () => {
    const { send, holds, publications, settled } = await startWith({ unique });
    await publications.pause('a');
    await send('x1', 'x2');
    await holds(1);
    expect(await publications.cancel({ listenerId: 'a', key: 'x' })).toBe(1);
    await send('x3');
    await publications.resume('a').then(settled);
    expect(calls).toEqual(['x3']);
  });

  it.each([
    ['unique', { unique }, ['y1', 'x9', 'z5']],
    ['debounce', { debounce: { key: unique, seconds: 0 } }, ['y9', 'x2', 'z5']],
  ])('the more urgent priority holds under %s, whichever event had it', async (_, durable, delivered) => {
    const { send, holds, publications, settled } = await startWith({ ...durable, priority, concurrency: 1 });
    await publications.pause('a');
    await send('z5', 'x9', 'y1');
    await holds(3);
    await send('x2', 'y9');
    await holds(3);
    await publications.resume('a').then(settled);
    expect(calls).toEqual(delivered);
  });

  // In memory, delays and retries do not wait. test/testing/manual-clock.spec.ts has these cases there.
  if (kind === 'in memory') return;

  it('a repeat does not move a unique delivery that is delayed', async () => {
    const delaySeconds = ({ content }) => Number(content[1]) * HOUR;
    const { send, holds, publications, settled } = await startWith({ unique, delaySeconds });
    await send('x2');
    const [{ id, publishedAt }] = await holds(1);
    await send('x0', 'x5');
    const [kept] = await holds(1);
    expect([kept.id, kept.state, Math.round((kept.dueAt - publishedAt) / 3_600_000)]).toEqual([
      id,
      'delayed',
      2,
    ]);
    await publications.runNow(id).then(settled);
    expect(calls).toEqual(['x2']);
  });

  it('unique drops a repeat of a delivery that is retrying', async () => {
    const { send, holds, publications } = await startWith({ unique, retryDelaySeconds: HOUR }, () =>
      fail('down'),
    );
    await send('x1');
    await until(async () => (await publications.counts()).retrying === 1);
    await send('x2');
    expect(await holds(1)).toMatchObject([{ state: 'retrying', attempts: 1 }]);
  });
});

it('unique keeps one event of each key when several instances publish at once, with the listener or without', async () => {
  const providers = [listener('a', { unique })];
  const apps = [await start(SERVER, providers), await start(SERVER, providers), await start(SERVER, [])];
  await apps[0].publications.pause('a');
  await Promise.all(
    apps.flatMap(({ publish }) => range(100).map((number) => publish(new Parcel(`${number % 10}`)))),
  );
  await holding(apps[0], 10);
  await apps[0].publications.resume('a').then(apps[0].drained);
  expect(calls.sort()).toEqual(range(10).map(String));
});
