import { describe, expect, it } from '@jest/globals';
import { fail, warnings } from '../support/app.js';
import { range } from '../support/durable.js';
import { spyOnPgStatements } from '../support/pg-statements.js';
import { holdsInEveryWay } from './every-way.js';
import { useJudge } from './judge.js';
import { clients } from './ways.js';

const judge = useJudge();
const CLASH = `INSERT INTO items (clash) VALUES ('same'), ('same')`;
const BY_HAND = ['pg', 'TypeORM', 'Knex', 'Objection', 'Kysely', 'MikroORM', 'Sequelize'];

describe.each(Object.keys(clients))('with %s,', (library) => {
  holdsInEveryWay(() => judge.start(library), { clash: CLASH });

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
    const spy = spyOnPgStatements();
    const postgresJs = library.includes('postgres.js') ? (client.source.$client ?? client.source) : undefined;
    async function statementsOf(run: (work) => Promise<unknown>, work = async (_handle) => {}) {
      const sent: string[] = [];
      if (postgresJs) postgresJs.options.debug = (_connection, text) => sent.push(text);
      spy.clear();
      await run((tx) => client.sql(tx, 'SELECT 2').then(() => work(tx)));
      const statements = spy.sent();
      const own = statements.find(({ text }) => text === 'SELECT 2')?.connection;
      sent.push(...statements.filter(({ connection }) => connection === own).map(({ text }) => text));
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
  'gives a transaction of %s with no callback its own events inside one that rolls back',
  async (library) => {
    const { client, open, expectAgreement } = await judge.start(library);
    const byHand = Object.values(client.transactions).find((way) => way.byHand)!;
    const outer = open(client.transactions['a callback'], async (_, place) => {
      await open(byHand, (_, inner) => inner('inner').then(() => inner('named', 'named')));
      await place('outer');
      fail('outer');
    });
    await expect(outer).rejects.toThrow('outer');
    expect(await expectAgreement(['inner', 'named', 'outer'])).toEqual(['inner', 'named']);
    expect(warnings).toEqual([]);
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
          await client.sql(tx, `INSERT INTO items (id) ${text}`);
          if (!commits) fail('work');
        });
        await (commits ? streaming : expect(streaming).rejects.toThrow('work'));
      }
    }
    expect([ids.length, (await expectAgreement(ids)).length, warnings]).toEqual([480, 240, []]);
  },
);

// postgres.js has a driver of its own.
describe.each(Object.keys(clients).filter((name) => !name.includes('postgres.js')))(
  'with %s, unknown to Nest,',
  (library) => {
    holdsInEveryWay(() => judge.start(library, { isUnknownToNest: true }), { clash: CLASH });
  },
);
