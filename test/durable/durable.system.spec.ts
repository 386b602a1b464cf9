import { once } from 'node:events';
import { describe, expect, it } from '@jest/globals';
import { ClsPluginTransactional, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { Injectable, Module, Scope } from '@nestjs/common';
import { LazyModuleLoader } from '@nestjs/core';
import { ClsModule } from 'nestjs-cls';
import { ApplicationEvent, OnApplicationEvent } from 'nestjs-context-events';
import { withTransactionEvents } from 'nestjs-context-events/cls';
import { type Delivery, DurableEvent } from 'nestjs-context-events/durable';
import { calls, errors, expectErrors, fail, gate, Ping, warnings } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, Parcel, until } from '../support/durable.js';
import { tablesOf } from '../support/tables.js';

const server = useDatabase();
const tables = tablesOf(server);
const { start, connect, postgres } = server;
const sorted = () => [...calls].sort();

describe('a delivery and the transaction of its publisher', () => {
  const adapters = {
    Knex: (tx) => ({
      executeSql: (text: string, values: unknown[] = []) => {
        const bindings = Object.fromEntries(values.map((value, at) => [`p${at + 1}`, value]));
        return tx.raw(text.replace(/\$(\d+)/g, ':p$1'), bindings);
      },
    }),
    Kysely: (tx) => ({
      executeSql: (sql: string, parameters: unknown[] = []) =>
        tx.executeQuery({ sql, parameters, query: { kind: 'RawNode' } }),
    }),
  };

  it.each(['pg', 'TypeORM', 'Drizzle', 'Knex', 'Kysely'])(
    'commit and roll back together with %s',
    async (name) => {
      const { open, savepoint, sql } = await connect(name);
      const { transactions, publish, publisher, drained } = await start(undefined, {
        adaptTransaction: adapters[name],
      });
      await server.sql('CREATE TABLE rows (id int)');
      await transactions.run(open, async (tx) => {
        await sql(tx, 'INSERT INTO rows VALUES (1)');
        await publish(new Parcel('committed'));
        expect(await server.stored()).toEqual([]);
        const inner = () => publish(new Parcel('savepoint')).then(() => fail('inner'));
        await transactions.run(savepoint(tx), inner, { savepoint: true }).catch(() => {});
        publisher.publishAndForget(new Parcel('not awaited'));
      });
      const failing = async () => {
        await publish(new Parcel('rolled back'));
        publisher.publishAndForget(new Parcel('rolled back'));
        fail('work');
      };
      await expect(transactions.run(open, failing)).rejects.toThrow('work');
      await drained();
      // A write outside the transaction would be warned of.
      expect([sorted(), errors, warnings]).toEqual([['committed', 'not awaited'], [], []]);
    },
  );

  it('go together under @nestjs-cls/transactional', async () => {
    const { source } = await connect('TypeORM');
    const db = { module: class Db {}, providers: [{ provide: 'db', useValue: source }], exports: ['db'] };
    const adapter = withTransactionEvents(new TransactionalAdapterTypeOrm({ dataSourceToken: 'db' }));
    const imports = [
      ClsModule.forRoot({ plugins: [new ClsPluginTransactional({ imports: [db], adapter })] }),
    ];
    const { app, publish, drained } = await start(undefined, {}, { imports });
    const host: any = app.get(TransactionHost);
    await host.withTransaction(() => publish(new Parcel('committed')));
    await host
      .withTransaction(() => publish(new Parcel('rolled back')).then(() => fail('work')))
      .catch(() => {});
    await drained();
    expect([calls, warnings]).toEqual([['committed'], []]);
  });

  it('is an error, past any handler, with a handle that is in no transaction', async () => {
    const { transactions, publish } = await start(undefined, {}, { options: { errorHandler: () => {} } });
    const work = () => publish(new Parcel('never'));
    for (const name of ['pg', 'TypeORM', 'Drizzle']) {
      const { source } = await connect(name);
      const notATransaction = (run) => run(source.manager ?? source);
      await expect(transactions.run(notATransaction, work)).rejects.toThrow(
        /Cannot store a durable event in this/,
      );
    }
    expect(await server.stored()).toEqual([]);
  });

  it('follows a transaction of an unknown library, and is an error with a handle of one that is only named', async () => {
    const { transactions, publisher, publish, drained } = await start();
    const transaction = { unknown: 'library' };
    await expect(publisher.publishEvent(new Parcel('named'), { transaction })).rejects.toThrow(
      /set adaptTransaction/,
    );
    const open = (work) => work(transaction);
    await expect(
      transactions.run(open, () => publish(new Parcel('undone')).then(() => fail('work'))),
    ).rejects.toThrow('work');
    await transactions.run(open, () => publish(new Parcel('kept'))).then(drained);
    expect(calls).toEqual(['kept']);
  });

  it.each(['pg', 'TypeORM', 'Drizzle', 'Knex'])(
    'is stored with the commit if %s is in another database',
    async (name) => {
      const { open } = await connect(name, await postgres.database());
      const adaptTransaction = () => (name === 'Knex' ? 'other-database' : undefined);
      const { transactions, publish, publications, drained } = await start(undefined, { adaptTransaction });
      await publications.pause('a');
      await transactions.run(open, async () => {
        const event = new Parcel(['as published']);
        await publish(event);
        event.content.pop();
        expect(await server.stored()).toEqual([]);
      });
      expect(await server.stored()).toHaveLength(1);
      await publications.resume('a');
      await transactions
        .run(open, () => publish(new Parcel('rolled back')).then(() => fail('work')))
        .catch(() => {});
      await drained();
      expect(calls).toEqual([['as published']]);
    },
  );

  it('keeps the event out of the error when the write fails', async () => {
    const { source, open, sql } = await connect('Drizzle');
    const { transactions, publish } = await start();
    transactions.follow(source);
    const work = (tx) => sql(tx, 'SET TRANSACTION READ ONLY').then(() => publish(new Parcel('secret')));
    const error: any = await open(work).catch((thrown) => thrown);
    expect(error.message).toMatch(/read-only transaction/);
    expect(error.stack).not.toContain('secret');
  });
});

