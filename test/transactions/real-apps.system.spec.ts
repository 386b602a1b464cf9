import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import {
  type CallHandler,
  Controller,
  type ExecutionContext,
  Inject,
  Injectable,
  type NestInterceptor,
  Param,
  Post,
  Req,
} from '@nestjs/common';
import { APP_INTERCEPTOR } from '@nestjs/core';
import { EventEmitter2, EventEmitterModule } from '@nestjs/event-emitter';
import { Test } from '@nestjs/testing';
import { EventsModule, EventTransactions, NamedEvent, OnApplicationEvent } from 'nestjs-context-events';
import { DurableEventsModule, EventPublications } from 'nestjs-context-events/durable';
import { EventEmitterBridgeModule } from 'nestjs-context-events/event-emitter';
import { withInMemoryStore } from 'nestjs-context-events/testing';
import pg from 'pg';
import { defer, lastValueFrom } from 'rxjs';
import { DataSource } from 'typeorm';
import { calls, closeLater, errors, expectErrors, fail, logger, warnings } from '../support/app.js';
import { range, until } from '../support/durable.js';
import { query, sharedPostgres } from '../support/postgres.js';
import { COMMITTED, useJudge } from './judge.js';
import { type Client, ITEMS, typeOrm } from './ways.js';

const judge = useJudge();
const callbackOf = (client: Client) => client.transactions['a callback'];
const byHandOf = (client: Client) => Object.values(client.transactions).find((way) => way.byHand)!;

