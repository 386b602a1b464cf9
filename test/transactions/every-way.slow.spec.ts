import { describe, expect, it, jest } from '@jest/globals';
import pg from 'pg';
import { fail, turn, warnings } from '../support/app.js';
import { range } from '../support/durable.js';
import { COMMITTED, useJudge } from './judge.js';
import { clients, type Way } from './ways.js';

const judge = useJudge();
const CLASH = `INSERT INTO rows (clash) VALUES ('same'), ('same')`;
const BY_HAND = ['TypeORM', 'Knex', 'Objection', 'Kysely', 'MikroORM', 'Sequelize'];
const doubts = () => warnings.filter((warning) => warning.includes('a transaction with no callback'));

describe.each(Object.keys(clients))('with %s,', (library) => {
  it('an event is delivered if and only if its row commits, however it is published and its transaction ends', async () => {
    const { client, open, publishers, expectAgreement, publish, event, insert } = await judge.start(library);
    const expected: Record<string, boolean> = {};

    for (const [kind, way] of Object.entries(client.transactions)) {
      for (const how of Object.keys(publishers)) {
        const idFor = (ending: string, commits: boolean) => {
          expected[`${kind}, ${how}, ${ending}`] = commits;
          return `${kind}, ${how}, ${ending}`;
        };
        expect(await open(way, (_, place) => place(idFor('commit', true), how).then(() => 'result'))).toBe(
          'result',
        );

        const throwing = open(way, (_, place) => place(idFor('throw', false), how).then(() => fail('work')));
        await expect(throwing).rejects.toThrow('work');

        const clashing = open(way, (tx, place) =>
          place(idFor('failed commit', false), how).then(() => client.sql(tx, CLASH)),
        );
        await expect(clashing).rejects.toThrow();

        for (const [number, savepoint] of client.savepointsIn(kind).entries()) {
          for (const commits of [true, false]) {
            const id = (part: string, isKept: boolean) =>
              idFor(`savepoint ${number} ${commits} ${part}`, isKept && commits);
            const nesting = open(way, async (tx, place) => {
              await place(id('before', true), how);
              const undone = open(
                savepoint,
                (_, inner) => inner(id('undone', false), how).then(() => fail('inner')),
                tx,
              );
              await expect(undone).rejects.toThrow('inner');
              await open(savepoint, (_, inner) => inner(id('released', true), how), tx);
              await place(id('after', true), how);
              if (!commits) fail('outer');
            });
            await (commits ? nesting : expect(nesting).rejects.toThrow('outer'));
          }
        }

        if (!client.afterCommit) continue;
        const withHook = open(way, async (tx, place) => {
          await place(idFor('hook throws afterwards', true), how);
          client.afterCommit!(tx, () => fail('hook'));
        });
        await expect(withHook).rejects.toThrow();
      }

      for (const commits of client.beforeCommit ? [true, false] : []) {
        const id = `${kind}, from the before-commit hook, ${commits}`;
        expected[id] = commits;
        const withHook = open(way, async (tx) => {
          client.beforeCommit!(tx, () => insert(tx, id).then(() => publish(event(id))));
          if (!commits) await client.sql(tx, CLASH);
        });
        await (commits ? withHook : expect(withHook).rejects.toThrow());
      }
    }

    const ids = Object.keys(expected);
    expect(await expectAgreement(ids)).toEqual(ids.filter((id) => expected[id]).sort());
    expect(warnings).toEqual([]);
  });

  it('a refused commit rolls back and frees its connection, and a swallowed SQL error is a rollback', async () => {
    const { client, open, multicaster, expectAgreement } = await judge.start(library);
    multicaster.on('row.saved', ({ id }: any) => id.startsWith('veto') && fail('veto'), {
      phase: 'BEFORE_COMMIT',
    });
    const ids: string[] = [];
    const ways = Object.entries(client.transactions);
    for (const [kind, way] of ways) {
      // More than a pool has connections.
      for (const number of range(11)) {
        ids.push(`veto ${kind} ${number}`);
        await expect(open(way, (_, place) => place(ids.at(-1)!))).rejects.toThrow('veto');
      }
      ids.push(`swallowed ${kind}`);
      const swallowing = (tx, place) =>
        place(ids.at(-1)).then(() => client.sql(tx, 'SELECT 1/0').catch(() => {}));
      await open(way, swallowing).catch(() => {});
    }
    expect(await expectAgreement(ids)).toEqual([]);
    expect(warnings).toEqual(ways.map(() => expect.stringContaining('SQL error in it was swallowed')));
  });

  it('a transaction sends no statement of ours if it publishes nothing, and one if it publishes ten events', async () => {
    const client = await judge.connect(library);
    const spy = jest.spyOn(pg.Client.prototype, 'query');
    const postgresJs = library.includes('postgres.js') ? (client.source.$client ?? client.source) : undefined;
    async function statementsOf(run: (work) => Promise<unknown>, work = async (_handle) => {}) {
      const sent: string[] = [];
      if (postgresJs) postgresJs.options.debug = (_connection, text) => sent.push(text);
      spy.mockClear();
      await run((tx) => client.sql(tx, 'SELECT 2').then(() => work(tx)));
      const texts = spy.mock.calls.map(([first]: any[]) => first.text ?? first);
      const connection = spy.mock.contexts[texts.indexOf('SELECT 2')];
      sent.push(...texts.filter((_, at) => spy.mock.contexts[at] === connection));
      // Less a library's own check of its connection, and what it asks of a new one.
      return sent.slice(sent.findIndex((text) => /^(begin|start)/i.test(text)));
    }
    const ways = Object.values(client.transactions);
    const unfollowed: string[][] = [];
    for (const way of ways) unfollowed.push(await statementsOf(way.run));

    const { open, publisher, event, drained, delivered } = await judge.start(client);
    const publishTen = async (transaction) => {
      for (const number of range(10)) await publisher.publishEvent(event(`${number}`), { transaction });
    };
    // The first of a client also asks which database it is on.
    await open(ways[0], publishTen);
    for (const [at, way] of ways.entries()) {
      const run = (work) => open(way, work);
      expect(await statementsOf(run)).toEqual(unfollowed[at]);
      expect(await statementsOf(run, publishTen)).toEqual(
        unfollowed[at].toSpliced(-1, 0, expect.stringContaining('durable_insert') as any),
      );
    }
    await drained();
    expect(delivered).toHaveLength(10 * (1 + ways.length));
  });
});