describe('failures', () => {
  it('are retried with backoff, for that listener and that event only', async () => {
    const began: number[] = [];
    const flaky = ({ content }, { attempt }) => {
      calls.push(`flaky ${content} ${attempt}`);
      if (content === 'bad' && began.push(Date.now()) < 3) fail('not yet');
    };
    const durable = { retryDelaySeconds: 100 };
    const { publish, publications, drained } = await start([
      listener('flaky', durable, flaky),
      listener('steady'),
    ]);
    await Promise.all([publish(new Parcel('bad')), publish(new Parcel('good'))]);
    const delays: number[] = [];
    for (const attempts of [1, 2]) {
      const { id, dueAt } = (await until(async () =>
        (await publications.list({ state: 'retrying' })).find((each) => each.attempts === attempts),
      ))!;
      delays.push((dueAt!.getTime() - began.at(-1)!) / 1000);
      await publications.runNow(id);
    }
    await drained();
    expect(sorted()).toEqual(['bad', 'flaky bad 1', 'flaky bad 2', 'flaky bad 3', 'flaky good 1', 'good']);
    expect([delays[0] >= 100, delays[1] >= 200]).toEqual([true, true]);
    expect(errors).toEqual([1, 2].map(() => expect.stringContaining('flaky failed on Parcel: not yet')));
  });

  it('end in a list, from which they are resubmitted or discarded', async () => {
    expectErrors(/failed on Parcel: no/);
    let broken = true;
    const id = `it's "odd"; --\0 /0041 \ud800`;
    const handle = ({ content }, delivery) => (broken ? fail(`no\0 ${content}`) : calls.push(delivery.id));
    const { publish, publications, drained } = await start([
      listener(id, { retries: 1, retryDelaySeconds: 0 }, handle),
    ]);
    for (const content of [1, 2, 3, 4]) await publish(new Parcel(content));
    await drained();
    const [first, second] = await publications.failed({ listenerId: id, limit: 2 });
    expect(first).toMatchObject({
      listenerId: id,
      eventName: 'test.parcel',
      error: 'no\uFFFD 1',
      attempts: 2,
    });
    expect(first.event).toBeInstanceOf(Parcel);
    expect(first.failedAt.getTime()).toBeGreaterThanOrEqual(first.publishedAt.getTime());
    expect(await publications.failed({ listenerId: 'other' })).toEqual([]);
    expect(await publications.discard([second.id])).toBe(1);
    expect(await publications.failed({ after: second.id })).toHaveLength(2);

    broken = false;
    expect(await publications.resubmit(first.id)).toBe(1);
    await drained();
    expect(calls).toEqual([first.id]);
    const counts = {
      pending: 0,
      active: 0,
      failed: 2,
      oldestPendingSeconds: 0,
      retrying: 0,
      delayed: 0,
      blocked: 0,
    };
    expect(await publications.counts()).toEqual({
      ...counts,
      listeners: [{ ...counts, listenerId: id, registered: true, paused: false }],
    });
    expect(await publications.resubmit({ listenerId: id })).toBe(2);
    await expect(publications.discard({} as any)).rejects.toThrow(/"listenerId" must be/);
    await expect(publications.resubmit("1' OR true")).rejects.toThrow(/"id" must be the id of/);
  });

  it('include a timeout, which aborts the signal and spares the rest of the batch', async () => {
    expectErrors(/took over 1 s/);
    const handle = ({ content }, { signal }) =>
      content === 'hangs' ? once(signal, 'abort').then(() => calls.push('aborted')) : calls.push(content);
    const { open } = await connect('pg');
    const parts = await start([listener('a', { retries: 0, timeoutSeconds: 1 }, handle)]);
    await parts.transactions.run(open, () =>
      Promise.all(['hangs', 'quick'].map((it) => parts.publish(new Parcel(it)))),
    );
    await parts.drained();
    expect(calls).toEqual(['quick', 'aborted']);
    expect(await parts.publications.failed()).toMatchObject([
      { error: expect.stringContaining('timeoutSeconds') },
    ]);
  });

  it('and waiting deliveries never expire, while finished ones go', async () => {
    expectErrors(/broken/);
    const handle = ({ content }) => content !== 'fine' && fail('broken');
    const providers = [
      listener('failed', { retries: 0 }, handle),
      listener('retry', { retryDelaySeconds: 3600 }, handle),
    ];
    const first = await start(providers);
    for (const content of ['fine', 'bad']) await first.publish(new Parcel(content));
    await until(async () => {
      const { pending, active, retrying, failed } = await first.publications.counts();
      return [pending, active, retrying, failed].join() === '1,0,1,1';
    });
    await first.app.close();
    await tables.ageDeliveries('50 years');
    const { publications } = await start(providers, { workers: false });
    expect((await publications.list()).map(({ state }) => state).sort()).toEqual(['failed', 'retrying']);
  });

  it('keep and report a delivery whose listener or event name is gone', async () => {
    const providers = [listener('gone', { retries: 0 }), listener('stays', { retries: 0 })];
    const first = await start(providers, { workers: false });
    await first.publish(new Parcel('kept'));
    await first.app.close();
    for (const { id } of await server.stored())
      await tables.replaceData(id, { ...(await tables.dataOf(id)), event: 'old.name' });

    const { publications } = await start([listener('stays')]);
    expect(warnings).toEqual([
      expect.stringContaining('1 stored events are kept for the durable listener gone'),
    ]);
    const failure = await until(async () => (await publications.failed())[0]);
    expect(failure).toMatchObject({
      eventName: 'old.name',
      error: expect.stringContaining('No class has @DurableEvent'),
    });
    expect(errors).toEqual([expect.stringContaining('stays failed on UnreadableEvent')]);
    expect((await publications.counts()).listeners).toContainEqual(
      expect.objectContaining({ listenerId: 'gone', registered: false, pending: 1, active: 0, failed: 0 }),
    );
    expect(await publications.discard({ listenerId: 'gone' })).toBe(0);
    expect(await publications.discard({ listenerId: 'gone', pending: true })).toBe(1);
  });
});

