import { isDeepStrictEqual } from 'node:util';
import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { type EventFilter, type EventSummary, RetryLater } from 'nestjs-context-events/durable';
import { KINDS } from '../behaviour/stores.js';
import { fail, gate } from '../support/app.js';
import { useDatabase } from '../support/durable-server.js';
import { listener, quickly, range, until } from '../support/durable.js';
import { useEmbedded } from '../support/embedded.js';
import { tablesOf } from '../support/tables.js';
import { serve } from './serve.js';

const server = useDatabase();
const tables = tablesOf(server);
const embedded = useEmbedded();

const HOUR = 3600;
const AGE = 0.3;
const idsOf = (deliveries: readonly { id: string }[]) => deliveries.map(({ id }) => id);

function storeOf(kind: string) {
  if (kind === 'in memory') return {};
  return { ...quickly, ...(kind === 'embedded' ? embedded() : { connectionString: server.url }) };
}

describe.each(KINDS)('a confirmed action, %s,', (kind) => {
  it('takes the deliveries that were counted and still match, however they have changed state and age', async () => {
    const held = new Map<string, () => void>();
    let isOver = false;
    let serial = 0;
    async function handle({ content }, { id, attempt }) {
      const fate = content.fates[(content.serial + serial) % content.fates.length];
      if (fate === 'hangs' && !isOver) {
        const { open, passed } = gate();
        held.set(id, open);
        await passed;
      }
      if (fate !== 'succeeds') fail(fate === 'is put off' && attempt === 1 ? new RetryLater(HOUR) : 'Down');
    }
    const durable = { retries: 0, concurrency: 100, key: ({ content }) => content.key };
    const { get, send, publications } = await serve({
      store: storeOf(kind),
      providers: [listener('a', durable, handle)],
    });
    const list = (filter: EventFilter = {}) => publications.list({ ...filter, limit: 10_000 });
    const release = (id: string) => {
      held.get(id)?.();
      held.delete(id);
    };

    const aFate = fc.constantFrom('fails', 'is put off', 'hangs', 'succeeds');
    const aChange = fc.record({
      published: fc.array(
        fc.record({ key: fc.nat(12), fates: fc.array(aFate, { minLength: 1, maxLength: 3 }) }),
        { minLength: 3, maxLength: 6 },
      ),
      nudged: fc.array(fc.boolean(), { minLength: 3, maxLength: 3 }),
      waiting: fc.nat(2),
    });

    /** Lets the listener work, and leaves it paused with nothing about to happen. */
    async function change({
      published,
      nudged,
      waiting,
    }: typeof aChange extends fc.Arbitrary<infer T> ? T : never) {
      const chosen = idsOf(await list()).filter((_, index) => nudged[index % nudged.length]);
      chosen.forEach(release);
      await publications.runNow(chosen);
      await send(...published.map(({ key, fates }) => ({ key: `shared ${key}`, fates, serial: serial++ })));
      await publications.resume('a');
      await until(async () =>
        (await list()).every(({ id, state }) =>
          state === 'active' ? held.has(id) : state !== 'waiting' && state !== 'retrying',
        ),
      );
      await publications.pause('a');
      await send(...range(waiting).map(() => ({ key: `own ${serial}`, fates: ['fails'], serial: serial++ })));
    }

    const aFilter = fc.constantFrom<[action: string, filter: EventFilter]>(
      ...['cancel', 'run-now'].flatMap((action) =>
        [
          { listenerId: 'a' },
          { olderThanSeconds: AGE },
          { state: 'failed' },
          { state: 'delayed' },
          { key: 'shared 1' },
        ].map((filter) => [action, filter] as [string, EventFilter]),
      ),
      ['cancel', { state: 'waiting' }],
      ['cancel', { state: 'blocked' }],
    );

    const seen = { taken: 0, cameToMatch: 0, ceasedToMatch: 0 };
    const property = fc.asyncProperty(
      aChange,
      aFilter,
      aChange,
      async (earlier, [action, filter], meanwhile) => {
        const isOpenTo = ({ state }: EventSummary) =>
          action === 'cancel' ? state !== 'active' : ['delayed', 'failed'].includes(state);
        const matching = async () => idsOf((await list(filter)).filter(isOpenTo));
        const address = `${action}?${new URLSearchParams(filter as Record<string, string>).toString()}`;
        await change(earlier);
        // Until none has passed the age while it was asked, so that what it counted is known.
        const { counted, question } = (await until(async () => {
          const [counted, question] = [await matching(), await get(address)];
          return isDeepStrictEqual(counted, await matching()) ? { counted, question } : undefined;
        }))!;
        const button = question.controls.find(({ isAction }) => isAction);
        expect(Number(/\d+/.exec(button?.label ?? '0'))).toBe(counted.length);
        if (!button) return;

        await change(meanwhile);
        if (filter.olderThanSeconds)
          await until(async () => (await list(filter)).length === (await list()).length);
        const [before, matchingNow] = [await list(), await matching()];
        await question.click(button.label);
        const after = new Map((await list()).map(({ id, state }) => [id, state]));

        const taken = before.filter(({ id, state }) =>
          action === 'cancel' ? !after.has(id) : after.get(id) !== state,
        );
        expect(idsOf(taken)).toEqual(counted.filter((id) => matchingNow.includes(id)));
        seen.taken += taken.length;
        seen.cameToMatch += matchingNow.length - taken.length;
        seen.ceasedToMatch += counted.length - taken.length;
      },
    );

    try {
      await fc.assert(property, { seed: 31, numRuns: kind === 'in memory' ? 40 : 16, endOnFailure: true });
    } finally {
      isOver = true;
      [...held.keys()].forEach(release);
    }
    expect(Math.min(...Object.values(seen))).toBeGreaterThan(0);
  });
});

