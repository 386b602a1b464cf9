import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { describe, expect, it, jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import mysql from 'mysql2/promise';
import { NamedEvent, OnApplicationEvent } from 'nestjs-context-events';
import { type Delivery, EventPublications } from 'nestjs-context-events/durable';
import pg from 'pg';
import { DurablePlugin } from '../../lib/durable/durable-plugin.js';
import { Results } from '../../lib/durable/store/results.js';
import { calls, fail, gate, Ping } from '../support/app.js';
import { listener, Parcel, range, scaled, until } from '../support/durable.js';
import { KINDS, SERVER, useStores } from './stores.js';

const { start, placeOf } = useStores();

const HOUR = 3600;
const echo = ({ content }: Parcel) => (calls.push(content), content);
const reasonOf = (promise: Promise<unknown>): Promise<any> =>
  promise.then(
    () => fail('It has resolved.'),
    (reason) => reason,
  );

function filtered(id: string, condition: (parcel: Parcel) => boolean) {
  class Listener {
    @OnApplicationEvent(Parcel, { id, condition, durable: true }) hear() {
      calls.push(id);
      return id;
    }
  }
  return Listener;
}

/** A listener that is in its attempt until the test lets it go, or its signal aborts. */
function held(durable: object = {}) {
  const [began, release] = [gate<Delivery>(), gate()];
  const provider = listener('a', durable, async (parcel: Parcel, delivery: Delivery) => {
    calls.push(parcel.content);
    began.open(delivery);
    await Promise.race([release.passed, once(delivery.signal, 'abort')]);
    delivery.signal.throwIfAborted();
    return parcel.content;
  });
  return { provider, began: began.passed, release: release.open };
}

// An app has no way to move the store's clock by a day, or to count its reads.
const storeOf = (app): Promise<any> => app.get(DurablePlugin).open();

describe.each(KINDS)('%s', (kind) => {
  describe('submit and waitFor', () => {
    it('give what the listener returned, also to a caller that asks afterwards', async () => {
      const { publications } = await start(kind, [
        listener('a', true, ({ content }, { id }) => content && { id, content }),
      ]);
      const content = {
        at: new Date(5),
        bytes: Buffer.from('a\0b'),
        text: "\0 \ud800 ' 漢字 😀",
        big: 2n ** 70n,
      };
      const id = await publications.submit(new Parcel(content));
      expect(await publications.waitFor(id)).toEqual({ id, content });
      expect(await publications.waitFor(id.toUpperCase())).toEqual({ id, content });
      expect(await publications.status(id)).toEqual({ state: 'delivered', result: { id, content } });
      for (const nothing of [undefined, null, 0, '', false])
        expect(await publications.waitFor(await publications.submit(new Parcel(nothing)))).toBe(nothing);
    });

    it('work for a named event, and for a listener with a key', async () => {
      class Exports {
        @OnApplicationEvent('export.*', { id: 'exports', durable: { key: () => 'one' } }) run(rows: number) {
          return rows * 2;
        }
      }
      const { publications } = await start(kind, [Exports]);
      const ids = await Promise.all(
        [1, 2, 3].map((n) => publications.submit(new NamedEvent('export.csv', n))),
      );
      expect(await Promise.all(ids.map((id) => publications.waitFor(id)))).toEqual([2, 4, 6]);
    });

    it('wait through retries, reject after the last, and give the result of a later runNow', async () => {
      const { publications } = await start(kind, [
        listener('a', { retries: 1, retryDelaySeconds: 0 }, (_, { attempt }) =>
          attempt < 3 ? fail(`No ink ${attempt}.`) : 'printed',
        ),
      ]);
      const id = await publications.submit(new Parcel(1));
      await expect(publications.waitFor(id)).rejects.toThrow('it has failed for good: No ink 2.');
      expect(await publications.status(id)).toEqual({ state: 'failed', error: 'No ink 2.' });
      await publications.runNow(id);
      expect(await publications.waitFor(id)).toBe('printed');
    });

    it('reject when an operator cancels the delivery', async () => {
      const { publications } = await start(kind, [listener('a')]);
      await publications.pause('a');
      const id = await publications.submit(new Parcel(1));
      const waiting = reasonOf(publications.waitFor(id));
      expect(await publications.cancel({ listenerId: 'a' })).toBe(1);
      expect((await waiting).message).toContain('it was cancelled');
      expect(await publications.status(id)).toEqual({ state: 'cancelled' });
    });

    it('do not run a listener again whose result cannot be stored, and name the cure', async () => {
      class Report {}
      const results = [{ report: new Report() }, 'x'.repeat(5000)];
      const { publications, failures } = await start(
        kind,
        [listener('a', true, (parcel) => results[echo(parcel)])],
        { maxEventBytes: 1000 },
      );
      for (const [index, cure] of [
        /result\.report: Report has no stored name/,
        /raise maxEventBytes/,
      ].entries()) {
        const id = await publications.submit(new Parcel(index));
        await expect(publications.waitFor(id)).rejects.toThrow(cure);
        expect(await publications.status(id)).toEqual({
          state: 'delivered',
          error: expect.stringMatching(cure),
        });
      }
      expect([calls, failures]).toEqual([[0, 1], []]);
    });

    it('stop waiting at a timeout or a signal, while the delivery goes on', async () => {
      const { provider, release } = held();
      const { publications } = await start(kind, [provider]);
      const id = await publications.submit(new Parcel(1));
      expect((await reasonOf(publications.waitFor(id, { timeoutSeconds: 0.01 }))).name).toBe('TimeoutError');
      const controller = new AbortController();
      const waiting = reasonOf(publications.waitFor(id, { signal: controller.signal }));
      controller.abort('The client has gone.');
      expect(await waiting).toBe('The client has gone.');
      expect(await reasonOf(publications.waitFor(id, { signal: controller.signal }))).toBe(await waiting);
      release();
      expect(await publications.waitFor(id)).toBe(1);
    });

    it('reject an id that the store does not know, or that was only published', async () => {
      const { publications, publish } = await start(kind, [listener('a')]);
      await publications.pause('a');
      const old = `01800000${randomUUID().slice(8)}`;
      expect(await publications.status(old)).toEqual({ state: 'unknown' });
      await expect(publications.waitFor(old)).rejects.toThrow('the store does not know it');
      expect(await publications.abort(old)).toBe(false);
      await publish(new Parcel(1));
      const [{ id }] = await publications.list();
      expect(await publications.status(id)).toEqual({ state: 'waiting' });
      await expect(publications.waitFor(id)).rejects.toThrow('Use submit()');
    });

    it('answer the waiters when the app closes', async () => {
      const { app, publications } = await start(kind, [listener('a')]);
      await publications.pause('a');
      const id = await publications.submit(new Parcel(1));
      const waiting = reasonOf(publications.waitFor(id));
      await app.close();
      expect((await waiting).message).toContain('the app is closing');
      await expect(publications.waitFor(id)).rejects.toThrow('the app is closing');
    });

    it('let many waiters share their reads', async () => {
      const { app, publications } = await start(kind, [listener('a', true, echo)]);
      await publications.pause('a');
      const ids = await Promise.all(range(300).map((n) => publications.submit(new Parcel(n))));
      await publications.resume('a');
      await until(async () => (await publications.list()).length === 0);
      const read = jest.spyOn((await storeOf(app)).context.driver.records, 'read');
      expect(await Promise.all(ids.map((id) => publications.waitFor(id)))).toEqual(range(300));
      expect(read.mock.calls.filter(([table]) => table === 'result').length).toBeLessThan(4);
    });
  });

  describe('a repeat', () => {
    it('stands for the first delivery under unique, even if that was only published', async () => {
      const { provider, began, release } = held({ unique: () => 'one' });
      const { publications, publish } = await start(kind, [provider]);
      await publish(new Parcel('first'));
      await began;
      const id = await publications.submit(new Parcel('repeat'));
      await until(async () => (await publications.status(id)).state === 'active');
      release();
      expect(await publications.waitFor(id)).toBe('first');
      expect(calls).toEqual(['first']);
    });

    it('stands for the first delivery under idempotencyKey, also after its end', async () => {
      const { publications, publisher, settled } = await start(kind, [listener('a', true, echo)]);
      const submit = (content: string, idempotencyKey: string) =>
        publications.submit(new Parcel(content), { idempotencyKey });
      await publications.waitFor(await submit('first', 'one'));
      expect(await publications.waitFor(await submit('repeat', 'one'))).toBe('first');
      await publisher.publishEvent(new Parcel('published'), { idempotencyKey: 'two' });
      await settled();
      await expect(publications.waitFor(await submit('repeat', 'two'))).rejects.toThrow('end is not kept');
      expect(calls).toEqual(['first', 'published']);
    });

    it('that a debounce has replaced gets the result of the last', async () => {
      const debounce = { key: () => 'one', seconds: ({ content }) => (content < 3 ? HOUR : 0) };
      const { publications, publish } = await start(kind, [listener('a', { debounce }, echo)]);
      const waiting: Promise<unknown>[] = [];
      for (const n of range(3)) waiting.push(publications.waitFor(await publications.submit(new Parcel(n))));
      await publish(new Parcel(3));
      expect(await Promise.all(waiting)).toEqual([3, 3, 3]);
    });

    it('keeps its id for as long as the first is there, and aborts that', async () => {
      const { app, publications } = await start(kind, [listener('a', { unique: () => 'one' })]);
      await publications.pause('a');
      const first = await publications.submit(new Parcel(1));
      const repeat = await publications.submit(new Parcel(2));
      await until(async () => (await publications.list()).length === 1);
      const { context } = await storeOf(app);
      const sweepAfterDays = async (days: number) => {
        const now = (await context.driver.now()) + days * 24 * HOUR * 1000;
        await new Results(context).prolongRepeats(now);
        await context.driver.records.delete('result', { expiresAt: { below: now } });
      };
      await sweepAfterDays(3);
      expect(await publications.abort(repeat)).toBe(true);
      expect(await publications.status(first)).toEqual({ state: 'cancelled' });
      await sweepAfterDays(6);
      expect(await publications.status(repeat)).toEqual({ state: 'unknown' });
    });
  });

  describe('setProgress', () => {
    it('is shown by status, with frequent calls merged and the last one kept', async () => {
      const { provider, began, release } = held();
      const { app, publications } = await start(kind, [provider]);
      const { context } = await storeOf(app);
      const put = jest.spyOn(context.driver.records, 'put');
      const id = await publications.submit(new Parcel('done'));
      const delivery = await began;
      for (const rows of range(1000)) await publications.setProgress(delivery, { rows });
      expect(await publications.status(id)).toEqual({ state: 'active', progress: { rows: 999 } });
      release();
      await publications.waitFor(id);
      await until(async () => (await new Results(context).progressOf([id])).get(id)?.includes('999'));
      expect(await publications.status(id)).toEqual({
        state: 'delivered',
        progress: { rows: 999 },
        result: 'done',
      });
      expect(put.mock.calls.filter(([table]) => table === 'progress').length).toBeLessThan(100);
    });
  });

  describe('abort', () => {
    it('cancels a delivery that waits, is blocked or has failed, and frees its key', async () => {
      const { publications } = await start(kind, [
        listener('a', { key: () => 'one', retries: 0 }, (parcel) => echo(parcel) || fail('No.')),
      ]);
      const ids: string[] = [];
      for (const n of range(3)) ids.push(await publications.submit(new Parcel(n)));
      await reasonOf(publications.waitFor(ids[0]));
      expect(await publications.abort(ids[1])).toBe(true);
      expect(await publications.abort(ids[0])).toBe(true);
      expect(await publications.waitFor(ids[2])).toBe(2);
      await expect(publications.waitFor(ids[1])).rejects.toThrow('it was cancelled');
      expect(await Promise.all(ids.map((id) => publications.abort(id)))).toEqual([false, false, false]);
      expect(calls).toEqual([0, 2]);
    });

    it.each(['submitted', 'published'])(
      'stops an active delivery that was %s, with no retry',
      async (how) => {
        const { provider, began } = held({ retryDelaySeconds: 0 });
        const { publications, publish, settled } = await start(kind, [provider]);
        await (how === 'submitted' ? publications.submit(new Parcel(1)) : publish(new Parcel(1)));
        const { id, signal } = await began;
        expect(await publications.abort(id)).toBe(true);
        await settled();
        expect(signal.aborted).toBe(true);
        expect(await publications.status(id)).toEqual({
          state: how === 'submitted' ? 'cancelled' : 'unknown',
        });
        expect([calls, await publications.list()]).toEqual([[1], []]);
      },
    );

    it('leaves the key with a listener that runs on', async () => {
      const [began, release] = [gate<Delivery>(), gate()];
      const { publications } = await start(kind, [
        listener('a', { key: () => 'one' }, async ({ content }, delivery) => {
          began.open(delivery);
          if (content === 1) await release.passed;
          calls.push(content);
        }),
      ]);
      const first = await publications.submit(new Parcel(1));
      const second = await publications.submit(new Parcel(2));
      const { signal } = await began.passed;
      await Promise.all([once(signal, 'abort'), publications.abort(first)]);
      await until(async () => (await publications.status(second)).state === 'blocked');
      release.open();
      await publications.waitFor(second);
      expect([calls, await publications.status(first)]).toEqual([[1, 2], { state: 'cancelled' }]);
    });
  });

  describe('in a transaction', () => {
    /** Resolves with the id while the transaction, which is on no database, is still open. */
    async function submitIn({ transactions, publications }: Awaited<ReturnType<typeof start>>) {
      const [submitted, end] = [gate<string>(), gate<boolean>()];
      const ended = transactions
        .run(
          (work) => work({}),
          async () => {
            const id = await publications.submit(new Parcel(1));
            calls.push((await reasonOf(publications.waitFor(id))).message);
            calls.push((await reasonOf(publications.abort(id))).message);
            submitted.open(id);
            if (!(await end.passed)) fail('Roll back.');
          },
        )
        .catch(() => {});
      return { id: await submitted.passed, end: (commits: boolean) => (end.open(commits), ended) };
    }

    it('the id is known at once, and a waiter outside gets the result after the commit', async () => {
      const app = await start(kind, [listener('a', true, (_, { id }) => id)]);
      const { id, end } = await submitIn(app);
      expect(calls).toEqual(range(2).map(() => expect.stringContaining('Make the call after the commit')));
      expect(await app.publications.status(id)).toEqual({ state: 'waiting' });
      const waiting = app.publications.waitFor(id);
      await end(true);
      expect(await waiting).toBe(id);
    });

    it('a rollback rejects the waiters, early and late', async () => {
      const app = await start(kind, [listener('a')]);
      const { id, end } = await submitIn(app);
      const waiting = reasonOf(app.publications.waitFor(id));
      const aborting = app.publications.abort(id);
      await end(false);
      expect((await waiting).message).toContain('its transaction was rolled back');
      await expect(app.publications.waitFor(id)).rejects.toThrow('its transaction was rolled back');
      expect([await aborting, await app.publications.status(id)]).toEqual([false, { state: 'unknown' }]);
      expect(await app.publications.list()).toEqual([]);
    });

    if (kind !== SERVER) return;

    it('a waiter on another instance waits for the commit', async () => {
      const app = await start(kind, [listener('a', true, () => 'done')]);
      const other = await start(kind, [], scaled(1));
      const { id, end } = await submitIn(app);
      const waiting = other.publications.waitFor(id);
      expect(await other.publications.status(id)).toEqual({ state: 'unknown' });
      await end(true);
      expect(await waiting).toBe('done');
    });

    it('a waiter on another instance gives up on one that never commits', async () => {
      const app = await start(kind, [listener('a')]);
      const other = await start(kind, [], { ...scaled(0.02), workers: false });
      const { id, end } = await submitIn(app);
      await end(false);
      await expect(other.publications.waitFor(id)).rejects.toThrow('has rolled back or is still open');
    });
  });
});

describe(`across instances on ${SERVER}`, () => {
  it('a publisher that lacks the listener follows the progress, and gets the result', async () => {
    const { provider, began, release } = held();
    const worker = await start(SERVER, [provider]);
    const { publications } = await start(SERVER, []);
    const id = await publications.submit(new Parcel('file'));
    const waiting = publications.waitFor(id);
    for (const percent of [10, 50]) await worker.publications.setProgress(await began, percent);
    await until(async () => (await publications.status(id)).progress === 50);
    release();
    expect(await waiting).toBe('file');
  });

  it('the last progress is stored when the app closes', async () => {
    const { provider, began, release } = held();
    const worker = await start(SERVER, [provider]);
    const { publications } = await start(SERVER, []);
    const id = await publications.submit(new Parcel('file'));
    for (const percent of [10, 100]) await worker.publications.setProgress(await began, percent);
    release();
    await worker.app.close();
    expect(await publications.status(id)).toEqual({ state: 'delivered', progress: 100, result: 'file' });
  });

  it('abort reaches the signal on the instance that has the delivery', async () => {
    const { provider, began } = held();
    await start(SERVER, [provider]);
    const { publications } = await start(SERVER, []);
    const id = await publications.submit(new Parcel(1));
    const { signal } = await began;
    expect(await publications.abort(id)).toBe(true);
    await expect(publications.waitFor(id)).rejects.toThrow('it was cancelled');
    expect([signal.aborted, calls]).toEqual([true, [1]]);
  });

  it.each([undefined, 'a key'])(
    "an event that the worker's condition refuses is cancelled (%s)",
    async (key) => {
      await start(SERVER, [filtered('a', () => false)]);
      const { publications } = await start(SERVER, []);
      const id = await publications.submit(new Parcel(1), { idempotencyKey: key });
      await expect(publications.waitFor(id)).rejects.toThrow('it was cancelled');
    },
  );
});

it(`a submitted delivery commits or rolls back with a transaction on ${SERVER}, under its id`, async () => {
  const { publications } = await start(SERVER, [listener('a', true, (parcel, { id }) => [echo(parcel), id])]);
  const url = placeOf(SERVER).connectionString!;
  const client: any = url.startsWith('mysql') ? await mysql.createConnection(url) : new pg.Client(url);
  if (client instanceof pg.Client) await client.connect();
  const submitAnd = async (end: string): Promise<string> => {
    await client.query('BEGIN');
    const id = await publications.submit(new Parcel(end));
    await expect(publications.waitFor(id)).rejects.toThrow('Make the call after the commit');
    await client.query(end);
    return id;
  };
  try {
    await expect(publications.waitFor(await submitAnd('ROLLBACK'))).rejects.toThrow('was rolled back');
    const id = await submitAnd('COMMIT');
    expect(await publications.waitFor(id)).toEqual(['COMMIT', id]);
    expect(calls).toEqual(['COMMIT']);
  } finally {
    await client.end();
  }
});

describe('the choice of a listener', () => {
  const startWith = (...providers: unknown[]) => start(KINDS[0], providers);

  it('refuses an event that no durable listener hears, before any other gets it', async () => {
    class InLine {
      @OnApplicationEvent(Ping) hear() {
        calls.push('in line');
      }
    }
    const { publications } = await startWith(InLine, listener('a'));
    await expect(publications.submit(new Ping())).rejects.toThrow(
      'Cannot submit Ping: no durable listener hears it',
    );
    expect(calls).toEqual([]);
  });

  it('takes listenerId if several hear it, and delivers to the others too', async () => {
    const { publications, settled } = await startWith(...['a', 'b'].map((id) => filtered(id, () => true)));
    await expect(publications.submit(new Parcel(1))).rejects.toThrow(
      'several durable listeners hear it: a, b',
    );
    await expect(publications.submit(new Parcel(1), { listenerId: 'c' })).rejects.toThrow('Use one of: a, b');
    expect(await publications.waitFor(await publications.submit(new Parcel(1), { listenerId: 'b' }))).toBe(
      'b',
    );
    await settled();
    expect(calls.sort()).toEqual(['a', 'b']);
  });

  it('goes by the conditions, and stores nothing if they refuse', async () => {
    const { publications, settled } = await startWith(
      ...['csv', 'pdf'].map((id) => filtered(id, ({ content }) => content === id)),
    );
    expect(await publications.waitFor(await publications.submit(new Parcel('pdf')))).toBe('pdf');
    await expect(publications.submit(new Parcel('xml'))).rejects.toThrow('of csv, pdf refuses it');
    await expect(publications.submit(new Parcel('csv'), { listenerId: 'pdf' })).rejects.toThrow(
      'of pdf refuses it',
    );
    await settled();
    expect(calls).toEqual(['pdf']);
  });

  it('refuses a listener that runs on every instance', async () => {
    const { publications } = await startWith(listener('a', { everyInstance: true }));
    await expect(publications.submit(new Parcel(1))).rejects.toThrow('has no single result');
  });

  it('is not known before the app is refreshed', async () => {
    @Injectable()
    class Early {
      constructor(private readonly publications: EventPublications) {}
      async onModuleInit() {
        calls.push((await reasonOf(this.publications.submit(new Parcel(1)))).message);
      }
    }
    await startWith(Early, listener('a'));
    expect(calls).toEqual([expect.stringContaining('Submit from onApplicationBootstrap')]);
  });
});

it('refuses bad input, and names what is expected', async () => {
  const { provider, began, release } = held();
  const { publications } = await start(KINDS[0], [provider]);
  const id = await publications.submit(new Parcel(1));
  const delivery = await began;
  const refusals: [() => Promise<unknown>, string][] = [
    [() => publications.submit(undefined), 'undefined'],
    [() => publications.submit(new Parcel(1), { jobId: 1 } as any), 'unknown option "jobId"'],
    [() => publications.status("1' OR 1=1"), 'must be the id of a delivery'],
    [() => publications.abort({} as any), 'must be the id of a delivery'],
    [() => publications.waitFor(id, { timeoutSeconds: -1 }), '"timeoutSeconds" must be a number'],
    [() => publications.waitFor(id, { signal: {} as any }), 'must be an AbortSignal'],
    [() => publications.setProgress(id as any, 1), 'pass the delivery'],
    [() => publications.setProgress(delivery, 'x'.repeat(20_000)), 'over 10000 bytes'],
    [() => publications.setProgress(delivery, { next() {} }), 'progress.next: a function is no data'],
  ];
  for (const [call, message] of refusals) await expect(call()).rejects.toThrow(message);
  release();
  expect(await publications.waitFor(id)).toBe(1);
});
