import { AsyncLocalStorage } from 'node:async_hooks';
import { promiseHooks } from 'node:v8';
import { afterAll, beforeAll, beforeEach, describe, expect, it, jest } from '@jest/globals';
import {
  ClsPluginTransactional,
  Propagation,
  Transactional,
  TransactionHost,
} from '@nestjs-cls/transactional';
import { TransactionalAdapterDrizzleOrm } from '@nestjs-cls/transactional-adapter-drizzle-orm';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { ClsModule, ClsService } from 'nestjs-cls';
import { EventTransactions, TransactionPhase } from 'nestjs-context-events';
import { withTransactionEvents } from 'nestjs-context-events/cls';
import pg from 'pg';
import { boot, calls, compile, errors, fail, gate, Ping, Pong, turn, warnings } from '../support/app.js';
import { libraries, type Library } from '../support/libraries.js';
import { callsOf, committed, listening, rolledBack } from '../support/phases.js';
import { Postgres, query } from '../support/postgres.js';

const postgres = new Postgres();
let url: string;
beforeAll(async () => {
  url = await (await postgres.create()).database();
  await query(url, 'CREATE TABLE rows (id int UNIQUE DEFERRABLE INITIALLY DEFERRED)');
});
beforeEach(() => query(url, 'TRUNCATE rows'));
afterAll(() => postgres.destroy());

const saved = async () => (await query(url, 'SELECT id FROM rows ORDER BY id')).map(({ id }) => id);

const adapters = {
  TypeORM: () => new TransactionalAdapterTypeOrm({ dataSourceToken: 'db' }),
  Drizzle: () => new TransactionalAdapterDrizzleOrm({ drizzleInstanceToken: 'db' }),
};

const followable = Object.keys(libraries).filter((name) => name !== 'pg');