describe('events with one key', () => {
  const key = ({ content }) => `\0${content[0]}`;
  const numbersOf = (name: string) =>
    (calls as any[]).filter(([it]) => it === name).map(([, number]) => number);

  it('arrive in order across instances, through a retry, from one transaction or from none', async () => {
    expectErrors(/Parcel: once/);
    const handle = ({ content }, { attempt }) =>
      content[1] === 3 && attempt === 1 ? fail('once') : calls.push(content);
    const providers = [listener('a', { key, retryDelaySeconds: 0 }, handle)];
    const [one] = await Promise.all([start(providers), start(providers), start(providers)]);
    const numbers = Array.from({ length: 30 }, (_, number) => number);
    const publishAll = (name: string) =>
      Promise.all(numbers.map((number) => one.publish(new Parcel([name, number]))));
    await Promise.all([
      one.transactions.run((await connect('pg')).open, () => publishAll('x')),
      publishAll('y'),
    ]);
    await one.drained();
    expect([numbersOf('x'), numbersOf('y')]).toEqual([numbers, numbers]);
  });

  it('arrive in publish order even if the transactions began the other way round', async () => {
    const { open } = await connect('pg');
    const { transactions, publish, publications, drained } = await start([listener('a', { key })]);
    await publications.pause('a');
    await transactions.run(open, async () => {
      await transactions.run(open, () => publish(new Parcel(['x', 1])));
      await publish(new Parcel(['x', 2]));
    });
    await publications.resume('a');
    await drained();
    expect(numbersOf('x')).toEqual([1, 2]);
  });

  it('wait behind a failed one until it is discarded, also once the listener has lost its key', async () => {
    expectErrors(/broken/);
    const handle = ({ content }) => (content === 'x1' ? fail('broken') : calls.push(content));
    const first = await start([listener('a', { key, retries: 0 }, handle)]);
    for (const content of ['x1', 'x2', 'y1']) await first.publish(new Parcel(content));
    await until(async () => (await first.publications.counts()).failed === 1 && calls.length === 1);
    await first.app.close();
    const { publish, publications, drained } = await start();
    await publish(new Parcel('z1'));
    await until(() => calls.includes('z1'));
    expect(calls).toEqual(['y1', 'z1']);
    await publications.discard({ listenerId: 'a' });
    await drained();
    expect(calls).toEqual(['y1', 'z1', 'x2']);
  });
});

