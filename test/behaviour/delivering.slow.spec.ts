// From a publish to the end of its delivery, and what settled() makes of it.
import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it } from '@jest/globals';
import { Decimal } from 'decimal.js';
import { NamedEvent } from 'nestjs-context-events';
import { recordEvents } from 'nestjs-context-events/testing';
import { calls, fail, gate, Ping } from '../support/app.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { KINDS, useStores } from './stores.js';

const { server, start: startOn } = useStores();

describe.each(KINDS)('the store, %s,', (kind) => {
  let failures: any[];

  async function start(providers: any[], store: object = {}) {
    const parts = await startOn(kind, providers, store);
    failures = parts.failures;
    const { settled } = recordEvents(parts.app);
    return {
      ...parts,
      settledWell: () => settled({ timeoutMs: 60_000 }),
      /** Asks again if the store had not answered within the short time. */
      unsettled: (text: string) =>
        until(() =>
          settled({ timeoutMs: 100, allowFailures: true }).then(
            () => fail('It has settled.'),
            ({ message }) => message.includes(text),
          ),
        ),
    };
  }

  it('delivers a copy that went through the codecs, and refuses what cannot be stored', async () => {
    const codecs = [{ name: 'Decimal', type: Decimal, encode: String, decode: (text) => new Decimal(text) }];
    const { publish, settled } = await start([listener('a')], { codecs });
    const content = { price: new Decimal('0.1'), at: new Date(0), error: new RangeError('late') };
    await publish(new Parcel(content));
    await expect(publish(new Parcel(() => {}))).rejects.toThrow('Cannot store Parcel.content');
    await settled();
    expect(calls).toEqual([content]);
    expect((calls[0] as any).price).not.toBe(content.price);
  });

  it("tells a listener the stored name of its event, or a named event's own", async () => {
    const noteName = (_, { eventName }) => calls.push(eventName);
    const { publish, multicaster, settled } = await start([listener('a', true, noteName)]);
    multicaster.on('page.*', noteName, { id: 'b', durable: true });
    for (const event of [new Parcel(1), new NamedEvent('page.saved', {})]) await publish(event).then(settled);
    expect(calls).toEqual(['test.parcel', 'page.saved']);
  });

  it('retries under one id, tells the error handler which attempt is final, and obeys retryIf', async () => {
    const durable = { retries: 2, retryDelaySeconds: 0, retryIf: (error) => error.message !== 'declined' };
    const { publish, settled, publications } = await start([
      listener('a', durable, ({ content }) => fail(content)),
    ]);
    for (const content of ['down', 'declined']) await publish(new Parcel(content)).then(() => settled());
    const [down, declined] = await publications.failed();
    expect(failures).toEqual([
      ...[1, 2, 3].map((attempt) => ({
        listenerId: 'a',
        message: 'down',
        id: down.id,
        attempt,
        final: attempt === 3,
      })),
      { listenerId: 'a', message: 'declined', id: declined.id, attempt: 1, final: true },
    ]);
    expect(declined).toMatchObject({
      listenerId: 'a',
      eventName: 'test.parcel',
      error: 'declined',
      attempts: 1,
    });
    expect([down.event instanceof Parcel, down.failedAt >= down.publishedAt]).toEqual([true, true]);
  });

  it('pages through failed events, resubmits them for one more attempt, and discards them', async () => {
    const durable = { retryIf: (_) => failures.length > 4, retryDelaySeconds: 0 };
    const { publish, settled, publications } = await start([listener('a', durable, () => fail('broken'))]);
    for (const number of range(5)) await publish(new Parcel(number)).then(() => settled());
    const page = await publications.failed({ limit: 2 });
    const rest = await publications.failed({ after: page[1].id, listenerId: 'a' });
    expect([...page, ...rest].map(({ event }: any) => event.content)).toEqual(range(5));
    expect(await publications.resubmit(page[0].id)).toBe(1);
    await settled();
    expect(failures.slice(5)).toEqual([
      { listenerId: 'a', message: 'broken', id: page[0].id, attempt: 2, final: true },
    ]);
    expect([
      await publications.discard([page[1].id]),
      await publications.discard({ listenerId: 'a' }),
    ]).toEqual([1, 4]);
    expect(await publications.counts()).toMatchObject({ pending: 0, failed: 0, oldestPendingSeconds: 0 });
  });

  it('keeps a key in order, and behind a failed event, which settled() names', async () => {
    const handle = ({ content }) => (content === 'a1' ? fail('broken') : calls.push(content));
    const { publish, settled, unsettled, publications } = await start([
      listener('a', { retries: 0, key: ({ content }) => content[0] }, handle),
    ]);
    await Promise.all(['a1', 'a2', 'b1', 'a3', 'b2'].map((it) => publish(new Parcel(it))));
    await until(async () => calls.length === 2 && (await publications.counts()).active === 0);
    const blockedSince = Date.now();
    await unsettled('Stored: a (2 pending, 0 active, and 1 failed');
    const waitedSeconds = (Date.now() - blockedSince - 1) / 1000;
    const { oldestPendingSeconds, listeners } = await publications.counts();
    expect([oldestPendingSeconds >= waitedSeconds, listeners[0].oldestPendingSeconds]).toEqual([
      true,
      oldestPendingSeconds,
    ]);
    await publications.discard({ listenerId: 'a' });
    await settled();
    expect(calls).toEqual(['b1', 'b2', 'a2', 'a3']);
  });

  it('has settled() reject with the error of a failed delivery, once the others are done, until it is gone', async () => {
    const declined = new RangeError('The card was declined.');
    const { publish, settledWell, publications } = await start([
      listener('charge', { retries: 2, retryDelaySeconds: 0 }, () => fail(declined)),
      listener('mail', { debounce: { key: () => 'all', seconds: 3600 } }),
    ]);
    await publish(new Parcel(1));
    const error = await settledWell().catch((thrown) => thrown);
    expect(error.message).toBe(
      'settled(): charge has failed for good on test.parcel, in attempt 3: The card was declined.\n' +
        'Failed deliveries: 1 of charge. If the test expects them, pass { allowFailures: true }.',
    );
    expect(error.cause).toBe(declined);
    expect(calls).toEqual([1]);
    await expect(settledWell()).rejects.toThrow('The card was declined.');
    await publications.cancel({ state: 'failed' });
    await settledWell();
  });

  it('has settled() reject for a failed delivery that holds back its key, and not time out', async () => {
    const handle = ({ content }) => (content === 'a1' ? fail('broken') : calls.push(content));
    const { publish, settledWell } = await start([
      listener('a', { retries: 0, key: ({ content }) => content[0] }, handle),
    ]);
    for (const content of ['a1', 'a2', 'b1']) await publish(new Parcel(content));
    await expect(settledWell()).rejects.toThrow('a has failed for good on test.parcel, in attempt 1: broken');
    expect(calls).toContain('b1');
    expect(calls).not.toContain('a2');
  });

  it('has settled() resolve when a retry succeeds', async () => {
    const handle = (_, { attempt }) => (attempt === 1 ? fail('once') : calls.push(attempt));
    const { publish, settledWell } = await start([listener('a', { retryDelaySeconds: 0 }, handle)]);
    await publish(new Parcel(1)).then(settledWell);
    expect(calls).toEqual([2]);
  });

  if (kind !== 'in memory') {
    it('has settled() name the error of a delivery whose retry it cannot wait for', async () => {
      const { publish, unsettled } = await start([
        listener('a', { retryDelaySeconds: 3600 }, () => fail('down')),
      ]);
      await publish(new Parcel(1));
      await unsettled('Stored: a (1 pending, 0 active, last error: down)');
    });
  }

  it('fills the slots and no more, and settled() names who is running', async () => {
    const finish = gate();
    const { publish, settled, unsettled, publications } = await start([
      listener('slow', { concurrency: 3 }, () => finish.passed),
    ]);
    await Promise.all(range(5).map((number) => publish(new Parcel(number))));
    await until(async () => (await publications.counts()).active >= 3);
    await unsettled('Running: slow on Parcel ×3. Stored: slow (2 pending, 3 active)');
    finish.open();
    await settled();
  });

  it('follows commits, rollbacks and savepoints, and a rollback frees an idempotency key', async () => {
    const { open, savepoint } = await server.connect();
    const { publisher, transactions, settled } = await start([listener('a')]);
    const publish = (content: string) =>
      publisher.publishEvent(new Parcel(content), { idempotencyKey: content[0] });
    await transactions.run(open, () => publish('a rolled back').then(() => fail('work'))).catch(() => {});
    await transactions.run(open, async (tx) => {
      const inner = () => publish('b in a savepoint').then(() => fail('inner'));
      await transactions.run(savepoint(tx), inner, { savepoint: true }).catch(() => {});
      await publish('a committed');
      await publish('a repeated');
    });
    await Promise.all([publish('b alone'), publish('b repeated')]);
    await settled();
    expect([...calls].sort()).toEqual(['a committed', 'b alone']);
  });

  it('carries context through durable and async listeners, all of which settled() waits for', async () => {
    const tenant = new AsyncLocalStorage<string>();
    const propagators = [
      { name: 'tenant', capture: () => tenant.getStore(), restore: (value, run) => tenant.run(value, run) },
    ];
    const handle = ({ content }) => (content < 3 ? new Ping(content + 1) : calls.push(tenant.getStore()));
    const { publish, multicaster, settled } = await start([listener('a', true, handle)], { propagators });
    multicaster.on(Ping, ({ value }) => new Parcel(value), { async: true });
    await Promise.all(['x', 'y'].map((name) => tenant.run(name, () => publish(new Parcel(0)))));
    await settled();
    expect([...calls].sort()).toEqual(['x', 'y']);
  });

  it('delivers to everyInstance and delayed listeners, and only stores for those that "workers" leaves out', async () => {
    const providers = [
      listener('cache', { everyInstance: true }, () => calls.push('cache')),
      listener('later', { delaySeconds: kind === 'in memory' ? 3600 : 0.2 }, () => calls.push('later')),
      listener('elsewhere'),
    ];
    const { publish, settled, publications } = await start(providers, {
      workers: ['cache', 'later'],
    });
    await publish(new Parcel(1));
    await settled();
    expect([[...calls].sort(), await publications.counts()]).toMatchObject([
      ['cache', 'later'],
      { pending: 1 },
    ]);
  });

  it('keeps the events of a removed listener until it is back, or ended', async () => {
    const { publish, multicaster, settled, publications } = await start([]);
    const options = { id: 'a', durable: { key: () => 'k' }, condition: ({ content }) => content > 1 };
    const add = () => multicaster.on(Parcel, ({ content }) => calls.push(content), options);
    const pending = async () => (await publications.counts()).pending;
    let remove = add();
    await publish(new Parcel(2)).then(() => settled());
    remove();
    await until(() => publish(new Parcel(0)).then(pending));
    for (const content of [3, 1, 4]) await publish(new Parcel(content));
    remove = add();
    await settled();
    expect(calls).toEqual([2, 3, 4]);
    remove();
    await until(async () => {
      await publications.discard({ listenerId: 'a', pending: true });
      await publish(new Parcel(5));
      return (await publications.counts()).listeners.length === 0;
    });
  });

  it('marks a delivery as handled once, if the transaction commits and is on its database', async () => {
    const { open } = await server.connect();
    const isOnItsDatabase = kind === 'in memory' || kind === 'PostgreSQL';
    const handle = async (_, delivery) => {
      await expect(publications.markHandled(delivery)).rejects.toThrow(/no transaction is open/);
      const mark = () => publications.markHandled(delivery);
      await transactions
        .run(open, () => mark().then((first) => fail(`${first}`)))
        .catch(({ message }) => calls.push(message));
      if (isOnItsDatabase)
        calls.push(...(await Promise.all([1, 2].map(() => transactions.run(open, mark)))).sort());
    };
    const { publish, settled, publications, transactions } = await start([
      listener('a', { retries: 0 }, handle),
    ]);
    await publish(new Parcel(1));
    await settled();
    expect(failures).toEqual([]);
    expect(calls).toEqual(
      isOnItsDatabase ? ['true', false, true] : [expect.stringContaining("not on the store's database")],
    );
  });
});
