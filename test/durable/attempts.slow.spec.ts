// What becomes of an attempt that outlasts its timeout, its claim or its app.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { KINDS, useStores } from '../behaviour/stores.js';
import { calls, errors, expectErrors, fail, gate, warnings } from '../support/app.js';
import { block, listener, Parcel, TIME_SCALE, until } from '../support/durable.js';
import { tablesOf } from '../support/tables.js';

const { server, embedded, start } = useStores();
const key = () => 'one';
const RUNS_ON = 'The attempt took over 1 s, which is timeoutSeconds, and may run on for up to 10 s in all.';
const GIVEN_UP = 'The attempt took over 1 s, which is timeoutSeconds, and was given up after 10 s.';

describe.each(KINDS)('an attempt that outlasts its timeout, %s,', (kind) => {
  it('is reported, keeps its slot, its key and its limit, and its success counts', async () => {
    const finish = gate();
    const heard = { concurrency: [], globalConcurrency: [], key: [] };
    const providers = Object.entries({ concurrency: 1, globalConcurrency: 1, key }).map(([id, value]) =>
      listener(
        id,
        { [id]: value, timeoutSeconds: 1, retryDelaySeconds: 0, keepSeconds: 60 },
        ({ content }) => {
          heard[id].push(content);
          return finish.passed;
        },
      ),
    );
    const { publish, publications, failures, settled } = await start(kind, providers);
    for (const content of [1, 2]) await publish(new Parcel(content));
    await until(() => failures.length === 3);
    // Time for a retry or for the next delivery, had the attempt lost its place.
    await sleep(500);
    expect(heard).toEqual({ concurrency: [1], globalConcurrency: [1], key: [1] });
    expect(await publications.counts()).toMatchObject({ active: 3, retrying: 0 });
    finish.open();
    await settled();
    expect(heard).toEqual({ concurrency: [1, 2], globalConcurrency: [1, 2], key: [1, 2] });
    expect(failures).toMatchObject(Array(3).fill({ message: RUNS_ON, final: false, isRunning: true }));
    expect(await publications.history()).toMatchObject(Array(6).fill({ attempts: 1 }));
  });

  it('has failed if it throws, or if it has read its signal and so may have stopped half-way', async () => {
    const durable = { timeoutSeconds: 1, retries: 0 };
    const { publish, publications, failures, drained } = await start(kind, [
      listener('stops', durable, (_, { signal }) => once(signal, 'abort').then(() => {})),
      listener('throws', durable, () =>
        until(() => failures.some((it) => it.isRunning)).then(() => fail('no')),
      ),
    ]);
    await publish(new Parcel(1)).then(drained);
    const failed = await publications.list({ state: 'failed' });
    expect(Object.fromEntries(failed.map(({ listenerId, error }) => [listenerId, error]))).toEqual({
      stops: 'The attempt took over 1 s, which is timeoutSeconds.',
      throws: 'no',
    });
    expect(failures.filter(({ listenerId }) => listenerId === 'stops')).toHaveLength(1);
  });
});

// These take their time, so each has the three stores side by side.
it('an attempt is given up after ten times its timeout, and its late success still ends the delivery', async () => {
  const giveUp = async (kind: string) => {
    const steps: string[] = [];
    const [first, second] = [gate(), gate()];
    const durable = { key, timeoutSeconds: 1, retryDelaySeconds: 0 };
    const { publish, publications, failures, settled } = await start(kind, [
      listener('retried', durable, ({ content }, { attempt }) => {
        steps.push(`${content} ${attempt}`);
        if (content === 'slow') return attempt === 1 ? first.passed : second.passed.then(() => fail('no'));
      }),
      listener('failed', { ...durable, retries: 0 }, () => first.passed),
    ]);
    for (const content of ['slow', 'next']) await publish(new Parcel(content));
    await until(async () => steps.length === 2 && (await publications.counts()).failed === 1);
    expect(failures.filter(({ message }) => message === GIVEN_UP)).toHaveLength(2);

    first.open();
    await until(async () => (await publications.list({ listenerId: 'failed' })).length === 0);
    expect([kind, ...steps]).toEqual([kind, 'slow 1', 'slow 2']);
    second.open();
    await settled();
    expect([kind, ...steps]).toEqual([kind, 'slow 1', 'slow 2', 'next 1']);
  };
  await Promise.all(KINDS.map(giveUp));
});

it('a success after a takeover ends the delivery, and the attempt that another instance has in hand keeps its key', async () => {
  const [first, second] = [gate(), gate()];
  const durable = { key, retryDelaySeconds: 0, keepSeconds: 60 };
  const handle = ({ content }, { attempt }) => {
    calls.push(`${content} ${attempt}`);
    if (content === 'slow') return attempt === 1 ? first.passed : second.passed.then(() => fail('no'));
  };
  const proxy = await server.proxy();
  const store = { connectionString: proxy.url, queryTimeoutSeconds: 3600 };
  const cutOff = await start('PostgreSQL', [listener('a', durable, handle)], store);
  for (const content of ['slow', 'next']) await cutOff.publish(new Parcel(content));
  await until(() => calls.length === 1);
  proxy.stall('requests');
  const { publications, settled } = await start('PostgreSQL', [listener('a', durable, handle)]);
  await until(() => calls.length === 2);
  proxy.mend();
  first.open();
  await until(async () => (await publications.history()).length > 0);
  // Time for the next delivery, had the key been freed.
  await sleep(500);
  expect(calls).toEqual(['slow 1', 'slow 2']);
  second.open();
  await settled();
  expect(calls).toEqual(['slow 1', 'slow 2', 'next 1']);
});