describe('on PostgreSQL, a question', () => {
  async function serveWaiting(count: number) {
    const served = await serve({ store: storeOf('PostgreSQL'), providers: [listener('a')] });
    await served.publications.pause('a');
    await served.send(...range(count));
    return served;
  }

  it('can be confirmed on another instance, and a second operator takes nothing more', async () => {
    const { get, send, publications } = await serveWaiting(3);
    const other = await serve({ store: storeOf('PostgreSQL') });
    await tables.ageDeliveries('6 min');
    await send(...range(3));
    const younger = idsOf(await publications.list()).slice(3);
    const questions = [await get('cancel?olderThanSeconds=300'), await get('cancel?olderThanSeconds=300')];
    await tables.ageDeliveries('6 min');

    const { search } = questions[0].controls.find(({ isAction }) => isAction)!.url;
    expect((await other.post(`cancel${search}`)).text).toContain('Cancelled 3 deliveries.');
    expect((await questions[1].click('Delete 3 deliveries')).text).toContain('Cancelled nothing');
    expect(idsOf(await publications.list())).toEqual(younger);
  });

  it('counts and takes more deliveries than are read at once', async () => {
    const { get, send, publications } = await serveWaiting(1);
    await tables.multiplyDeliveries(60_000);
    const question = await get('cancel?state=waiting');
    await send('later');
    expect((await question.click('Delete 60,000 deliveries')).text).toContain('Cancelled 60,000 deliveries.');
    const [{ id }, ...others] = await publications.list();
    expect([await publications.get(id), others]).toMatchObject([{ event: { content: 'later' } }, []]);
  });

  it('does nothing once it has expired', async () => {
    const { get, publications } = await serveWaiting(3);
    const question = await get('cancel?listenerId=a');
    await tables.ageRecords('question', '61 min');
    // An instance sweeps when it starts.
    await server.start([listener('b')]);
    await until(async () => (await tables.countRecords('question')) === 0);
    expect(await question.click('Delete 3 deliveries')).toMatchObject({
      status: 409,
      text: expect.stringContaining('The question has expired, so nothing was done.'),
    });
    expect(await publications.list()).toHaveLength(3);
  });
});

describe('the copies of an everyInstance delivery', () => {
  async function onInstances(count: number) {
    const cache = (number: number) =>
      listener('cache', { everyInstance: true, retries: 0 }, () => fail(`Broken in ${'ABC'[number]}`));
    for (const number of range(count).slice(1))
      await server.start([cache(number)], {}, { options: { errorHandler() {} } });
    return serve({ store: { connectionString: server.url }, providers: [cache(0)] });
  }

  it('each have their instance and their own page, where an action takes that copy alone', async () => {
    const { get, send, reach, publications } = await onInstances(2);
    await send(1);
    const copies = await reach('failed', 2);
    const list = await get('events');
    const links = list.controls.filter(({ label }) => label === copies[0].id.slice(-8));
    expect(links).toHaveLength(2);
    for (const { url } of links) {
      const { instance, error } = copies.find((copy) => copy.instance === url.searchParams.get('instance'))!;
      expect(list.rows).toContainEqual(expect.stringMatching(`for ${instance!.slice(-8)} .*${error}`));
      const { text } = await get(url.href);
      expect(new Set(text.match(/Broken in ./g))).toEqual(new Set([error]));
      expect(text).toMatch(new RegExp(`Instance .*process \\d+ ${instance!.slice(-8)}`));
    }
    expect((await get(`event?id=${copies[0].id}`)).rows).toHaveLength(2);

    const question = await (
      await get(`event?id=${copies[1].id}&instance=${copies[1].instance}`)
    ).click('Cancel…');
    await question.click('Delete 1 delivery');
    expect(await publications.list()).toEqual([copies[0]]);
  });

  it('are all on some page of the list', async () => {
    const { get, send, reach } = await onInstances(3);
    await send(...range(20));
    await reach('failed', 60);
    const first = await get('events');
    const rows = [...first.rows, ...(await first.click('Next page')).rows];
    expect([rows.length, new Set(rows.map((row) => /\w+ for \w+/.exec(row)![0])).size]).toEqual([60, 60]);
  });
});
