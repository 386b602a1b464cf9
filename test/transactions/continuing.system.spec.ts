import { setTimeout as sleep } from 'node:timers/promises';
import { promiseHooks } from 'node:v8';
import { describe, expect, it, jest } from '@jest/globals';
import { NamedEvent } from 'nestjs-context-events';
import pg from 'pg';
import { expectErrors, fail, gate, turn } from '../support/app.js';
import { range, until } from '../support/durable.js';
import { query } from '../support/postgres.js';
import { startProxy } from '../support/proxy.js';
import { useJudge } from './judge.js';

const judge = useJudge();

/** An app's own helper, and the way to end what it returns. */
const helpers: Record<
  string,
  { begin: (source) => Promise<any>; end: (handle, commits: boolean) => Promise<unknown> }
> = {
  pg: {
    async begin(pool) {
      const client = await pool.connect();
      await client.query('BEGIN');
      return client;
    },
    end: (client, commits) => client.query(commits ? 'COMMIT' : 'ROLLBACK').then(() => client.release()),
  },
  TypeORM: {
    async begin(source) {
      const runner = source.createQueryRunner();
      await runner.startTransaction();
      return runner;
    },
    end: (runner, commits) =>
      runner[commits ? 'commitTransaction' : 'rollbackTransaction']().then(() => runner.release()),
  },
  Knex: {
    begin: async (knex) => knex.transaction(),
    end: (trx, commits) => trx[commits ? 'commit' : 'rollback'](),
  },
  Sequelize: { begin: (it) => it.transaction(), end: (it, commits) => it[commits ? 'commit' : 'rollback']() },
};

describe.each(
  Object.keys(helpers).flatMap((name) => [
    [name, 'a provider'],
    [name, 'unknown to Nest'],
  ]),
)('a transaction of %s with no callback, whose client is %s,', (library, kind) => {
  async function start() {
    const parts = await judge.start(library, { isUnknownToNest: kind !== 'a provider' });
    const { begin, end } = helpers[library];
    return {
      ...parts,
      begin: () => begin(parts.client.source),
      end,
      say: (id: string) => parts.publish(parts.event(id)),
      heard: () => parts.drained().then(() => [...parts.delivered].sort()),
    };
  }

  it('has the code that awaited its beginning, through any helpers, and what that calls', async () => {
    const { begin, end, say, heard } = await start();
    const ways: (() => Promise<any>)[] = [
      begin,
      async () => begin(),
      async () => sleep(5, await begin()),
      async () => {
        const beginning = begin();
        return await ({ then: beginning.then.bind(beginning) } as PromiseLike<any>);
      },
      () => turn().then(() => turn().then(begin)),
      () => begin().then((handle) => sleep(5, handle)),
      async () => (await Promise.all([begin(), Promise.resolve()]))[0],
      () => Promise.race([begin(), new Promise(() => {})]).finally(() => {}),
      async () => {
        const handle = await begin();
        for (const number of range(1000)) await (number as any);
        return handle;
      },
    ];
    for (const [index, way] of ways.entries()) {
      const handle = await way();
      const fromTimer = new Promise((resolve) => setTimeout(() => resolve(say(`timer ${index}`))));
      await say(`own ${index}`);
      await fromTimer;
      await end(handle, false);
      await say(`after ${index}`);
    }
    expect(await heard()).toEqual(ways.map((_, index) => `after ${index}`));
  });

  it('has code that was handed it, from when that awaits one of its statements', async () => {
    const { begin, end, say, heard, insert } = await start();
    const handedOver = gate<any>();
    setTimeout(() => void begin().then((handle) => setTimeout(handedOver.open, 0, [handle])));
    const [handle] = await handedOver.passed;
    await say('before');
    await insert(handle, 'row');
    await say('after');
    await end(handle, false);
    expect(await heard()).toEqual(['before']);
  });

  it('does not have a sibling, the caller of background work, or another request that it wakes', async () => {
    const { begin, end, say, heard, insert } = await start();
    const [isOpen, finish] = [gate(), gate()];
    let hasWritten = false;
    const stranger = turn()
      .then(() => isOpen.passed)
      .then(() => say('woken request'));
    const work = async (id: string, signal: () => void) => {
      const handle = await begin();
      await insert(handle, id);
      await say(id);
      signal();
      await finish.passed;
      await end(handle, false);
    };
    const background = work('background', () => (hasWritten = true));
    await until(() => hasWritten);
    await say('caller');
    const sibling = async () => {
      await isOpen.passed;
      await say('sibling');
      await stranger;
      finish.open();
    };
    await Promise.all([work('own', isOpen.open), sibling(), background]);
    expect(await heard()).toEqual(['caller', 'sibling', 'woken request']);
  });

  it('keeps the items of a Promise.all apart, also if they wait for connections', async () => {
    const { begin, end, say, heard } = await start();
    const items = range(30);
    await Promise.all(
      items.map(async (item) => {
        const handle = await begin();
        await say(`inside ${item}`);
        await end(handle, item % 2 === 0);
        await say(`after ${item}`);
      }),
    );
    const expected = items.flatMap((item) => [`after ${item}`, ...(item % 2 ? [] : [`inside ${item}`])]);
    expect(await heard()).toEqual(expected.sort());
  });

  it('gives way to one that began later, until that has ended', async () => {
    const { begin, end, say, heard, insert } = await start();
    const [first, second] = [await begin(), await begin()];
    await insert(first, 'row');
    await say('second');
    await end(second, true);
    await say('first');
    await end(first, false);
    expect(await heard()).toEqual(['second']);
  });

  it('does not have an attempt that its code has woken', async () => {
    const { begin, end, say, heard, multicaster, publisher } = await start();
    multicaster.on('cause', () => say('attempt'), { id: 'effect', durable: true });
    const handle = await begin();
    await publisher.publishEvent(new NamedEvent('cause'), { transaction: null });
    await heard();
    await end(handle, false);
    expect(await heard()).toEqual(['attempt']);
  });

  it('does not have an async listener, even one that uses its handle', async () => {
    const { begin, end, say, heard, insert, multicaster, publish, event } = await start();
    const handle = await begin();
    const listen =
      (id: string) =>
      ({ id: about }: any) =>
        about === 'cause' ? insert(handle, id).then(() => say(id)) : undefined;
    multicaster.on('row.saved', listen('async'), { async: true });
    await publish(event('cause'));
    await multicaster.whenIdle();
    await end(handle, false);
    expect(await heard()).toEqual(['async']);
  });
});

