import { randomUUID } from 'node:crypto';
import { describe, expect, it } from '@jest/globals';
import { RetryLater } from 'nestjs-context-events/durable';
import { recordEvents, withInMemoryStore } from 'nestjs-context-events/testing';
import { calls, fail, gate, turn } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { bootDurable, listener, Parcel, range, until } from '../support/durable.js';
import { useEmbedded } from '../support/embedded.js';
import { DELIVERIES, tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const embedded = useEmbedded();

const HOUR = 3600;
const byFirstLetter = ({ content }) => content[0];
const failing = ({ content }) => fail(content);

describe.each(['in memory', 'embedded', 'PostgreSQL'])('the store, %s,', (kind) => {
  // The embedded store runs the server's SQL, and takes seconds to open. So it gets only the main paths.
  const inDetail = kind === 'embedded' ? () => {} : it;

  async function start(providers: any[], store: object = {}) {
    const place = kind === 'embedded' ? embedded() : { connectionString: server.url };
    const override = kind === 'in memory' ? withInMemoryStore : undefined;
    const parts = await bootDurable(
      { ...place, ...store },
      { providers, override, options: { errorHandler: () => {} } },
    );
    const { settled } = recordEvents(parts.app);
    return {
      ...parts,
      settled: (timeoutMs = 60_000) => settled({ timeoutMs, allowFailures: true }),
      send: (...contents: unknown[]) => Promise.all(contents.map((each) => parts.publish(new Parcel(each)))),
      counted: (expected: object) =>
        until(async () => {
          const counts = await parts.publications.counts();
          return Object.entries(expected).every(([name, count]) => counts[name] === count);
        }),
    };
  }

  it('shows an outage as one error group at once, and runs that group when the partner is back', async () => {
    const answer = gate();
    let isDown = true;
    const handle = async ({ content }) => {
      await answer.passed;
      if (isDown)
        fail(content === 0 ? 'No such customer' : `503 for order ${content}, trace ${randomUUID()}`);
      calls.push(content);
    };
    const { publications, send, counted } = await start([listener('a', { retryDelaySeconds: HOUR }, handle)]);
    await send(...range(21));
    await counted({ active: 21 });
    // The in-memory store would retry at once.
    await publications.pause('a');
    answer.open();
    await counted({ retrying: 21, pending: 21, failed: 0 });

    const [outage, other, ...rest] = await publications.errorGroups();
    expect([outage, other, rest]).toEqual([
      {
        fingerprint: expect.stringMatching(/^[0-9a-f]{16}$/),
        listenerId: 'a',
        message: expect.stringContaining('503 for order'),
        count: 20,
        firstAt: expect.any(Date),
        lastAt: expect.any(Date),
      },
      expect.objectContaining({ message: 'No such customer', count: 1 }),
      [],
    ]);
    expect(await publications.errorGroups({ state: 'failed' })).toEqual([]);
    expect(await publications.list({ error: other.fingerprint })).toMatchObject([
      { state: 'retrying', attempts: 1, error: 'No such customer', dueAt: expect.any(Date) },
    ]);

    isDown = false;
    expect(await publications.cancel({ error: other.fingerprint })).toBe(1);
    expect(await publications.runNow({ error: outage.fingerprint })).toBe(20);
    await publications.resume('a');
    await counted({ pending: 0, active: 0 });
    expect(new Set(calls)).toEqual(new Set(range(21).slice(1)));
  });

  inDetail('groups errors that differ only in numbers or ids, and each listener by itself', async () => {
    const { publications, send, settled } = await start(
      ['a', 'b'].map((id) => listener(id, { retries: 0 }, failing)),
    );
    const long = 'x '.repeat(250);
    await send('No ord_1a in 3.5 s', 'No 77-b in 10.25 s', 'No deadbeefcafe in 1.0 s');
    await send(`${long}this`, `${long}that`, 'No face in 1.0 s');
    await settled();
    const groups = await publications.errorGroups();
    expect(groups.map(({ count }) => count)).toEqual([3, 3, 2, 2, 1, 1]);
    expect(new Set(groups.map(({ fingerprint }) => fingerprint)).size).toBe(6);
    expect(await publications.errorGroups({ listenerId: 'b' })).toHaveLength(3);
  });

  inDetail('keeps the first error and the latest nine, also through runNow', async () => {
    const handle = (_, { attempt }) => fail(attempt === 1 ? 'The cause' : `An effect, ${attempt}`);
    const { publications, send, settled } = await start([
      listener('a', { retries: 11, retryDelaySeconds: 0 }, handle),
    ]);
    await send('content').then(() => settled());
    const [{ id }] = await publications.list();
    expect(await publications.runNow(id.toUpperCase())).toBe(1);
    await settled();
    const { errors, event, ...summary } = (await publications.get(id))!;
    expect(errors.map(({ attempt }) => attempt)).toEqual([1, 5, 6, 7, 8, 9, 10, 11, 12, 13]);
    expect(errors[0]).toEqual({
      attempt: 1,
      at: expect.any(Date),
      message: 'The cause',
      stack: expect.stringContaining('operating.slow.spec'),
    });
    expect([event instanceof Parcel, (event as Parcel).content]).toEqual([true, 'content']);
    expect(await publications.list()).toEqual([summary]);
    expect(summary).toEqual({
      id,
      listenerId: 'a',
      eventName: 'test.parcel',
      state: 'failed',
      attempts: 13,
      publishedAt: expect.any(Date),
      error: 'An effect, 13',
    });
    expect(await publications.get(randomUUID())).toBeUndefined();
  });

  inDetail('takes any text as a listener id, a filter or an error, and cuts a long error', async () => {
    const odd = `<script>'"\\; --$1\u0000\u001b%`;
    const { publications, send, settled } = await start([
      listener(odd, { retries: 0 }, () => fail(odd + 'é'.repeat(1_000_000))),
    ]);
    await send(1).then(() => settled());
    await publications.pause(odd);
    const [group] = await publications.errorGroups({ listenerId: odd });
    const [{ id }] = await publications.list({ listenerId: odd, error: group.fingerprint });
    const details = await publications.get(id);
    expect([group.listenerId, group.message.slice(0, 17)]).toEqual([odd, odd.slice(0, 17)]);
    const [{ message, stack }] = details!.errors;
    const lengths = [group.message, details!.error!, message, stack!].map(({ length }) => length);
    expect(Math.max(...lengths)).toBeLessThan(10_000);
    expect((await publications.counts()).listeners).toMatchObject([{ listenerId: odd, paused: true }]);
    expect(await publications.cancel({ eventName: odd })).toBe(0);
    expect(await publications.cancel({ listenerId: odd })).toBe(1);
  });

  it('names the event that holds a key, and cancelling that one frees the key', async () => {
    const handle = ({ content }) => (content === 'a1' ? fail('broken') : calls.push(content));
    const { publications, send, counted, settled } = await start([
      listener('a', { retries: 0, key: byFirstLetter }, handle),
    ]);
    await send('a1', 'a2', 'a3', 'b1');
    await counted({ failed: 1, blocked: 2, pending: 2, active: 0 });
    const [holder] = await publications.list({ state: 'failed' });
    const blocked = await publications.list({ state: 'blocked' });
    expect(blocked.map(({ blockedBy }) => blockedBy)).toEqual([holder.id, holder.id]);
    expect(await publications.runNow(blocked[0].id)).toBe(0);
    expect(await publications.cancel([holder.id, holder.id, blocked[0].id])).toBe(2);
    await settled();
    expect(calls).toEqual(['b1', 'a3']);
  });

  inDetail('runs none of the events of a key while it cancels them all', async () => {
    const handle = ({ content }) => (content === 'a0' ? fail('broken') : calls.push(content));
    const { publications, send, counted, settled } = await start([
      listener('a', { retries: 0, key: byFirstLetter }, handle),
    ]);
    await send(...range(1100).map((number) => `a${number}`));
    await counted({ failed: 1, blocked: 1099 });
    expect(await publications.cancel({ listenerId: 'a' })).toBe(1100);
    await send('a later').then(() => settled());
    expect(calls).toEqual(['a later']);
  });

  inDetail(
    'runs each delayed event of a burst once, if runNow comes straight after their publish',
    async () => {
      // In memory only a debounce waits.
      const [count, delay] =
        kind === 'in memory'
          ? [300, { debounce: { key: ({ content }) => `${content}`, seconds: HOUR } }]
          : [3000, { delaySeconds: HOUR }];
      const { publications, send, counted } = await start([listener('a', { ...delay, concurrency: 200 })]);
      await send(...range(count));
      expect(await publications.runNow({ listenerId: 'a' })).toBe(count);
      await counted({ pending: 0, active: 0, failed: 0 });
      expect([calls.length, new Set(calls).size]).toEqual([count, count]);
    },
  );

  inDetail('counts and runs none of 5,000 events, if cancel comes straight after their publish', async () => {
    const { publications, send, settled } = await start([listener('a')]);
    await publications.pause('a');
    await send(...range(5000));
    expect(await publications.cancel({ listenerId: 'a' })).toBe(5000);
    await publications.resume('a');
    await send('later').then(() => settled());
    expect(calls).toEqual(['later']);
  });

  it('pauses one listener, lets its attempt finish, stores its events, and resumes it', async () => {
    const finish = gate();
    const { publications, send, counted, settled } = await start([
      listener('a', true, ({ content }) => finish.passed.then(() => calls.push(`a${content}`))),
      listener('b', true, () => {}),
    ]);
    await send(1);
    await counted({ active: 1, pending: 0 });
    await publications.pause('a');
    await publications.pause('a');
    await send(2);
    await expect(settled(100)).rejects.toThrow('Running: a on Parcel');
    finish.open();
    await counted({ active: 0, pending: 1 });
    await settled();
    expect([calls, (await publications.counts()).listeners]).toMatchObject([
      ['a1'],
      [{ paused: true }, { paused: false }],
    ]);
    await publications.resume('a');
    await settled();
    expect(calls).toEqual(['a1', 'a2']);
  });

  inDetail(
    'shows a postponed event as delayed and with no error, and cancels all but an active one',
    async () => {
      const finish = gate();
      const handle = ({ content }) => {
        if (content === 'slow') return finish.passed;
        if (calls.push(content) <= 2) throw new RetryLater(HOUR);
      };
      const { publications, send, counted } = await start([listener('a', true, handle)]);
      await send('first', 'second', 'slow');
      await counted({ delayed: 2, pending: 2, active: 1, retrying: 0, oldestPendingSeconds: 0 });
      const [first, , slow] = await publications.list();
      expect([first.state, first.attempts, first.error]).toEqual(['delayed', 0, undefined]);
      expect(first.dueAt!.getTime()).toBeGreaterThan(Date.now() + 3_000_000);
      expect([slow.state, slow.attempts, await publications.errorGroups()]).toEqual(['active', 1, []]);
      expect(await publications.runNow([first.id, slow.id])).toBe(1);
      await counted({ pending: 1, active: 1 });
      expect(await publications.cancel({ olderThanSeconds: 0 })).toBe(1);
      expect(await publications.list()).toEqual([slow]);
      expect(calls).toEqual(['first', 'second', 'first']);
      finish.open();
    },
  );

  inDetail(
    'lists pages of the events that pass every part of a filter, also of a listener that is gone',
    async () => {
      const { publications, multicaster, send } = await start([listener('a')], { workers: false });
      const remove = multicaster.on(Parcel, () => {}, { id: 'gone', durable: true });
      await send(0);
      await until(async () => (await publications.list({ listenerId: 'gone' })).length === 1);
      await send(1, 2);
      remove();
      const all = await publications.list();
      const page = await publications.list({ limit: 4 });
      expect([...page, ...(await publications.list({ after: page[3].id }))]).toEqual(all);
      expect(all.map(({ state }) => state)).toEqual(Array(6).fill('waiting'));
      const filter = {
        listenerId: 'gone',
        eventName: 'test.parcel',
        state: 'waiting',
        olderThanSeconds: 0,
      } as const;
      expect(await publications.list(filter)).toHaveLength(3);
      for (const other of [{ eventName: 'test' }, { state: 'delayed' }, { olderThanSeconds: HOUR }] as const)
        expect(await publications.list({ ...filter, ...other })).toEqual([]);
      expect(await publications.get(all[0].id)).toMatchObject({ errors: [], attempts: 0 });
      expect([await publications.runNow({}), await publications.cancel(filter)]).toEqual([0, 3]);
      expect((await publications.counts()).pending).toBe(3);
    },
  );

  inDetail('refuses a wrong filter, state, id or listener id, and changes nothing', async () => {
    const { publications, send, settled } = await start([listener('a', { retries: 0 }, failing)]);
    await send('broken').then(() => settled());
    const before = await publications.list();
    const unknown = 'the store knows no listener "b"';
    for (const [method, input, message] of [
      ['cancel', {}, 'an empty filter would delete every delivery'],
      ['cancel', { listenerId: undefined }, '"listenerId" must be a string'],
      ['cancel', undefined, '"selection" must be an id, an array of ids or a filter'],
      ['cancel', { listener: 'a' }, 'unknown option "listener"'],
      ['cancel', { listenerId: 'a', limit: 1 }, 'unknown option "limit"'],
      ['cancel', { listenerId: null }, '"listenerId" must be a string'],
      ['cancel', { state: 'active' }, '"state" must be one of waiting, delayed, blocked, retrying, failed'],
      ['cancel', { olderThanSeconds: NaN }, '"olderThanSeconds" must be a number'],
      ['cancel', [before[0].id, 'a'], '"id" must be the id of a delivery'],
      ['cancel', { listenerId: 'b' }, unknown],
      ['runNow', { state: 'blocked' }, '"state" must be one of delayed, retrying, failed'],
      ['runNow', { error: 'broken' }, '"error" must be the fingerprint of an error group'],
      ['runNow', { listenerId: 'b' }, unknown],
      ['list', { state: 'pending' }, '"state" must be one of waiting,'],
      ['list', { limit: 0 }, '"limit" must be a whole number'],
      ['list', { after: '1' }, '"after" must be the id of a delivery'],
      ['list', { listenerId: 'b' }, unknown],
      ['errorGroups', { listenerId: 'b' }, unknown],
      ['get', "1' OR true", '"id" must be the id of a delivery'],
      ['pause', undefined, '"listenerId" must be a string'],
      ['pause', 'b', unknown],
      ['resume', 'b', unknown],
    ] as const) {
      await expect(publications[method](input as never)).rejects.toThrow(`${method}(): ${message}`);
    }
    expect([await publications.cancel([]), await publications.runNow([])]).toEqual([0, 0]);
    expect(await publications.list()).toEqual(before);
    expect((await publications.counts()).listeners).toMatchObject([{ listenerId: 'a', paused: false }]);
  });

  inDetail(
    'has settled() leave a debounced event until the listeners that may replace it are done',
    async () => {
      const { send, settled, multicaster } = await start([
        listener('a', { debounce: { key: () => 'k', seconds: HOUR } }),
        listener('next', true, ({ content }) => (content < 5 ? new Parcel(content + 1) : undefined)),
      ]);
      multicaster.on(
        Parcel,
        ({ content }) => (content === 5 ? turn().then(() => new Parcel(6)) : undefined),
        {
          async: true,
        },
      );
      await send(0).then(() => settled());
      expect(calls).toEqual([6]);
    },
  );

  inDetail(
    'has settled() run an event that is postponed after a failure, and none of a paused listener',
    async () => {
      const handle = () => {
        if (calls.push('a') === 1) fail('broken');
        if (calls.length === 2) throw new RetryLater(HOUR);
      };
      const { publications, send, settled } = await start([
        listener('a', { retryDelaySeconds: 0 }, handle),
        listener('paused', { debounce: { key: () => 'k', seconds: HOUR } }),
      ]);
      await publications.pause('paused');
      await send(1).then(() => settled());
      expect(calls).toEqual(['a', 'a', 'a']);
      expect(await publications.list()).toMatchObject([{ listenerId: 'paused', state: 'delayed' }]);
    },
  );

  it('has settled() run debounced and postponed events at once', async () => {
    let postponements = 0;
    const handle = ({ content }) => (postponements++ < 2 ? fail(new RetryLater(HOUR)) : calls.push(content));
    const { send, settled } = await start([
      listener('a', { debounce: { key: byFirstLetter, seconds: HOUR } }, handle),
    ]);
    await send(...range(200).map((number) => `a${number}`), 'b0');
    await settled();
    expect([...calls].sort()).toEqual(['a199', 'b0']);
  });
});

describe('on PostgreSQL,', () => {
  const quiet = { options: { errorHandler: () => {} } };

  /** Resolves with a function that tells what each transaction has done to the table since. */
  async function watchChanges(table: string) {
    await server.sql(`CREATE TABLE changes (action text, transaction bigint DEFAULT txid_current());
      CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO changes VALUES (TG_OP); RETURN NULL; END';
      CREATE TRIGGER note AFTER UPDATE OR DELETE ON ${table} FOR EACH ROW EXECUTE FUNCTION note()`);
    const batches = `SELECT action || ' ' || count(*) AS batch FROM changes GROUP BY action, transaction ORDER BY transaction`;
    return async () => (await server.sql(batches)).map(({ batch }) => batch);
  }

  it('runNow and cancel change at most 1,000 events in one transaction', async () => {
    const { publish, publications } = await server.start([listener('a', { delaySeconds: HOUR })]);
    await publications.pause('a');
    await Promise.all(range(2100).map((number) => publish(new Parcel(number))));
    await tables.admitted();
    const batches = await watchChanges(DELIVERIES);
    expect(await publications.runNow({ state: 'delayed' })).toBe(2100);
    expect(await publications.cancel({ state: 'waiting' })).toBe(2100);
    expect(await batches()).toEqual(
      ['UPDATE', 'DELETE'].flatMap((action) => [1000, 1000, 100].map((count) => `${action} ${count}`)),
    );
  });

  it('cancel takes 30,000 ids at once, within the default timeout of a query', async () => {
    const { publish, publications } = await server.start(undefined, { queryTimeoutSeconds: undefined });
    await publications.pause('a');
    await publish(new Parcel(1));
    await tables.multiplyDeliveries(30_001);
    const ids: string[] = [];
    while (ids.length < 30_000)
      ids.push(...(await publications.list({ limit: 10_000, after: ids.at(-1) })).map(({ id }) => id));
    const left = await publications.list({ after: ids.at(-1) });
    expect([await publications.cancel(ids), await publications.list()]).toEqual([30_000, left]);
  });

  it('runNow and cancel read each event a few times, whatever the statistics say', async () => {
    const listeners = [listener('a', { delaySeconds: HOUR })];
    const first = await server.start(listeners);
    await first.publications.pause('a');
    await Promise.all(range(20_000).map((number) => first.publish(new Parcel(number))));
    await tables.admitted();
    await server.sql('ANALYZE');
    await first.app.close();
    const before = await tables.reads();

    const second = await server.start(listeners);
    expect(await second.publications.runNow({ listenerId: 'a' })).toBe(20_000);
    expect(await second.publications.cancel({ listenerId: 'a' })).toBe(20_000);
    await second.app.close();
    const readsOfEach = ((await tables.reads()).rows - before.rows) / 20_000;
    expect(readsOfEach).toBeGreaterThanOrEqual(2);
    expect(readsOfEach).toBeLessThan(10);
  });

  it.each([
    ['runNow', 'delayed', 20],
    ['cancel', 'delayed', 20],
    ['cancel', 'waiting', 0],
  ] as const)(
    '%s of what is %s knows the delays of events whose publisher lacks the listener',
    async (action, state, count) => {
      // It hears of new events only by its poll.
      await server.start([listener('a', { delaySeconds: HOUR })], { notify: false });
      const { publish, publications } = await server.start([]);
      await Promise.all(range(20).map((number) => publish(new Parcel(number))));
      expect(await publications[action]({ listenerId: 'a', state })).toBe(count);
    },
  );

  it('cancel takes the events of a listener that is gone in batches too', async () => {
    const first = await server.start([listener('gone')]);
    await first.app.close();
    const { publish, publications } = await server.start([]);
    await Promise.all(range(1100).map((number) => publish(new Parcel(number))));
    const batches = await watchChanges(DELIVERIES);
    expect(await publications.cancel({ listenerId: 'gone' })).toBe(1100);
    expect(await batches()).toEqual(['DELETE 1000', 'DELETE 100']);
  });

  it.each([1, 2, 5])(
    'pages of %i hold every delivery of an everyInstance listener on three instances',
    async (limit) => {
      const start = () => server.start([listener('cache', { everyInstance: true })]);
      const [, , { publish, publications }] = [await start(), await start(), await start()];
      await publications.pause('cache');
      for (const number of range(4)) await publish(new Parcel(number));
      await until(async () => (await publications.counts()).pending === 12);
      const listed = await publications.list({ limit });
      for (let before = 0; before < listed.length;) {
        before = listed.length;
        listed.push(...(await publications.list({ limit, after: listed.at(-1)!.id })));
      }
      expect(listed).toHaveLength(12);
      expect(listed).toEqual(await publications.list());
    },
  );

  it('settled() leaves a delay and a back-off as they are', async () => {
    const providers = [
      listener('delayed', { delaySeconds: HOUR }),
      listener('retrying', { retryDelaySeconds: HOUR }, failing),
      listener('debounced', { debounce: { key: () => 'k', seconds: HOUR } }),
    ];
    const { app, publish, publications } = await server.start(providers, {}, quiet);
    await publish(new Parcel('once'));
    await until(async () => {
      await expect(recordEvents(app).settled({ timeoutMs: 200 })).rejects.toThrow('were not done');
      return calls.length > 0;
    });
    const due = (await publications.list()).map(({ listenerId, attempts, dueAt }) => [
      listenerId,
      attempts,
      dueAt! > new Date(Date.now() + 3_000_000),
    ]);
    expect(due.filter(([listenerId]) => listenerId !== 'debounced').sort()).toEqual([
      ['delayed', 0, true],
      ['retrying', 1, true],
    ]);
  });
});