describe('within', () => {
  it('in one interceptor puts all that a request emits in its transaction', async () => {
    @Injectable()
    class TransactionInterceptor implements NestInterceptor {
      @Inject(DataSource) dataSource!: DataSource;
      @Inject(EventTransactions) transactions!: EventTransactions;

      intercept(context: ExecutionContext, next: CallHandler) {
        return defer(async () => {
          const runner = this.dataSource.createQueryRunner();
          context.switchToHttp().getRequest().manager = runner.manager;
          await runner.startTransaction();
          try {
            const result = await this.transactions.within(runner, () => lastValueFrom(next.handle()));
            await runner.commitTransaction();
            return result;
          } catch (error) {
            await runner.rollbackTransaction();
            throw error;
          } finally {
            await runner.release();
          }
        });
      }
    }
    @Controller()
    class Orders {
      @Inject(EventEmitter2) emitter!: EventEmitter2;
      @Post(':id') async place(@Req() request: any, @Param('id') id: string) {
        await request.manager.query('INSERT INTO items VALUES ($1)', [id]);
        this.emitter.emit('row.saved', { id });
        if (Number(id) % 2) fail('odd');
      }
      @OnApplicationEvent('row.saved', { durable: true, id: 'mailer' }) mail({ id }: any) {
        calls.push(id);
      }
    }
    expectErrors(/odd/);
    const { source } = await judge.connect('TypeORM');
    const module = await Test.createTestingModule({
      imports: [
        EventsModule.forRoot({ follow: [DataSource] }),
        DurableEventsModule.forRoot({ connectionString: judge.url }),
        EventEmitterModule.forRoot(),
        EventEmitterBridgeModule.forRoot(),
      ],
      controllers: [Orders],
      providers: [
        { provide: DataSource, useValue: source },
        { provide: APP_INTERCEPTOR, useClass: TransactionInterceptor },
      ],
    }).compile();
    const app = closeLater(module.createNestApplication({ logger, forceCloseConnections: true }));
    await app.listen(0, '127.0.0.1');
    const url = await app.getUrl();
    await Promise.all(
      range(8).map((id) => fetch(`${url}/${id}`, { method: 'POST' }).then((it) => it.text())),
    );
    await until(() =>
      app
        .get(EventPublications)
        .counts()
        .then(({ pending, active }) => pending + active === 0),
    );
    const rows = (await query(judge.url, 'SELECT id FROM items ORDER BY id')).map(({ id }) => id);
    expect([rows, [...calls].sort(), warnings]).toEqual([['0', '2', '4', '6'], rows, []]);
  });

  it("takes a runner's manager too, returns what its work returns, and ends nothing", async () => {
    const { client, transactions, emitter, insert, expectAgreement } = await judge.start('TypeORM');
    await byHandOf(client).run(async (runner) => {
      await insert(runner, 'a');
      expect(transactions.within(runner.manager, () => [emitter.emit('row.saved', { id: 'a' })].length)).toBe(
        1,
      );
      expect(() => transactions.within(runner, () => fail('at once'))).toThrow('at once');
      await expect(transactions.within(runner, async () => fail('later'))).rejects.toThrow('later');
    });
    expect(await expectAgreement(['a'])).toEqual(['a']);
  });

  it('runs a query builder that its work returns inside, and only once', async () => {
    const { client, transactions, publish, event, expectAgreement } = await judge.start('Objection');
    const { Model } = await import('objection');
    class Row extends Model {
      static override tableName = 'items';
      override $afterInsert() {
        return publish(event((this as any).id));
      }
    }
    const insert = (trx, id: string) => transactions.within(trx, () => Row.query(trx).insert({ id }));
    await byHandOf(client).run((trx) => insert(trx, 'kept'));
    await expect(
      byHandOf(client).run((trx) => insert(trx, 'undone').then(() => fail('work'))),
    ).rejects.toThrow('work');
    await client.source.transaction((trx) => Row.query(trx).insert({ id: 'returned' }));
    expect(await expectAgreement(['kept', 'undone', 'returned'])).toEqual(['kept', 'returned']);
  });

  it('writes through a handle whose transaction we cannot see, and skips its phases with a warning', async () => {
    const { client, transactions, insert, publish, event, drained, delivered, phases } = await judge.start(
      'postgres.js',
      { isUnknownToNest: true },
    );
    const { run } = callbackOf(client);
    const place = (handle, id: string) =>
      transactions.within(handle, () => insert(handle, id).then(() => publish(event(id))));
    await run((handle) => place(handle, 'kept'));
    await expect(run((handle) => place(handle, 'undone').then(() => fail('work')))).rejects.toThrow('work');
    await until(() => delivered.length).then(drained);
    expect([delivered, phases]).toEqual([['kept'], {}]);
    expect(warnings).toEqual(range(4).map(() => expect.stringContaining('was skipped')));
  });

  it('refuses what is no handle or no work', async () => {
    const { transactions } = await judge.start('pg');
    expect(() => transactions.within(undefined, () => {})).toThrow(/within\(\).*"handle"/);
    expect(() => transactions.within(Promise.resolve({}), () => {})).toThrow(/is a promise. Await it/);
    expect(() => transactions.within({}, undefined as any)).toThrow(/within\(\).*"work"/);
  });

  it('and the option "transaction" take null for no transaction', async () => {
    const { client, transactions, publisher, publish, event, insert, drained, delivered } =
      await judge.start('TypeORM');
    for (const way of Object.values(client.transactions)) {
      const work = async (handle) => {
        await publisher.publishEvent(event('by the option'), { transaction: null });
        await transactions.within(null, () => insert(handle, 'row').then(() => publish(event('within'))));
        await publish(event('inside'));
        fail('work');
      };
      await expect(way.run(work)).rejects.toThrow('work');
      await drained();
      expect(delivered.splice(0).sort()).toEqual(['by the option', 'within']);
    }
  });
});