describe('a transaction that is sent as SQL', () => {
  it.each([
    ['begin', 'savepoint a', 'rollback to a', 'commit'],
    [
      'START TRANSACTION ISOLATION LEVEL SERIALIZABLE;',
      'SAVEPOINT "A b"',
      'ROLLBACK WORK TO SAVEPOINT "A b";',
      'END',
    ],
    [
      '/* a /* nested */ note; COMMIT */ BEGIN',
      '-- why\r\n\tSAVEPOINT Mixed',
      'ROLLBACK TO mixed -- again',
      ' COMMIT /* x */ ;',
    ],
    [
      `BEGIN; SELECT ';COMMIT', $x$; ROLLBACK $x$, E'\\';END'`,
      'SELECT 1; SAVEPOINT a; SAVEPOINT b',
      'ROLLBACK TO a; RELEASE a',
      'SELECT 1; COMMIT',
    ],
    [
      'BEGIN; COMMIT AND CHAIN',
      'SAVEPOINT a; SAVEPOINT a; RELEASE a',
      'ROLLBACK TO a',
      'COMMIT AND NO CHAIN',
    ],
  ])('is followed with its savepoints: %s', async (begin, savepoint, rollbackTo, commit) => {
    const { client, publishers, expectAgreement } = await judge.start('pg', { isUnknownToNest: true });
    const connection = await client.source.connect();
    for (const [text, id] of [
      [begin, 'before'],
      [savepoint, 'undone'],
      [rollbackTo, 'after'],
    ]) {
      await connection.query({ text });
      await publishers.awaited(connection, id);
    }
    await connection.query(commit);
    connection.release();
    expect(await expectAgreement(['before', 'undone', 'after'])).toEqual(['after', 'before']);
  });

  it('is not overtaken by the next user of its connection if nobody awaits its COMMIT', async () => {
    const { client, publishers, insert, expectAgreement } = await judge.start('pg');
    const connection = await helpers.pg.begin(client.source);
    await publishers.awaited(connection, 'kept');
    const sent = ['COMMIT', 'BEGIN'].map((text) => connection.query(text));
    await Promise.all([...sent, insert(connection, 'undone'), connection.query('ROLLBACK')]);
    connection.release();
    expect(await expectAgreement(['kept'])).toEqual(['kept']);
  });

  it('is refused if one text rolls back and then commits', async () => {
    const { client, publishers, expectAgreement } = await judge.start('pg');
    const connection = await helpers.pg.begin(client.source);
    await publishers.awaited(connection, 'a');
    await connection.query('SAVEPOINT s');
    await expect(connection.query('ROLLBACK TO s; COMMIT')).rejects.toThrow('Send the COMMIT by itself');
    connection.release();
    expect(await expectAgreement(['a'])).toEqual([]);
  });

  it('is rolled back when its connection ends', async () => {
    const { publishers, phases, expectAgreement } = await judge.start('pg');
    const connection = new pg.Client(judge.url).on('error', () => {});
    await connection.connect();
    await connection.query('BEGIN');
    await publishers.awaited(connection, 'a');
    await connection.query('SELECT pg_terminate_backend(pg_backend_pid())').catch(() => {});
    await until(() => phases.a);
    expect(await expectAgreement(['a'])).toEqual([]);
  });

  it('rejects its COMMIT when the connection ends while that is held back', async () => {
    const { publishers, expectAgreement } = await judge.start('pg');
    const connection = new pg.Client(judge.url).on('error', () => {});
    await connection.connect();
    await connection.query('BEGIN');
    await publishers.awaited(connection, 'a');
    connection.query('SELECT pg_sleep(5)').catch(() => {});
    const committing = connection.query('COMMIT');
    const behind = connection.query('SELECT 1');
    connection.connection.stream.destroy();
    await Promise.all([expect(committing).rejects.toThrow(), expect(behind).rejects.toThrow()]);
    expect(await expectAgreement(['a'])).toEqual([]);
  });
});