describe('a durable listener', () => {
  it('may be scoped and lazy, filters at the publish, and may reply', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class Scoped {
      @OnApplicationEvent({ durable: true, id: 'scoped', condition: (event: Parcel) => event.content > 1 })
      hear(event: Parcel, { attempt }: Delivery) {
        return new Ping(event.content * 10 + attempt);
      }
    }
    @Module({ providers: [Scoped] })
    class Lazy {}
    const { app, publish, multicaster, publications, drained } = await start([]);
    multicaster.on(Ping, ({ value }) => calls.push(value));
    await app.get(LazyModuleLoader).load(() => Lazy);
    await server.subscribed('scoped');
    await publications.pause('scoped');
    for (const content of [1, 2]) await publish(new Parcel(content));
    expect(await publications.list()).toHaveLength(1);
    await publications.resume('scoped').then(drained);
    expect(calls).toEqual([21]);
  });

  it('runs no more than concurrency at once', async () => {
    let running = 0;
    const handle = async () => {
      calls.push(++running);
      await server.sql('SELECT 1');
      running--;
    };
    const { transactions, publish, drained } = await start([listener('a', { concurrency: 5 }, handle)]);
    const work = () => Promise.all(Array.from({ length: 40 }, () => publish(new Parcel(0))));
    await transactions.run((await connect('pg')).open, work);
    await drained();
    expect(calls).toHaveLength(40);
    expect(Math.max(...(calls as number[]))).toBeLessThanOrEqual(5);
  });

  it('is waited for at shutdown, and what shutdown hooks publish is stored', async () => {
    const entered = gate();
    const slow = () => (
      entered.open(),
      server.sql('SELECT pg_sleep(0.1)').then(() => calls.push('finished'))
    );
    const hooks = {
      onModuleDestroy: () => calls.push('destroyed'),
      onApplicationShutdown: () => parts.publisher.publishAndForget(new Parcel('last')),
    };
    const parts = await start([listener('a', true, slow), { provide: 'hooks', useValue: hooks }]);
    await parts.publish(new Parcel('first'));
    await entered.passed;
    await parts.app.close();
    expect(calls).toEqual(['finished', 'destroyed']);
    expect((await server.stored()).map(({ state }) => state)).toEqual(['waiting']);
  });

  it('that hangs is named at shutdown, and its delivery is kept', async () => {
    expectErrors(/closed during this attempt/);
    const entered = gate();
    const providers = [listener('stuck', true, () => (entered.open(), gate().passed))];
    const { app, publish } = await start(providers, {}, { options: { shutdownTimeoutMs: 20 } });
    await publish(new Parcel(1));
    await entered.passed;
    await app.close();
    expect(warnings).toEqual([expect.stringContaining('stuck on Parcel')]);
    expect(await server.stored()).toMatchObject([{ state: 'retrying' }]);
  });

  @DurableEvent('test.parcel')
  class Namesake {}
  const hearing = (type) => {
    class Listener {
      @OnApplicationEvent(type, { durable: true, id: 'b' }) hear() {}
    }
    return Listener;
  };

  it.each<[string, any[], object, RegExp]>([
    ['a repeated id', [listener('a'), listener('a')], {}, /a: two durable listeners have this id/],
    ['a class with no name', [hearing(Ping)], {}, /b: Ping has no stored name/],
    [
      'every delivery',
      [hearing(ApplicationEvent)],
      {},
      /b: ApplicationEvent covers events that cannot be stored/,
    ],
    ['two classes with one name', [listener('a'), hearing(Namesake)], {}, /Parcel and Namesake both have/],
    ['two stores', [], { dataDir: 'data' }, /name two stores/],
    ['an unset variable', [], { connectionString: undefined }, /"connectionString" is undefined/],
    ['SQL in the schema', [], { schema: 'a; DROP' }, /"schema" must be/],
  ])('fails start-up for %s', async (_, providers, store, message) => {
    await expect(start(providers, store)).rejects.toThrow(message);
  });

  it('fails start-up if the database cannot be opened', async () => {
    await expect(start([], { connectionString: `${server.url}_missing` })).rejects.toThrow(
      /does not exist. Check connectionString/,
    );
  });
});