describe("a library's own transaction", () => {
  it.each([
    ['save() of TypeORM', 'TypeORM', (source) => source.manager],
    ['flush() of MikroORM', 'MikroORM', (source) => source.fork()],
  ])('has the events of its hooks, in %s', async (_, library, managerOf) => {
    const { client, publish, event, expectAgreement } = await judge.start(library);
    const save = (id: string, then = () => {}) =>
      client.insertWithHook!(managerOf(client.source), id, () => publish(event(id)).then(then));
    await save('kept');
    await expect(save('undone', () => fail('hook'))).rejects.toThrow('hook');
    expect([await expectAgreement(['kept', 'undone']), warnings]).toEqual([['kept'], []]);
  });

  it("has the events of a TypeORM entity's own listener", async () => {
    const { AfterInsert, Entity, PrimaryColumn } = await import('typeorm');
    @Entity('items')
    class Row {
      @PrimaryColumn('text') id!: string;
      @AfterInsert() async announce() {
        await publish(event(this.id));
        if (this.id === 'undone') fail('listener');
      }
    }
    const client = await judge.connect(
      typeOrm({ type: 'postgres', url: judge.url, driver: pg, entities: [Row] }),
    );
    client.source.subscribers.length = 0;
    const { publish, event, expectAgreement } = await judge.start(client);
    const rows = client.source.getRepository(Row);
    await rows.save(rows.create({ id: 'kept' }));
    await expect(rows.save(rows.create({ id: 'undone' }))).rejects.toThrow('listener');
    expect(await expectAgreement(['kept', 'undone'])).toEqual(['kept']);
  });

  it("has the events of a hook in Sequelize's findOrCreate, which never ends its savepoint", async () => {
    const { client, open, publish, event, expectAgreement } = await judge.start('Sequelize');
    const Row = client.source.define(
      'late',
      { id: { type: 'text', primaryKey: true } },
      { tableName: 'items', timestamps: false },
    );
    Row.afterCreate(({ id }) => publish(event(id)));
    await Row.findOrCreate({ where: { id: 'alone' } });
    const work = (id: string) => (transaction, place) =>
      Row.findOrCreate({ where: { id }, transaction }).then(() => place(`after ${id}`));
    await open(callbackOf(client), work('kept'));
    await expect(
      open(callbackOf(client), (...args) => work('undone')(...args).then(() => fail('work'))),
    ).rejects.toThrow('work');
    expect(await expectAgreement(['alone', 'kept', 'after kept', 'undone', 'after undone'])).toEqual([
      'after kept',
      'alone',
      'kept',
    ]);
  });

  it('leaves the entity manager of MikroORM fit for listeners, before and after its commit', async () => {
    const { client, multicaster, transactions, publish, event, saved } = await judge.start('MikroORM');
    const em = client.source.fork();
    const create = (id: string) =>
      void em.create(em.getMetadata().getByClassName?.('Row').class ?? 'Row', { id });
    multicaster.on('row.saved', ({ id }: any) => id === 'a' && create('before a'), {
      phase: 'BEFORE_COMMIT',
    });
    multicaster.on(
      'row.saved',
      ({ id }: any) =>
        Promise.resolve(`after ${id}`)
          .then(create)
          .then(() => em.flush()),
      { phase: 'AFTER_COMMIT' },
    );
    multicaster.on('row.saved', async () => void calls.push(await saved()), {
      phase: 'AFTER_COMMIT',
      order: 0,
    });
    await em.begin();
    await transactions.within(em, () => publish(event('a')));
    await em.commit();
    await client.insertWithHook!(em, 'b', () => publish(event('b')));
    expect([calls[0], await saved()]).toEqual([['before a'], ['after a', 'after b', 'b', 'before a']]);
  });
});