it.each(BY_HAND)(
  'warns once of an event that names no transaction while one of %s is open with no callback',
  async (library) => {
    const { client, open, publish, event, drained, delivered, phases } = await judge.start(library);
    const byHand = Object.values(client.transactions).find((way) => way.byHand)!;
    await publish(event('none open'));
    await open(byHand, (_, place) => place('named'));
    expect(doubts()).toEqual([]);
    await expect(
      open(byHand, () =>
        publish(event('a'))
          .then(() => publish(event('b')))
          .then(() => fail('work')),
      ),
    ).rejects.toThrow('work');
    expect(doubts()).toEqual([expect.stringMatching(/row\.saved.*within\(handle, work\)/)]);
    await drained();
    expect([delivered.sort(), phases]).toEqual([['a', 'b', 'named', 'none open'], { named: COMMITTED }]);
  },
);

it.each(BY_HAND)(
  'gives a transaction of %s with no callback its own events inside one that rolls back',
  async (library) => {
    const { client, open, publish, event, expectAgreement } = await judge.start(library);
    const byHand = Object.values(client.transactions).find((way) => way.byHand)!;
    const outer = open(client.transactions['a callback'], async (_, place) => {
      await open(byHand, (_, inner) => inner('inner').then(() => inner('named', 'named')));
      await place('outer');
      expect(warnings).toEqual([]);
      await open(byHand, () => publish(event('unnamed')));
      fail('outer');
    });
    await expect(outer).rejects.toThrow('outer');
    expect(await expectAgreement(['inner', 'named', 'outer', 'unnamed'])).toEqual(['inner', 'named']);
    expect(warnings).toEqual([expect.stringContaining('a transaction with no callback')]);
  },
);

