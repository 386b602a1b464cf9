import { expect, it } from '@jest/globals';
import { fail, turn, warnings } from '../support/app.js';
import { range } from '../support/durable.js';
import { randomOf } from '../support/random.js';
import type { useJudge } from './judge.js';
import type { Way } from './ways.js';

interface Database {
  /** A statement that makes the `COMMIT` fail. */
  clash?: string;
  hasOneConnection?: boolean;
}

/** What holds for every client on every database, with no `follow` and no `within`. */
export function holdsInEveryWay(
  start: () => ReturnType<ReturnType<typeof useJudge>['start']>,
  { clash, hasOneConnection }: Database = {},
) {
  it('an event is delivered if and only if its row commits, however it is published and its transaction ends', async () => {
    const { client, open, publishers, expectAgreement, publish, event, insert } = await start();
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

        if (clash) {
          const clashing = open(way, (tx, place) =>
            place(idFor('failed commit', false), how).then(() => client.sql(tx, clash)),
          );
          await expect(clashing).rejects.toThrow();
        }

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

      for (const commits of client.beforeCommit ? new Set([true, !clash]) : []) {
        const id = `${kind}, from the before-commit hook, ${commits}`;
        expected[id] = commits;
        const withHook = open(way, async (tx) => {
          client.beforeCommit!(tx, () => insert(tx, id).then(() => publish(event(id))));
          if (!commits) await client.sql(tx, clash!);
        });
        await (commits ? withHook : expect(withHook).rejects.toThrow());
      }
    }

    const ids = Object.keys(expected);
    expect(await expectAgreement(ids)).toEqual(ids.filter((id) => expected[id]).sort());
    expect(warnings).toEqual([]);
  });

  it('a commit that a listener refuses is rolled back', async () => {
    const { client, open, multicaster, expectAgreement } = await start();
    multicaster.on('row.saved', ({ id }: any) => id.startsWith('veto') && fail('veto'), {
      phase: 'BEFORE_COMMIT',
    });
    const kinds = Object.keys(client.transactions);
    for (const [kind, way] of Object.entries(client.transactions)) {
      // Drizzle wraps the error of a COMMIT.
      const refusal = await open(way, (_, place) => place(`veto ${kind}`)).catch(
        (error) => error.cause ?? error,
      );
      expect(refusal.message).toContain('veto');
      await open(way, (_, place) => place(kind));
    }
    expect(await expectAgreement([...kinds, ...kinds.map((kind) => `veto ${kind}`)])).toEqual(kinds.sort());
  });

  it('requests stay apart that nest its ways at random', async () => {
    const { client, open, publishers, publish, event, expectAgreement, multicaster } = await start();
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
            if (depth < 3 && chance(0.3) && client.savepointsIn(kind).length > 0)
              await nest(kind, pick(client.savepointsIn(kind)), tx, depth + 1, isInner);
            else if (!isInner && !hasOneConnection && chance(0.15)) await begin(true);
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
    if (hasOneConnection) for (const seed of [1, 2, 3, 4]) await request(seed);
    else await Promise.all([1, 2, 3, 4].map(request));
    await open(Object.values(client.transactions)[0], (tx) =>
      client.sql(tx, `INSERT INTO items (id) VALUES ${outside.map((id) => `('${id}')`).join()}`),
    );
    const kept = (await expectAgreement(ids)).length - outside.length;
    expect([kept > 10, ids.length - kept > 10]).toEqual([true, true]);
  });
}