describe('an event that cannot be stored', () => {
  class Money {}
  const payloads: [string, object, RegExp][] = [
    ['an unknown class', { id: 'a', price: new Money() }, /price.*Money/],
    ['too many bytes', { id: 'a', text: 'x'.repeat(2000) }, /maxEventBytes/],
  ];

  it.each(payloads)(
    'for %s fails the transaction of a publisher that does not wait',
    async (_, payload, cause) => {
      const { client, emitter, publisher, insert, transactions, saved } = await judge.start(
        'TypeORM',
        {},
        { maxEventBytes: 1000 },
      );
      const ways = [
        () => emitter.emit('row.saved', payload),
        () => publisher.publishAndForget(new NamedEvent('row.saved', payload)),
      ];
      for (const way of Object.values(client.transactions)) {
        for (const publish of ways) {
          await expect(
            way.run((tx) => insert(tx, 'a').then(() => transactions.within(tx, publish))),
          ).rejects.toThrow(cause);
        }
      }
      expect(await saved()).toEqual([]);
      expect(errors).toEqual(range(4).map(() => expect.stringMatching(cause)));
      // The emitter has called its own listeners, and a durable listener cannot be isolated.
      expect(errors[0]).not.toMatch(/@OnEvent/);
      expect(errors.join()).not.toMatch(/isolated/);
    },
  );

  it('lets the transaction commit if its publisher catches the error, or its savepoint rolls back', async () => {
    expectErrors(/Money/);
    const { client, open, emitter, drained, delivered } = await judge.start('Knex');
    await open(callbackOf(client), async (trx, place) => {
      await expect(emitter.emitAsync('row.saved', payloads[0][1])).rejects.toThrow('Money');
      await trx
        .transaction(async () => [emitter.emit('row.saved', payloads[0][1]), fail('inner')])
        .catch(() => {});
      await place('kept');
    });
    await drained();
    expect(delivered).toEqual(['kept']);
  });

  it('leaves no open transaction on the connection of a QueryRunner that is only released', async () => {
    expectErrors(/Money/);
    const { client, emitter, insert, transactions, saved } = await judge.start('TypeORM');
    const runner = client.source.createQueryRunner();
    await runner.startTransaction();
    await insert(runner, 'refused');
    transactions.within(runner, () => emitter.emit('row.saved', payloads[0][1]));
    await expect(runner.commitTransaction()).rejects.toThrow('Money');
    await runner.release();
    await client.source.transaction((manager) => insert(manager, 'next'));
    expect(await saved()).toEqual(['next']);
  });
});

it('stores the event of a bare emit with its rows, though a listener ahead of the durable one throws', async () => {
  const { client, open, multicaster, drained, delivered, saved } = await judge.start('TypeORM');
  multicaster.on('row.saved', () => fail('moved'), { order: 0 });
  await open(callbackOf(client), (_, place) => place('a', 'emit'));
  await drained();
  expect([await saved(), delivered, errors]).toEqual([['a'], ['a'], [expect.not.stringContaining('mailer')]]);
});

describe('the write before the commit', () => {
  it('takes more events than one statement can', async () => {
    const { client, multicaster, publish, publications } = await judge.start(
      'Prisma',
      {},
      { workers: false, schema: 'many' },
    );
    for (const id of ['a', 'b', 'c']) multicaster.on('many', () => {}, { id, durable: { key: () => 'k' } });
    await callbackOf(client).run(async () => {
      for (const id of range(3000)) await publish(new NamedEvent('many', { id }));
    });
    expect((await publications.counts()).pending).toBe(9000);
  });

  it('counts a delay from the publish', async () => {
    const { client, multicaster, publish, publications } = await judge.start(
      'Knex',
      {},
      { schema: 'delays' },
    );
    multicaster.on('later', () => {}, { id: 'later', durable: { delaySeconds: 3600 } });
    const beforeWrite = await callbackOf(client).run(async () => {
      await publish(new NamedEvent('later'));
      await sleep(1000);
      return Date.now();
    });
    const delayed = await until(async () => (await publications.list({ state: 'delayed' }))[0]);
    expect(delayed.dueAt!.getTime()).toBeLessThan(beforeWrite + 3_600_000);
  });

  it('is still made if the app closes while the transaction is open', async () => {
    const client = await judge.connect('MikroORM');
    const options = { shutdownTimeoutMs: 1 };
    const first = await judge.start(client, { options }, { workers: false, schema: 'closing' });
    await first.open(callbackOf(client), (_, place) => place('before'));
    await first.open(byHandOf(client), (_, place) => place('during').then(() => first.app.close()));
    const { delivered, drained } = await judge.start(client, {}, { schema: 'closing' });
    await drained();
    expect(delivered.sort()).toEqual(['before', 'during']);
  });
});

