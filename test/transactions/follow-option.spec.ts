import { describe, expect, it, jest } from '@jest/globals';
import { Scope } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import knex from 'knex';
import { EventsModule, OnApplicationEvent } from 'nestjs-context-events';
import pg from 'pg';
import { boot, calls, fail, Ping, type Setup } from '../support/app.js';
import { committed, listening, rolledBack } from '../support/phases.js';
import { prismaClientClass } from '../support/prisma.js';

class OtherClient {
  transaction() {}
}

// With no connection it opens nothing.
const client = () => knex({ client: 'pg' });
const providing = (useValue: unknown): Setup => ({ providers: [{ provide: 'db', useValue }] });

describe('start-up fails', () => {
  it.each<[string, Setup, RegExp]>([
    [
      'a client of another library',
      { options: { follow: [new OtherClient()] } },
      /cannot follow this OtherClient.*EventTransactions.run\(\)/,
    ],
    [
      'the token of one',
      { ...providing(new OtherClient()), options: { follow: ['db'] } },
      /'db': cannot follow.*EventTransactions.run/,
    ],
    [
      'a token that nothing provides',
      { options: { follow: [class Missing {}] } },
      /Missing: no module provides this token/,
    ],
    [
      'a scoped provider',
      {
        providers: [{ provide: 'db', useFactory: client, scope: Scope.REQUEST }],
        options: { follow: ['db'] },
      },
      /not a singleton.*EventTransactions.follow/,
    ],
    [
      'an import that is still undefined',
      { options: { follow: [undefined as any] } },
      /"follow" must be an array/,
    ],
  ])('for %s', async (_, setup, message) => {
    await expect(boot(setup)).rejects.toThrow(message);
  });

  it('for Sequelize 7 on a driver that we do not watch', async () => {
    class Sequelize {
      static version = '7.0.0-alpha.48';
      transaction() {}
      getDialect = () => 'mssql';
      define() {}
    }
    await expect(boot({ options: { follow: [new Sequelize()] } })).rejects.toThrow(/Sequelize 7.*run\(\)/);
  });

  it.each([
    [
      'typeorm',
      'startTransaction',
      async () => {
        const { DataSource } = await import('typeorm');
        const source = new DataSource({ type: 'postgres', driver: pg });
        source.driver.createQueryRunner = () => Object.create({});
        return source;
      },
    ],
    [
      'sequelize',
      'prepareEnvironment',
      async () => {
        const { Sequelize } = await import('sequelize');
        class Renamed extends Sequelize {
          static Transaction = class {};
        }
        return new Renamed({ dialect: 'postgres', dialectModule: pg });
      },
    ],
    [
      '@prisma/client',
      '_transactionWithArray',
      async () =>
        Object.assign(
          new (prismaClientClass('postgresql'))({ adapter: { provider: 'postgres', adapterName: 'none' } }),
          { _transactionWithArray: undefined },
        ),
    ],
  ])('for a version of %s that has renamed %s, and names it', async (name, member, make) => {
    class Listener {
      @OnApplicationEvent(Ping, { phase: 'AFTER_COMMIT' }) hear() {}
    }
    const root = {
      module: class Root {},
      imports: [EventsModule.forRoot()],
      providers: [Listener, { provide: 'db', useValue: await make() }],
    };
    await expect(
      NestFactory.createApplicationContext(root, { logger: false, abortOnError: false }),
    ).rejects.toThrow(new RegExp(`of ${name} \\d+\\.\\d+.* no "${member}"`));
  });

  it('for a plain object, outside a TestingModule', async () => {
    const root = {
      module: class Root {},
      ...providing({ tx() {} }),
      imports: [EventsModule.forRoot({ follow: ['db'] })],
    };
    const starting = NestFactory.createApplicationContext(root, { logger: false, abortOnError: false });
    await expect(starting).rejects.toThrow(/cannot follow this Object/);
  });

  it('and leaves the other clients as they were', async () => {
    const db = client();
    const before = db.client.transaction;
    await expect(boot({ options: { follow: [db, 'missing'] } })).rejects.toThrow(/no module provides/);
    expect(db.client.transaction).toBe(before);
  });
});

