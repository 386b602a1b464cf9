import { describe, expect, it } from '@jest/globals';
import { calls, fail, gate } from '../support/app.js';
import { listener, Parcel, range, until } from '../support/durable.js';
import { Overlap, shortestPeriod } from './overlap.js';
import { KINDS, SERVER, useStores } from './stores.js';

const { start } = useStores();
const key = ({ content }) => content;
const times = (count: number, group: string) => range(count).map(() => group);
const sendAll = ({ publish }, contents: unknown[]) =>
  Promise.all(contents.map((it) => publish(new Parcel(it))));

describe.each(KINDS)('%s,', (kind) => {
  async function withBacklog(durable: object, contents: unknown[], handle?: unknown) {
    const parts = await start(kind, [listener('a', durable, handle)]);
    await parts.publications.pause('a');
    await sendAll(parts, contents);
    await parts.publications.resume('a');
    return parts;
  }

  it("groups take turns, so a small one does not wait for another's backlog", async () => {
    const backlog = [...times(60, 'large'), ...times(3, 'small'), ...times(3, 'tiny')];
    await (await withBacklog({ group: { key }, concurrency: 1 }, backlog)).settled();
    expect(calls.slice(0, 9).sort()).toEqual([
      ...times(3, 'large'),
      ...times(3, 'small'),
      ...times(3, 'tiny'),
    ]);
    expect(calls).toHaveLength(66);
  });

  it('a group that comes during a backlog gets the next turn', async () => {
    const busy = gate();
    const handle = ({ content }) => calls.push(content) === 1 && busy.passed;
    const parts = await withBacklog({ group: { key }, concurrency: 1 }, times(50, 'large'), handle);
    await until(() => calls.length === 1);
    await sendAll(parts, ['a small one']);
    busy.open();
    await parts.settled();
    expect(calls.slice(0, 3)).toContain('a small one');
  });

  it('a priority orders the deliveries within a group', async () => {
    const durable = {
      group: { key: ({ content }) => content[0] },
      priority: ({ content }) => Number(content[1]),
      concurrency: 1,
    };
    await (await withBacklog(durable, ['x3', 'y9', 'x1', 'y8', 'x2'])).settled();
    const of = (group: string) => (calls as string[]).filter((call) => call[0] === group);
    expect([of('x'), of('y')]).toEqual([
      ['x1', 'x2', 'x3'],
      ['y8', 'y9'],
    ]);
  });

  it('a group at its concurrency holds up no other, whatever their names', async () => {
    const long = 'é'.repeat(5000);
    const names = ['', '/', 'a', 'A', 'a ', "'; --", '\0', '\ud800', `${long}1`, `${long}2`];
    const [finish, overlap] = [gate(), new Overlap()];
    const handle = ({ content }) => calls.push(content) && overlap.during([content], finish.passed);
    const { settled } = await withBacklog(
      { group: { key, concurrency: 2 } },
      names.flatMap((name) => times(5, name)),
      handle,
    );
    await until(() => calls.length >= 2 * names.length);
    finish.open();
    await settled();
    expect([calls.length, names.map((name) => overlap.most[name])]).toEqual([50, names.map(() => 2)]);
  });

  it("a group at its rateLimit holds up no other, and the listener's own limit holds too", async () => {
    const overlap = new Overlap();
    const handle = ({ content }) => calls.push(content) && overlap.during(['all']);
    const durable = { group: { key, rateLimit: { limit: 2, perSeconds: 3600 } }, globalConcurrency: 1 };
    const parts = await withBacklog(durable, times(10, 'x'), handle);
    await until(() => calls.length >= 2);
    await sendAll(parts, [...times(3, 'y'), 'z']);
    await until(async () => calls.length >= 5 && (await parts.publications.counts()).active === 0);
    expect([calls.sort(), overlap.most.all]).toEqual([['x', 'x', 'y', 'y', 'z'], 1]);
  });

  it('a retry stays in its group, and a failed delivery holds nothing back', async () => {
    const overlap = new Overlap();
    const handle = ({ content }) => overlap.during([content]).then(() => fail('down'));
    const durable = { group: { key, concurrency: 1 }, retries: 2, retryDelaySeconds: 0 };
    const { settled, failures } = await withBacklog(durable, times(4, 'x'), handle);
    await settled();
    expect([failures.length, overlap.most]).toEqual([12, { x: 1 }]);
  });
});

describe('on several instances,', () => {
  async function three(durable: object, handle: unknown) {
    const providers = [listener('a', durable, handle)];
    const workers = await Promise.all(range(3).map(() => start(SERVER, providers)));
    return { ...workers[0], stranger: await start(SERVER, []) };
  }

  it("a group's concurrency is reached and never passed, also if the publisher lacks the listener", async () => {
    const [finish, overlap] = [gate(), new Overlap()];
    const handle = ({ content }) => calls.push(content) && overlap.during([content], finish.passed);
    const parts = await three({ group: { key, concurrency: 3 }, concurrency: 2 }, handle);
    const contents = [...times(20, 'x'), ...times(20, 'y')];
    await Promise.all([sendAll(parts, contents), sendAll(parts.stranger, contents)]);
    await until(() => calls.length >= 6);
    finish.open();
    await parts.drained();
    expect([calls.length, overlap.most]).toEqual([80, { x: 3, y: 3 }]);
  });

  it("a group's rateLimit holds in any period", async () => {
    const starts = { x: [] as number[], y: [] as number[] };
    const handle = ({ content }) => starts[content].push(performance.now());
    const parts = await three(
      { group: { key, rateLimit: { limit: 4, perSeconds: 0.2 } }, concurrency: 2 },
      handle,
    );
    await sendAll(parts, [...times(16, 'x'), ...times(16, 'y')]).then(parts.drained);
    expect([starts.x.length, starts.y.length]).toEqual([16, 16]);
    expect(Math.min(shortestPeriod(starts.x, 4), shortestPeriod(starts.y, 4))).toBeGreaterThan(199);
  });
});

it.each([
  ['gains', {}, { group: { key } }],
  ['loses', { group: { key } }, {}],
])('a listener that %s its groups in a deploy gets what was stored before', async (_, before, after) => {
  const old = await start(SERVER, [listener('a', before)], { workers: false });
  await sendAll(old, ['x', 'y']);
  await old.app.close();
  await (await start(SERVER, [listener('a', after)])).drained();
  expect(calls.sort()).toEqual(['x', 'y']);
});