describe('a QueryRunner', () => {
  it('gives its connection back before it waits for an AFTER_COMMIT listener that needs one', async () => {
    const client = await judge.connect(
      typeOrm({ type: 'postgres', url: judge.url, driver: pg, poolSize: 1 }),
    );
    const { open, multicaster, insert, saved } = await judge.start(client);
    multicaster.on('row.saved', ({ id }: any) => insert(client.source, `after ${id}`).then(() => {}), {
      phase: 'AFTER_COMMIT',
    });
    await open(byHandOf(client), (_, place) => place('a'));
    await open(callbackOf(client), (_, place) => place('b'));
    expect(await saved()).toEqual(['a', 'after a', 'after b', 'b']);
  });

  it('may commit many times, and one that is released with a transaction open leaves that to the next', async () => {
    const { client, publishers, phases, expectAgreement } = await judge.start('TypeORM');
    const runner = client.source.createQueryRunner();
    for (const id of ['a', 'b']) {
      await runner.startTransaction();
      await publishers.named(runner, id);
      await runner.commitTransaction();
      expect(phases[id]).toEqual(COMMITTED);
    }
    await runner.startTransaction();
    await publishers.named(runner, 'left open');
    await runner.release();
    await client.source.transaction(async () => {});
    expect(await expectAgreement(['a', 'b', 'left open'])).toEqual(['a', 'b', 'left open']);
  });

  it('counts once inside EventTransactions.run()', async () => {
    const { client, transactions, publishers, expectAgreement } = await judge.start('TypeORM');
    const place = (id: string) => (runner) => publishers.awaited(runner, id);
    await transactions.run(byHandOf(client).run, place('kept'));
    const failingCommit = (work) => byHandOf(client).run((runner) => work(runner).then(() => fail('opener')));
    await expect(transactions.run(failingCommit, place('undone'))).rejects.toThrow('opener');
    expect([await expectAgreement(['kept', 'undone']), warnings]).toEqual([['kept'], []]);
  });
});

it("takes a commit of Knex that nobody awaits, and a listener's rollback just before it", async () => {
  const { client, multicaster, publishers, expectAgreement } = await judge.start('Knex');
  multicaster.on(
    'row.saved',
    ({ id }: any) => (id === 'undone' ? trx.rollback().then(() => {}) : undefined),
    { phase: 'BEFORE_COMMIT' },
  );
  let trx;
  for (const id of ['kept', 'undone']) {
    await client.source.transaction(async (handle) => {
      trx = handle;
      await publishers.awaited(trx, id);
      void trx.commit();
    });
  }
  expect(await expectAgreement(['kept', 'undone'])).toEqual(['kept']);
});

it("follows Kysely's savepoints by name, each as often as it is rolled back to", async () => {
  const { client, open, expectAgreement } = await judge.start('Kysely');
  await open(byHandOf(client), async (trx, place) => {
    const savepoint = await trx.savepoint('first').execute();
    await place('a');
    await savepoint.withSchema('public').savepoint('second').execute();
    await place('b');
    await savepoint.rollbackToSavepoint('first').execute();
    await place('c');
    await savepoint.rollbackToSavepoint('first').execute();
    await place('d');
  });
  expect(await expectAgreement(['a', 'b', 'c', 'd'])).toEqual(['d']);
});