describe.each([
  ...Object.keys(libraries).map((name) => [name, 'run']),
  ...followable.flatMap((name) => ['follow', 'follow and run'].map((through) => [name, through])),
  ...Object.keys(adapters).flatMap((name) => ['cls', 'follow and cls'].map((through) => [name, through])),
])('%s through %s', (name, through) => {
  const hasCls = through.endsWith('cls');
  let library: Library;
  beforeAll(async () => void (library = await libraries[name](url)));
  afterAll(() => library.close());

  async function start() {
    const db = {
      module: class Db {},
      providers: [{ provide: 'db', useValue: library.source }],
      exports: ['db'],
    };
    const plugin = () =>
      new ClsPluginTransactional({ imports: [db], adapter: withTransactionEvents(adapters[name]()) });
    const parts = await listening({
      options: through.startsWith('follow') ? { follow: ['db'] } : {},
      imports: hasCls ? [ClsModule.forRoot({ plugins: [plugin()] })] : [db],
    });
    const host: any = hasCls ? parts.app.get(TransactionHost) : undefined;
    const run = (open, work, options?) =>
      through === 'follow' ? open(work) : parts.transactions.run(open, work, options);
    return {
      ...parts,
      host,
      transaction: (work): Promise<any> =>
        host ? host.withTransaction(Propagation.RequiresNew, () => work(host.tx)) : run(library.open, work),
      savepoint: (handle, work): Promise<any> =>
        host
          ? host.withTransaction(Propagation.Nested, () => work(host.tx))
          : library.makesSavepointsByHand
            ? parts.transactions.run(library.savepoint(handle), work, { savepoint: true })
            : run(library.savepoint(handle), work, { savepoint: through === 'run' }),
      place: async (handle, id: number) => {
        await library.sql(handle, `INSERT INTO rows VALUES (${id})`);
        await parts.publish(new Ping(id));
      },
    };
  }

  it('runs BEFORE_COMMIT inside and the rest after the commit, and returns the result', async () => {
    const { transaction, place, multicaster } = await start();
    for (const phase of ['BEFORE_COMMIT', 'AFTER_COMMIT'] as const) {
      multicaster.on(Ping, async () => void calls.push(await saved()), { phase, order: 0 });
    }
    expect(await transaction((tx) => place(tx, 1).then(() => 'result'))).toBe('result');
    expect(calls).toEqual([[], 'BEFORE_COMMIT 1', [1], 'AFTER_COMMIT 1', 'AFTER_COMPLETION 1']);
  });

  it('rolls back on an error of the work or of BEFORE_COMMIT', async () => {
    const { transaction, place, multicaster } = await start();
    await expect(transaction((tx) => place(tx, 1).then(() => fail('work')))).rejects.toThrow('work');
    multicaster.on(Ping, () => fail('veto'), { phase: 'BEFORE_COMMIT', order: 0 });
    await expect(transaction((tx) => place(tx, 2))).rejects.toThrow('veto');
    expect([calls, await saved()]).toEqual([[...rolledBack(1), ...rolledBack(2)], []]);
  });

  it('runs only the rollback phases when a deferred constraint fails at COMMIT', async () => {
    const { transaction, place } = await start();
    const work = (tx) => place(tx, 1).then(() => library.sql(tx, 'INSERT INTO rows VALUES (1)'));
    await expect(transaction(work)).rejects.toThrow();
    expect(calls).toEqual(['BEFORE_COMMIT 1', ...rolledBack(1)]);
  });

  it('does not run AFTER_COMMIT when the work swallows an SQL error', async () => {
    const { transaction, place } = await start();
    const outcome = transaction((tx) =>
      place(tx, 1).then(() => library.sql(tx, 'SELECT 1/0').catch(() => {})),
    );
    // Only these notice by themselves.
    expect(
      await outcome.then(
        () => false,
        () => true,
      ),
    ).toBe(['postgres.js', 'Kysely'].includes(name));
    expect([calls, await saved()]).toEqual([['BEFORE_COMMIT 1', ...rolledBack(1)], []]);
    expect(warnings).toEqual([expect.stringContaining('SQL error in it was swallowed')]);
  });

  it('joins the events of a savepoint on success, and counts them as rolled back on failure', async () => {
    const { transaction, savepoint, place } = await start();
    await transaction(async (tx) => {
      await savepoint(tx, (inner) => place(inner, 1));
      expect(calls).toEqual([]);
      await savepoint(tx, (inner) => place(inner, 2).then(() => fail('inner'))).catch(() => {});
      await place(tx, 3);
    });
    const outerFails = (tx) => savepoint(tx, (inner) => place(inner, 4)).then(() => fail('outer'));
    await expect(transaction(outerFails)).rejects.toThrow('outer');
    expect([1, 2, 3, 4].map(callsOf)).toEqual([committed(1), rolledBack(2), committed(3), rolledBack(4)]);
    expect(await saved()).toEqual([1, 3]);
  });

  it('rejects, and rolls back, if the opener does not wait for the transaction', async () => {
    const { transactions, place } = await start();
    let forgotten;
    const running = transactions.run(
      async (work) => void (forgotten = library.open(work)),
      (tx) => place(tx, 1),
    );
    await expect(running).rejects.toThrow(/Return the promise/);
    await expect(forgotten).rejects.toThrow(/Return the promise/);
    expect([calls, await saved()]).toEqual([[], []]);
  });

  // The rest is the same as with follow alone.
  if (through === 'follow and run') return;

  it('treats a nested transaction as one of its own', async () => {
    const { transaction, place } = await start();
    const work = async (tx) => {
      await transaction((inner) => place(inner, 1));
      await place(tx, 2);
      fail('outer');
    };
    await expect(transaction(work)).rejects.toThrow('outer');
    expect([calls, await saved()]).toEqual([[...committed(1), ...rolledBack(2)], [1]]);
  });

  it('lets an event follow the transaction that it names, and not the innermost', async () => {
    const { transaction, publisher } = await start();
    const work = async (outer) => {
      await transaction(() => publisher.publishEvent(new Ping(1), { transaction: outer }));
      expect(calls).toEqual([]);
      fail('outer');
    };
    await expect(transaction(work)).rejects.toThrow('outer');
    expect(calls).toEqual(rolledBack(1));
  });

  it('keeps many transactions at once apart', async () => {
    const { transaction, place } = await start();
    const ids = Array.from({ length: through.startsWith('follow') ? 30 : 200 }, (_, id) => id);
    await Promise.allSettled(
      ids.map((id) => transaction((tx) => place(tx, id).then(() => id % 2 && fail('odd')))),
    );
    expect(ids.map(callsOf)).toEqual(ids.map((id) => (id % 2 ? rolledBack(id) : committed(id))));
    expect(await saved()).toEqual(ids.filter((id) => id % 2 === 0));
  });

  it('shows no transaction to an async listener, or to a call that outlives it', async () => {
    const { transaction, multicaster, publish, host } = await start();
    const look = async () => {
      calls.push(host?.isTransactionActive() ?? false);
      await publish(new Ping());
    };
    multicaster.on(Pong, look, { async: true });
    const ended = gate();
    let straggler;
    await transaction(async () => {
      straggler = ended.passed.then(look);
      await publish(new Pong());
      await multicaster.whenIdle();
    });
    ended.open();
    await straggler;
    expect(calls).toEqual([false, false]);
    expect(warnings).toHaveLength(4);
  });

  if (!hasCls) return;

  it('saves what an after-commit listener writes through the host, and keeps the request context', async () => {
    const { app, transaction, multicaster, publish, host } = await start();
    const cls = app.get(ClsService);
    const write = async ({ value }: Pong) => {
      calls.push([host.isTransactionActive(), cls.get('user')]);
      await library.sql(host.tx, `INSERT INTO rows VALUES (${value})`);
    };
    multicaster.on(Pong, write, { phase: 'AFTER_COMMIT' });
    await cls.runWith({ user: 'u1' } as any, async () => {
      await transaction(() => publish(new Pong(1)));
      await transaction(() => transaction(() => publish(new Pong(2))).then(() => fail('outer'))).catch(
        () => {},
      );
    });
    expect([calls, await saved()]).toEqual([
      [
        [false, 'u1'],
        [false, 'u1'],
      ],
      [1, 2],
    ]);
  });

  it('follows @Transactional() when joined, and sees none under NotSupported', async () => {
    const { place, publish, host } = await start();
    class Orders {
      @Transactional() async outer() {
        await this.joined();
        await this.suspended();
        expect(calls).toEqual([]);
        await place(host.tx, 3);
      }
      @Transactional() joined() {
        return place(host.tx, 1);
      }
      @Transactional(Propagation.NotSupported) suspended() {
        return publish(new Ping(2));
      }
    }
    await new Orders().outer();
    expect([1, 2, 3].map(callsOf)).toEqual([committed(1), [], committed(3)]);
    expect(warnings).toHaveLength(4);
  });

  it('takes the finished handle from a forgotten publish in a joined call', async () => {
    const { transaction, multicaster, publisher, host } = await start();
    const ended = gate();
    multicaster.on(Pong, () => ended.passed.then(() => calls.push(host.isTransactionActive())));
    await transaction(() => host.withTransaction(async () => publisher.publishAndForget(new Pong())));
    ended.open();
    await multicaster.whenIdle();
    expect(calls).toEqual([false]);
  });
});