it.each(['TypeORM', 'Knex', 'postgres.js'])(
  'takes a publish for each row that %s streams',
  async (library) => {
    const { client, open, publish, event, expectAgreement } = await judge.start(library);
    const ids: string[] = [];
    for (const [kind, stream] of Object.entries(client.stream!)) {
      for (const commits of [true, false]) {
        const prefix = `${kind.replace("'", '')} ${commits} `;
        const streaming = open(client.transactions['a callback'], async (tx) => {
          const text = `SELECT '${prefix}' || n AS id FROM generate_series(1, 120) n`;
          await stream(tx, text, ({ id }) => {
            ids.push(id);
            return publish(event(id));
          });
          await client.sql(tx, `INSERT INTO rows (id) ${text}`);
          if (!commits) fail('work');
        });
        await (commits ? streaming : expect(streaming).rejects.toThrow('work'));
      }
    }
    expect([ids.length, (await expectAgreement(ids)).length, warnings]).toEqual([480, 240, []]);
  },
);

/** The same numbers for the same seed. */
function randomOf(seed: number) {
  const next = () => (seed = (Math.imul(seed, 1_103_515_245) + 12_345) >>> 0) / 2 ** 32;
  return {
    chance: (odds: number) => next() < odds,
    pick: <T>(items: T[]) => items[Math.floor(next() * items.length)],
  };
}

it.each(Object.keys(clients))('keeps requests apart that nest the ways of %s at random', async (library) => {
  const { client, open, publishers, publish, event, expectAgreement, multicaster } =
    await judge.start(library);
  const ids: string[] = [];
  const outside: string[] = [];
  multicaster.on('row.saved', ({ id }: any) => (id.endsWith('7') ? turn() : undefined), { order: 1 });

  async function request(seed: number) {
    const { chance, pick } = randomOf(seed * 7919 + Number(process.env.SEED ?? 0));
    // A publish that nobody awaits would miss BEFORE_COMMIT behind the slow listener.
    const isWaitedFor = (how: string) => !['emit', 'publishAndForget'].includes(how);
    let count = 0;

    async function nest(kind: string, way: Way, outer: unknown, depth: number, isInner: boolean) {
      const work = async (tx, place) => {
        for (let steps = pick([1, 2, 3, 4]); steps > 0; steps--) {
          if (depth < 3 && chance(0.3))
            await nest(kind, pick(client.savepointsIn(kind)), tx, depth + 1, isInner);
          else if (!isInner && chance(0.15)) await begin(true);
          else {
            const how = pick(Object.keys(publishers));
            const id = `${seed}-${++count}${isWaitedFor(how) ? '' : '.'}`;
            ids.push(id);
            await place(id, how);
          }
        }
        if (chance(0.3)) fail('planned');
      };
      await open(way, work, outer).catch((error) => expect(error.message).toBe('planned'));
    }
    function begin(isInner: boolean) {
      const [kind, way] = pick(Object.entries(client.transactions));
      return nest(kind, way, undefined, 0, isInner);
    }
    for (const number of range(6)) {
      await begin(false);
      outside.push(`${seed}-outside-${number}`);
      await publish(event(outside.at(-1)!));
    }
  }

  // Each takes two connections at most.
  await Promise.all([1, 2, 3, 4].map(request));
  await open(Object.values(client.transactions)[0], (tx) =>
    client.sql(tx, `INSERT INTO rows (id) VALUES ${outside.map((id) => `('${id}')`).join()}`),
  );
  const kept = (await expectAgreement(ids)).length - outside.length;
  expect([kept > 10, ids.length - kept > 10]).toEqual([true, true]);
});