it('a success whose delivery has gone meanwhile holds up no other', async () => {
  const finish = gate();
  const handle = ({ content }) => finish.passed.then(() => void calls.push(content));
  const { publish, publications, settled } = await start('PostgreSQL', [
    listener('a', { concurrency: 1 }, handle),
  ]);
  for (const content of ['gone', 'next']) await publish(new Parcel(content));
  const active = await until(async () => (await publications.list({ state: 'active' }))[0]);
  await tablesOf(server).deleteDelivery(active.id);
  finish.open();
  await settled();
  expect(calls).toEqual(['gone', 'next']);
});

it('on one instance, a listener that blocks the event loop for longer than a claim lasts runs once, with no error', async () => {
  const finish = gate();
  const providers = [
    listener('a', true, (_, { signal }) => finish.passed.then(() => calls.push(signal.aborted))),
    listener(
      'blocks',
      { concurrency: 1 },
      ({ content }) => content === 'blocks' && block(30_000 * TIME_SCALE),
    ),
  ];
  const store = { queryTimeoutSeconds: 20 * TIME_SCALE };
  const apps: Awaited<ReturnType<typeof start>>[] = [];
  for (const kind of ['embedded', 'in memory', 'PostgreSQL']) apps.push(await start(kind, providers, store));
  for (const { publish, publications } of apps) {
    await publish(new Parcel('waits'));
    await until(async () => (await publications.list({ listenerId: 'a', state: 'active' })).length === 1);
  }
  await apps[2].publish(new Parcel('blocks'));
  await until(async () => (await apps[2].publications.list({ listenerId: 'blocks' })).length === 0);
  // Until each instance has looked for claims that have lapsed.
  await sleep(6000 * TIME_SCALE);
  finish.open();
  for (const { settled } of apps) await settled();
  expect([calls, apps.flatMap(({ failures }) => failures), errors]).toEqual([Array(4).fill(false), [], []]);
});

describe.each(KINDS)('shutdown, %s,', (kind) => {
  const pool = { provide: 'pool', useValue: { onModuleDestroy: () => calls.push('destroyed') } };

  it('does not take an attempt that outlives shutdownTimeoutMs for a success', async () => {
    expectErrors(/The app closed during this attempt/);
    const [entered, destroyed] = [gate(), gate()];
    let left: unknown;
    const halfDone = listener(
      'import',
      { retryDelaySeconds: 3600 },
      () => (entered.open(), destroyed.passed),
    );
    const closing = {
      async onModuleDestroy() {
        destroyed.open();
        if (left) return;
        await until(async () => (await publications.counts()).active === 0);
        left = await publications.list();
      },
    };
    const providers = [halfDone, { provide: 'pool', useValue: closing }];
    const options = { shutdownTimeoutMs: 50 };
    const { app, publish, publications } = await start(kind, providers, {}, { options });
    await publish(new Parcel(1));
    await entered.passed;
    await app.close();
    expect(left).toMatchObject([{ state: 'retrying', error: 'The app closed during this attempt.' }]);
    expect(warnings).toEqual([expect.stringContaining('goes on without: import on Parcel')]);
  });

  it('waits for an attempt only until its own timeout has passed', async () => {
    const entered = gate();
    const stuck = listener('stuck', { timeoutSeconds: 1 }, () => (entered.open(), gate().passed));
    const { app, publish, failures } = await start(kind, [stuck, pool]);
    await publish(new Parcel(1));
    await entered.passed;
    await app.close();
    expect(failures.map(({ message }) => message)).toEqual([RUNS_ON, 'The app closed during this attempt.']);
    expect([calls, warnings]).toEqual([['destroyed'], []]);
  });
});

it('with no shutdownTimeoutMs, shutdown aborts the signals, and destroys no provider under a running attempt', async () => {
  const places = { 'in memory': {}, embedded: embedded(), PostgreSQL: {} };
  const shutDown = async (kind: string) => {
    const steps: string[] = [];
    const told = gate();
    const providers = [
      listener('heeds', true, (_, { signal }) => once(signal, 'abort').then(() => told.open())),
      // The signals abort a second before the ten that other work gets.
      listener('import', true, () =>
        told.passed.then(() => sleep(2000)).then(() => void steps.push('imported')),
      ),
      { provide: 'pool', useValue: { onModuleDestroy: () => steps.push('destroyed') } },
    ];
    const { app, publish, publications, failures } = await start(kind, providers, places[kind]);
    await publish(new Parcel(1));
    await until(async () => (await publications.counts()).active === 2);
    await app.close();
    expect([kind, steps, failures]).toEqual([kind, ['imported', 'destroyed'], []]);
  };
  await Promise.all(KINDS.map(shutDown));
  expect(warnings).toEqual([]);
  const { publications } = await start('embedded', [], places.embedded);
  for (const left of [await server.stored(), await publications.list()])
    expect(left).toMatchObject([{ listenerId: 'heeds', state: 'waiting', attempts: 0 }]);
});