it('follows the named one of two data sources from a joined call inside the other', async () => {
  const sources = { main: await libraries.TypeORM(url), audit: await libraries.TypeORM(url) };
  const plugins = Object.entries(sources).map(([connectionName, { source }]) => {
    const db = { module: class Db {}, providers: [{ provide: 'db', useValue: source }], exports: ['db'] };
    return new ClsPluginTransactional({
      connectionName,
      imports: [db],
      adapter: withTransactionEvents(adapters.TypeORM()),
    });
  });
  try {
    const { publisher } = await listening({ imports: [ClsModule.forRoot({ plugins })] });
    const [main, audit] = ['main', 'audit'].map((name) => TransactionHost.getInstance<any>(name));
    const joined = () =>
      main.withTransaction(() => publisher.publishEvent(new Ping(1), { transaction: main.tx }));
    await expect(
      main.withTransaction(() => audit.withTransaction(joined).then(() => fail('main'))),
    ).rejects.toThrow('main');
    expect(calls).toEqual(rolledBack(1));
  } finally {
    for (const source of Object.values(sources)) await source.close();
  }
});

describe('phases', () => {
  const open = (work) => work('handle');

  it('follow a named transaction from outside its async context, also in a parent', async () => {
    const parent = await listening();
    const child = await boot({ options: { parent: parent.context } });
    const finish = gate();
    const running = child.app.get(EventTransactions).run(open, () => finish.passed);
    await child.publisher.publishEvent(new Ping(1), { transaction: 'handle' });
    expect(calls).toEqual([]);
    finish.open();
    await running;
    expect(calls).toEqual(committed(1));
  });

  it('act as with no transaction for a named handle that is not followed', async () => {
    const { transactions, publisher, multicaster } = await listening();
    multicaster.on(Ping, () => calls.push('at once'), { phase: 'AFTER_COMMIT', fallbackExecution: true });
    await transactions.run(open, () => publisher.publishEvent(new Ping(1), { transaction: {} }));
    expect(calls).toEqual(['at once']);
    expect(warnings).toHaveLength(4);
  });

  it('take no veto from an isolated listener', async () => {
    const { transactions, publish, multicaster } = await listening();
    multicaster.on(Ping, () => fail('broken'), { phase: 'BEFORE_COMMIT', isolated: true, order: 0 });
    await transactions.run(open, () => publish(new Ping(1)));
    expect([calls, errors]).toEqual([committed(1), [expect.stringContaining('broken')]]);
  });

  it('are skipped with one warning for each listener, or run at once with fallbackExecution', async () => {
    const { publish, multicaster } = await listening();
    await publish(new Ping());
    multicaster.on(Ping, () => fail('at once'), { phase: 'AFTER_ROLLBACK', fallbackExecution: true });
    await expect(publish(new Ping())).rejects.toThrow('at once');
    expect(calls).toEqual([]);
    expect(warnings).toEqual(
      Object.keys(TransactionPhase).map((id) => expect.stringMatching(`^${id} was skipped.*fallback`)),
    );
  });

  it('run by publish order, and what BEFORE_COMMIT publishes gets its own turn', async () => {
    const { transactions, publish, multicaster } = await listening();
    multicaster.on(Ping, ({ value }) => (value === 1 ? new Ping(2) : undefined), { order: 0 });
    multicaster.on(Pong, () => new Ping(3), { phase: 'BEFORE_COMMIT' });
    await transactions.run(open, () => publish(new Pong()).then(() => publish(new Ping(1))));
    const each = [1, 2, 3].map(committed);
    expect(calls).toEqual([...each.map(([before]) => before), ...each.flatMap(([, ...after]) => after)]);
  });

  it('report a later error without changing the outcome; no handler stops a veto', async () => {
    const errorHandler = (error) => void errors.push(error.message);
    const { transactions, publish, multicaster } = await listening({ options: { errorHandler } });
    multicaster.on(Ping, () => fail('late'), { phase: 'AFTER_COMMIT', order: 0 });
    multicaster.on(Pong, () => fail('veto'), { phase: 'BEFORE_COMMIT' });
    await transactions.run(open, () => publish(new Ping(1)));
    await expect(transactions.run(open, () => publish(new Pong()))).rejects.toThrow('veto');
    expect([calls, errors]).toEqual([committed(1), ['late']]);
  });

  it('go to the executor under async: true, except BEFORE_COMMIT', async () => {
    const { transactions, publish, multicaster } = await listening({ options: { async: true } });
    await transactions.run(open, () => publish(new Ping(1)));
    expect(calls).toEqual(['BEFORE_COMMIT 1']);
    await multicaster.whenIdle();
    expect(calls).toEqual(committed(1));
  });

  it('count an attempt that the library retries as rolled back', async () => {
    const { transactions, publish } = await listening();
    let attempt = 0;
    await transactions.run(
      (work) => open(work).then(() => open(work)),
      () => publish(new Ping(++attempt)),
    );
    expect([1, 2].map(callsOf)).toEqual([['BEFORE_COMMIT 1', ...rolledBack(1)], committed(2)]);
  });

  it('follow the real outcome for an event that was held, or delayed by an earlier listener', async () => {
    const { app, transactions, publish, publisher, multicaster } = await listening({}, compile);
    await transactions.run(open, () => publish(new Ping(1)));
    await transactions.run(open, () => publish(new Ping(2)).then(() => fail('work'))).catch(() => {});
    await app.init();
    multicaster.on(Ping, turn, { order: 0 });
    await transactions.run(open, () => publisher.publishAndForget(new Ping(3)));
    await multicaster.whenIdle();
    expect(calls).toEqual([...committed(1).slice(1), ...rolledBack(2), ...committed(3).slice(1)]);
    expect(warnings).toEqual([expect.stringMatching(/^BEFORE_COMMIT was skipped/)]);
  });

  it('reach the listeners of a parent, and what those publish', async () => {
    const parent = await listening();
    parent.multicaster.on(Pong, () => parent.publish(new Ping(1)));
    const child = await boot({ options: { parent: parent.context } });
    await child.app.get(EventTransactions).run(open, () => child.publish(new Pong()));
    expect(calls).toEqual(committed(1));
  });

  it('are waited for at shutdown', async () => {
    const { app, transactions, publish } = await listening();
    const published = gate();
    const running = transactions.run(open, () =>
      publish(new Ping(1)).then(published.open).then(turn).then(turn),
    );
    await published.passed;
    await app.close();
    expect(calls).toEqual(committed(1));
    await running;
  });

  it.each([1, 2])('end a BEFORE_COMMIT cycle of %i replies with a rollback', async (length) => {
    const { transactions, publish, multicaster } = await listening({ options: { maxPendingEvents: 1000 } });
    multicaster.on(Pong, () => Array.from({ length }, () => new Pong()), {
      phase: 'BEFORE_COMMIT',
      id: 'echo',
    });
    await expect(transactions.run(open, () => publish(new Pong()))).rejects.toThrow(
      /echo: BEFORE_COMMIT.*cycle/,
    );
  });

  it('leave an app alone that has no listener for them', async () => {
    const entering = [jest.spyOn(AsyncLocalStorage.prototype, 'run'), jest.spyOn(promiseHooks, 'createHook')];
    const send = Reflect.get(pg.Client.prototype, 'query');
    const { publish, multicaster } = await boot({ options: { async: true } });
    multicaster.on(Ping, () => {});
    await publish(new Ping());
    await multicaster.whenIdle();
    for (const spy of entering) expect(spy).not.toHaveBeenCalled();
    expect(Reflect.get(pg.Client.prototype, 'query')).toBe(send);
    multicaster.on(Ping, () => {}, { phase: 'AFTER_COMMIT' });
    for (const spy of entering) expect(spy).toHaveBeenCalled();
    jest.restoreAllMocks();
  });

  it.each<[object, RegExp]>([
    [{ phase: 'afterCommit' }, /"phase" must be one of BEFORE_COMMIT/],
    [{ phase: 'BEFORE_COMMIT', async: true }, /cannot run inside the transaction/],
    [{ fallbackExecution: true }, /does nothing without "phase"/],
    [{ durable: true }, /needs an "id"/],
    [{ durable: true, id: 'a', phase: 'AFTER_COMMIT' }, /Remove "phase"/],
    [{ durable: { retry: 1 }, id: 'a' }, /"durable": unknown option "retry"/],
    [{ durable: true, id: 'a' }, /a: a durable listener needs a store. Import DurableEventsModule/],
  ])('refuse the options %j', async (options, message) => {
    const { multicaster } = await boot();
    expect(() => multicaster.on(Ping, () => {}, options)).toThrow(message);
  });
});