describe('an outcome that is not known', () => {
  it.each(['pg', 'TypeORM', 'Knex', 'postgres.js'])(
    'runs only AFTER_COMPLETION if %s loses the answer to COMMIT',
    async (library) => {
      expectErrors(/terminated/);
      const proxy = await startProxy(judge.url);
      const client = await judge.connect(library, proxy.url);
      const { open, phases, saved, delivered } = await judge.start(client);
      const committing = open(client.transactions['a callback'], async (handle, place) => {
        handle.on?.('error', () => {});
        await place('a');
        proxy.stallAnswersAt(library === 'postgres.js' ? 'commit' : 'COMMIT');
      });
      const rejected = expect(committing).rejects.toThrow();
      await until(async () => (await saved()).length);
      await proxy.close();
      await rejected;
      await until(() => delivered.length);
      expect([phases.a, delivered]).toEqual([['BEFORE_COMMIT', 'AFTER_COMPLETION'], ['a']]);
    },
  );
});

describe("Prisma's $transaction([...])", () => {
  it('has what a query extension publishes', async () => {
    const { client, publish, event, expectAgreement } = await judge.start('Prisma');
    const prisma = client.source.$extends({
      query: {
        async $executeRawUnsafe({ args, query: send }) {
          await publish(event(args[1]));
          return send(args);
        },
      },
    });
    const insert = (id: string) => prisma.$executeRawUnsafe('INSERT INTO items VALUES ($1)', id);
    const failing = prisma.$transaction([insert('undone'), prisma.$queryRawUnsafe('SELECT 1/0')]);
    const rejected = expect(failing).rejects.toThrow();
    expect(await prisma.$transaction([insert('a'), insert('b')])).toEqual([1, 1]);
    await rejected;
    expect(await prisma.$transaction([])).toEqual([]);
    expect(await expectAgreement(['a', 'b', 'undone'])).toEqual(['a', 'b']);
  });
});

it('refuses a publish in a transaction of a postgres.js client that we have not found, until that is followed', async () => {
  const { client, open, transactions, expectAgreement } = await judge.start('postgres.js', {
    isUnknownToNest: true,
  });
  const way = client.transactions['a callback'];
  await expect(open(way, (_, place) => place('refused'))).rejects.toThrow(/postgres.js client.*"follow"/);
  transactions.follow(client.source);
  await open(way, (_, place) => place('kept'));
  expect(await expectAgreement(['kept'])).toEqual(['kept']);
});

describe('follow: []', () => {
  it('follows nothing but what the app says, also beside an app that follows all', async () => {
    const other = await judge.start('pg', {}, { schema: 'other' });
    const { open, client, transactions, publishers, drained, delivered } = await judge.start(
      'pg',
      { options: { follow: [] } },
      { schema: 'none' },
    );
    const way = client.transactions['a callback'];
    const both = (tx, place) =>
      place('unfollowed')
        .then(() => other.publishers.awaited(tx, 'other'))
        .then(() => fail('work'));
    await expect(open(way, both)).rejects.toThrow('work');
    await expect(
      transactions.run(way.run, (tx) => publishers.awaited(tx, 'run').then(() => fail('work'))),
    ).rejects.toThrow('work');
    await Promise.all([drained(), other.drained()]);
    expect([delivered, other.delivered]).toEqual([['unfollowed'], []]);
  });
});

describe('a runtime with no promise hooks', () => {
  it('follows callbacks and named transactions, and refuses a publish that may belong to another', async () => {
    jest.spyOn(promiseHooks, 'createHook').mockImplementation(() => fail('Not implemented'));
    const { client, open, publishers, transactions, publisher, event, expectAgreement, insert } =
      await judge.start('TypeORM');
    const [callback, byHand] = Object.values(client.transactions);
    await expect(open(callback, (_, place) => place('undone').then(() => fail('work')))).rejects.toThrow(
      'work',
    );
    await open(byHand, async (runner, place) => {
      await expect(publisher.publishEvent(event('refused'))).rejects.toThrow(
        /no promise hooks.*within\(handle, work\)/,
      );
      await place('named', 'named');
      await transactions.within(runner, () => publishers.awaited(runner, 'within'));
      await open(callback, (_, inner) => inner('callback'));
      await insert(runner, 'outside').then(() =>
        publisher.publishEvent(event('outside'), { transaction: null }),
      );
    });
    expect(await expectAgreement(['undone', 'named', 'within', 'callback'])).toEqual([
      'callback',
      'named',
      'outside',
      'within',
    ]);
    expect(await query(judge.url, `SELECT FROM items WHERE id = 'refused'`)).toEqual([]);
  });
});
