import { createRequire } from 'node:module';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import { Inject, Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { getDataSourceToken, getRepositoryToken, TypeOrmModule } from '@nestjs/typeorm';
import { ApplicationEventPublisher, EventsModule, OnApplicationEvent } from 'nestjs-context-events';
import pg from 'pg';
import { DataSource, EntitySchema } from 'typeorm';
import {
  addTransactionalDataSource,
  deleteDataSourceByName,
  initializeTransactionalContext,
  Propagation,
  runInTransaction,
  StorageDriver,
  Transactional,
} from 'typeorm-transactional';
import { calls, compile, fail, Ping, Pong, type Setup, warnings } from '../support/app.js';
import { disableAsyncHooksAfterAll } from '../support/async-hooks.js';
import { callsOf, committed, listening, rolledBack } from '../support/phases.js';
import { Postgres, query } from '../support/postgres.js';
import { prismaClientClass } from '../support/prisma.js';

disableAsyncHooksAfterAll();

const require = createRequire(import.meta.url);
const postgres = new Postgres();
let url: string;
beforeAll(async () => {
  url = await (await postgres.create()).database();
  await query(url, 'CREATE TABLE rows (id int PRIMARY KEY)');
}, 120_000);
beforeEach(() => query(url, 'TRUNCATE rows'));
afterAll(() => postgres.destroy());

const saved = async () => (await query(url, 'SELECT id FROM rows ORDER BY id')).map(({ id }) => id);
const Row = new EntitySchema<any>({ name: 'rows', columns: { id: { type: Number, primary: true } } });
const typeOrmOptions = () => ({ type: 'postgres' as const, url, driver: pg, entities: [Row] });

/** With listeners before start-up. */
async function start(setup: Setup) {
  const parts = await listening(setup, compile);
  await parts.app.init();
  return parts;
}

async function expectFollowed(open, publish) {
  await open(() => publish(new Ping(1)));
  await expect(open(() => publish(new Ping(2)).then(() => fail('work')))).rejects.toThrow('work');
  expect([calls.splice(0), warnings]).toEqual([[...committed(1), ...rolledBack(2)], []]);
}

describe('@nestjs/typeorm', () => {
  const imports = () => [
    TypeOrmModule.forRootAsync({ useFactory: typeOrmOptions }),
    TypeOrmModule.forRootAsync({ name: 'audit', useFactory: () => ({ ...typeOrmOptions(), name: 'audit' }) }),
    TypeOrmModule.forFeature([Row]),
  ];

  it("follows two data sources by their tokens, and a repository's manager", async () => {
    const follow = [DataSource, getDataSourceToken('audit')];
    const { app, publish } = await start({ imports: imports(), options: { follow } });
    const [main, audit] = follow.map((token) => app.get(token));
    await expectFollowed((work) => app.get(getRepositoryToken(Row)).manager.transaction(work), publish);
    const work = () =>
      audit
        .transaction(() => publish(new Ping(1)))
        .then(() => publish(new Ping(2)))
        .then(() => fail('main'));
    await expect(main.transaction(work)).rejects.toThrow('main');
    expect(calls).toEqual([...committed(1), ...rolledBack(2)]);
  });

  it('takes the client itself from forRootAsync, and follows it before any onModuleInit', async () => {
    @Injectable()
    class Seeder {
      @Inject(DataSource) source!: DataSource;
      @Inject(ApplicationEventPublisher) publisher: any;
      onModuleInit() {
        return this.source.transaction(() => this.publisher.publishEvent(new Ping(1)));
      }
      @OnApplicationEvent(Ping, { phase: 'AFTER_COMMIT' }) hear() {
        calls.push('committed');
      }
    }
    const events = EventsModule.forRootAsync({
      inject: [DataSource],
      useFactory: (source: DataSource) => ({ follow: [source] }),
    });
    const builder = Test.createTestingModule({ imports: [events, imports()[0]], providers: [Seeder] });
    await (await (await builder.compile()).init()).close();
    expect(calls).toEqual(['committed']);
  });
});

it('follows the Sequelize of @nestjs/sequelize', async () => {
  const { SequelizeModule } = await import('@nestjs/sequelize');
  const { Sequelize } = await import('sequelize-typescript');
  const useFactory = () => ({ uri: url, dialect: 'postgres' as const, dialectModule: pg, logging: false });
  const { app, publish } = await start({
    imports: [SequelizeModule.forRootAsync({ useFactory })],
  });
  await expectFollowed((work) => app.get(Sequelize).transaction(work), publish);
});

it('follows the Kysely of nestjs-kysely, with a namespace too', async () => {
  const { PostgresDialect } = await import('kysely');
  const { KYSELY_MODULE_CONNECTION_TOKEN, KyselyModule } = await import('nestjs-kysely');
  const dialect = () => new PostgresDialect({ pool: new pg.Pool({ connectionString: url }) });
  const follow = [KYSELY_MODULE_CONNECTION_TOKEN(), KYSELY_MODULE_CONNECTION_TOKEN('audit')];
  const { app, publish } = await start({
    imports: [KyselyModule.forRoot([{ dialect: dialect() }, { dialect: dialect(), namespace: 'audit' }])],
    options: { follow },
  });
  for (const db of follow.map((token) => app.get(token))) {
    await expectFollowed((work) => db.transaction().execute(work), publish);
    await db.destroy();
  }
});

it('follows a PrismaService in each module that provides it', async () => {
  const { PrismaPg } = await import('@prisma/adapter-pg');
  const services: any[] = [];
  @Injectable()
  class PrismaService extends prismaClientClass('postgresql') {
    constructor() {
      super({
        adapter: new PrismaPg({ connectionString: url }),
        transactionOptions: { maxWait: 60_000, timeout: 60_000 },
      });
      services.push(this);
    }
    onModuleDestroy() {
      return this.$disconnect();
    }
  }
  const setup = {
    providers: [PrismaService],
    imports: [{ module: class Other {}, providers: [PrismaService] }],
  };
  const { publish } = await start(setup);
  expect(services).toHaveLength(2);
  for (const service of services) await expectFollowed((work) => service.$transaction(work), publish);
});

// Its version 6 is for Nest 11, and its version 7 for MikroORM 7. The runs with those have it.
const hasMikroOrmModule =
  process.env.NEWEST ?? require('@nestjs/core/package.json').version.startsWith('11.');

(hasMikroOrmModule ? it.each : it.skip.each)(['MikroORM', 'EntityManager'])(
  'follows the %s of @mikro-orm/nestjs, and the forks of requests',
  async (token) => {
    const { MikroOrmModule } = await import(String('@mikro-orm/nestjs'));
    const library = await import('@mikro-orm/postgresql');
    const driver = library.PostgreSqlDriver;
    const useFactory = () => ({
      driver,
      clientUrl: url,
      entities: [],
      discovery: { warnWhenNoEntities: false },
    });
    const { app, publish } = await start({
      imports: [MikroOrmModule.forRootAsync({ driver, useFactory })],
      options: { follow: [library[token]] },
    });
    const em = app.get(library.EntityManager);
    await expectFollowed((work) => em.transactional(work), publish);
    const inRequest = (work) =>
      library.RequestContext.create(em, () => library.RequestContext.getEntityManager()!.transactional(work));
    await expectFollowed(inRequest, publish);
  },
);

describe.each([
  [StorageDriver.ASYNC_LOCAL_STORAGE, 'before'],
  [StorageDriver.ASYNC_LOCAL_STORAGE, 'after'],
  [StorageDriver.CLS_HOOKED, 'before'],
  [StorageDriver.CLS_HOOKED, 'after'],
])('typeorm-transactional with %s, set up %s start-up,', (storageDriver, order) => {
  let source: DataSource;
  beforeAll(() => {
    // The package would keep the first driver.
    delete require('typeorm-transactional/dist/storage/index.js').storage.driver;
    initializeTransactionalContext({ storageDriver });
  });
  afterEach(async () => {
    deleteDataSourceByName('default');
    await source.destroy();
  });

  async function startTransactional() {
    source = await new DataSource(typeOrmOptions()).initialize();
    if (order === 'before') addTransactionalDataSource(source);
    const parts = await start({ providers: [{ provide: DataSource, useValue: source }] });
    if (order === 'after') addTransactionalDataSource(source);
    const rows = source.getRepository(Row);
    return {
      ...parts,
      rows,
      place: (id: number) => rows.insert({ id }).then(() => parts.publish(new Ping(id))),
    };
  }

  it('is followed through @Transactional(), and through the data source itself', async () => {
    const { publish } = await startTransactional();
    class Orders {
      @Transactional() run(work) {
        return work();
      }
    }
    await expectFollowed((work) => new Orders().run(work), publish);
    await expectFollowed((work) => source.transaction(work), publish);
    expect(warnings).toEqual([]);
  });

  it('is followed in each propagation', async () => {
    const { place } = await startTransactional();
    const { REQUIRED, MANDATORY, SUPPORTS, REQUIRES_NEW, NESTED, NOT_SUPPORTED, NEVER } = Propagation;
    const modes = [REQUIRED, MANDATORY, SUPPORTS, REQUIRES_NEW, NESTED, NOT_SUPPORTED];
    const work = async () => {
      for (const [id, propagation] of modes.entries())
        await runInTransaction(() => place(id), { propagation });
      await runInTransaction(() => runInTransaction(() => place(6)), { propagation: NOT_SUPPORTED });
      await place(7);
      fail('outer');
    };
    await expect(runInTransaction(work)).rejects.toThrow('outer');
    await runInTransaction(() => place(8), { propagation: NEVER });
    // The package's NESTED is a transaction of its own.
    expect(await saved()).toEqual([3, 4, 5, 6, 8]);
    expect([0, 1, 2, 7].map(callsOf)).toEqual([0, 1, 2, 7].map(rolledBack));
    expect([3, 4, 6].map(callsOf)).toEqual([3, 4, 6].map(committed));
    expect([5, 8].map(callsOf)).toEqual([[], []]);
  });

  it('has the repositories of BEFORE_COMMIT inside the transaction, and those of an async listener outside', async () => {
    const { rows, place, publish, multicaster } = await startTransactional();
    multicaster.on(Pong, () => runInTransaction(() => rows.insert({ id: 1 })).then(() => {}), {
      async: true,
    });
    multicaster.on(Pong, () => place(3).then(() => fail('veto')), { phase: 'BEFORE_COMMIT' });
    const work = async () => {
      await publish(new Pong());
      await multicaster.whenIdle();
      await rows.insert({ id: 2 });
    };
    await expect(runInTransaction(work)).rejects.toThrow('veto');
    expect([calls, await saved()]).toEqual([rolledBack(3), [1]]);
  });
});