describe('a mock in a TestingModule', () => {
  it('is followed, stays a spy, and gets no statement of ours', async () => {
    const manager = { query: jest.fn() };
    const mock = { transaction: jest.fn((work: any) => work(manager)) };
    const { publish } = await listening({
      ...providing(client()),
      options: { follow: ['db'] },
      override: (builder) => builder.overrideProvider('db').useValue(mock),
    });
    await mock.transaction(() => publish(new Ping(1)));
    await expect(mock.transaction(() => publish(new Ping(2)).then(() => fail('work')))).rejects.toThrow(
      'work',
    );
    mock.transaction.mockReturnValueOnce('canned');
    expect(await mock.transaction(() => fail('never called'))).toBe('canned');
    expect(calls).toEqual([...committed(1), ...rolledBack(2)]);
    expect(mock.transaction).toHaveBeenCalledTimes(3);
    expect(manager.query).not.toHaveBeenCalled();
  });

  it("may be Kysely's, whose call returns a builder", async () => {
    const builder = { setIsolationLevel: () => builder, execute: jest.fn((work: any) => work({})) };
    const mock = { transaction: () => builder };
    const { publish } = await listening({ ...providing(mock), options: { follow: ['db'] } });
    await mock.transaction().execute(() => publish(new Ping(1)));
    const failing = () => publish(new Ping(2)).then(() => fail('work'));
    await expect(mock.transaction().setIsolationLevel().execute(failing)).rejects.toThrow('work');
    expect(calls).toEqual([...committed(1), ...rolledBack(2)]);
    expect(builder.execute).toHaveBeenCalledTimes(2);
  });

  it("may have all of a client's methods, and nothing behind them", async () => {
    const mock = Object.assign(jest.fn(), {
      transaction: (work) => work({}),
      transactionProvider() {},
      raw() {},
    });
    const { publish } = await listening(providing(mock));
    await mock.transaction(() => publish(new Ping(1)));
    expect(calls).toEqual(committed(1));
  });

  it('may hand out a QueryRunner', async () => {
    const runner = {
      manager: {},
      startTransaction() {},
      commitTransaction: jest.fn(),
      rollbackTransaction() {},
    };
    const mock = { createQueryRunner: (): any => runner };
    const { publish, transactions } = await listening({ ...providing(mock), options: { follow: ['db'] } });
    for (const [id, end] of ['commitTransaction', 'rollbackTransaction'].entries()) {
      await mock.createQueryRunner().startTransaction();
      await transactions.within(runner.manager, () => publish(new Ping(id)));
      await runner[end]();
    }
    expect(calls).toEqual([...committed(0), ...rolledBack(1)]);
    expect(runner.commitTransaction).toHaveBeenCalledTimes(1);
  });

  it('may be a class of its own under the class of a client, and then needs no option', async () => {
    class PrismaService extends prismaClientClass('postgresql') {}
    class Fake {
      $transaction(work) {
        return work(this);
      }
    }
    const { app, publish } = await listening({
      providers: [{ provide: PrismaService, useClass: Fake }],
    });
    await app.get(PrismaService).$transaction(() => publish(new Ping(1)));
    expect(calls).toEqual(committed(1));
  });

  it('may be empty, or a Proxy that makes up its members', async () => {
    const deep: any = new Proxy(
      {},
      { get: (target, key) => (key === 'then' ? undefined : (target[key] ??= jest.fn())) },
    );
    await boot({ ...providing({}), options: { follow: ['db'] } });
    const { publish } = await listening({ ...providing(deep), options: { follow: ['db'] } });
    deep.$transaction.mockImplementation((work) => work(deep));
    await deep.$transaction(() => publish(new Ping(1)));
    expect(calls).toEqual(committed(1));
  });
});

describe('the search for clients among the providers', () => {
  it('runs no getter and wakes no proxy', async () => {
    const asked: PropertyKey[] = [];
    const note = (_target, key) => void asked.push(key);
    const proxy = new Proxy(
      {},
      { get: note, has: (...args) => Boolean(note(...args)), getOwnPropertyDescriptor: note },
    );
    const getters = Object.defineProperty({}, 'transaction', { get: () => note(0, 'transaction') });
    const providers = [proxy, Object.create(proxy), getters].map((useValue, id) => ({
      provide: `p${id}`,
      useValue,
    }));
    await listening({ providers });
    expect(asked.filter((key) => /transaction|begin|primary/.test(String(key)))).toEqual([]);
  });
});

describe('EventTransactions.follow', () => {
  it('refuses what it cannot follow, and changes nothing once the app has closed', async () => {
    const { app, transactions } = await listening();
    expect(() => transactions.follow(new OtherClient())).toThrow(
      /^EventTransactions.follow\(\): cannot follow/,
    );
    await app.close();
    const db = client();
    const before = db.client.transaction;
    transactions.follow(db);
    expect(db.client.transaction).toBe(before);
  });
});