describe('a transaction that is not on the database of the store', () => {
  it('has its events delivered after the commit, also if a hook then throws', async () => {
    const url = await sharedPostgres.database();
    await query(url, ITEMS);
    const tenant = await judge.connect('Sequelize', url);
    const { open, drained, delivered } = await judge.start(tenant);
    await open(callbackOf(tenant), (_, place) => place('a'));
    const withHook = (tx, place) => place('b').then(() => tx.afterCommit(() => fail('hook')));
    await expect(open(callbackOf(tenant), withHook)).rejects.toThrow('hook');
    await expect(open(byHandOf(tenant), (_, place) => place('c').then(() => fail('work')))).rejects.toThrow(
      'work',
    );
    await drained();
    expect([delivered.sort(), warnings]).toEqual([['a', 'b'], []]);
  });

  it('follows the outer one of nested calls on SQLite, which has one runner for all', async () => {
    const client = await judge.connect(typeOrm({ type: 'sqljs', synchronize: true }));
    const { open, multicaster, drained, delivered, phases } = await judge.start(client);
    multicaster.on('row.saved', () => client.source.query('SELECT 1').then(() => {}), {
      phase: 'AFTER_COMPLETION',
    });
    const way = callbackOf(client);
    await expect(
      open(way, () => open(way, (_, place) => place('undone')).then(() => fail('outer'))),
    ).rejects.toThrow('outer');
    await open(way, () => open(way, (_, place) => place('kept')));
    await open(byHandOf(client), (_, place) => place('by hand'));
    await drained();
    expect([delivered.sort(), phases.kept, phases.undone]).toEqual([
      ['by hand', 'kept'],
      COMMITTED,
      ['AFTER_ROLLBACK', 'AFTER_COMPLETION'],
    ]);
  });
});

it.each([false, true])(
  'has the in-memory store follow a transaction that is named (unknown to Nest: %s)',
  async (isUnknownToNest) => {
    const { client, open, expectAgreement } = await judge.start('TypeORM', {
      override: withInMemoryStore,
      isUnknownToNest,
    });
    await open(byHandOf(client), (_, place) => place('kept', 'named'));
    await expect(
      open(byHandOf(client), (_, place) => place('undone', 'named').then(() => fail('work'))),
    ).rejects.toThrow('work');
    expect([await expectAgreement(['kept', 'undone']), warnings]).toEqual([['kept'], []]);
  },
);

it('refuses a handle in memory whose transaction we cannot see', async () => {
  const { client, open, drained, delivered } = await judge.start('postgres.js', {
    override: withInMemoryStore,
    isUnknownToNest: true,
  });
  await expect(open(callbackOf(client), (_, place) => place('a', 'named'))).rejects.toThrow(
    /do not see how it ends.*"follow"/,
  );
  await drained();
  expect(delivered).toEqual([]);
});

describe('what a constructor has kept', () => {
  const kept: [string, string, (db) => (work) => Promise<unknown>][] = [
    ['Prisma', 'a bound method', (db) => db.$transaction.bind(db)],
    ['TypeORM', 'a bound method', (db) => db.transaction.bind(db)],
    ['Knex', 'a bound method', (db) => db.transaction.bind(db)],
    ['Drizzle', 'a bound method', (db) => db.transaction.bind(db)],
    ['MikroORM', 'a bound method', (db) => db.transactional.bind(db)],
    ['Sequelize', 'a bound method', (db) => db.transaction.bind(db)],
    ['postgres.js', 'a bound method', (db) => db.begin.bind(db)],
    [
      'Kysely',
      'a bound method',
      (db, begin = db.transaction.bind(db)) =>
        (work) =>
          begin().execute(work),
    ],
    [
      'Kysely',
      'a copy',
      (db, copy = db.withSchema('public')) =>
        (work) =>
          copy.transaction().execute(work),
    ],
    [
      'TypeORM',
      'a runner',
      (db, { manager } = db.createQueryRunner()) =>
        (work) =>
          manager.transaction(work),
    ],
  ];

  it.each(kept)('of %s is followed: %s', async (library, _, keep) => {
    @Injectable()
    class Orders {
      readonly run: (work) => Promise<unknown>;
      constructor(@Inject('db') db: any) {
        this.run = keep(db);
      }
    }
    const { app, open, expectAgreement } = await judge.start(library, { providers: [Orders] });
    const way = { run: async (work) => app.get(Orders).run(work) };
    await open(way, (_, place) => place('kept'));
    await expect(open(way, (_, place) => place('undone').then(() => fail('work')))).rejects.toThrow('work');
    expect([await expectAgreement(['kept', 'undone']), warnings]).toEqual([['kept'], []]);
  });
});
