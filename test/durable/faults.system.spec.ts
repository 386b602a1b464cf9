// "npm run test:faults" runs the first test for ten minutes. FAULT_SEED picks the faults and the work, not their timing.
import { appendFileSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { startChild } from '../support/child.js';
import { useServer } from '../support/durable-server.js';
import { Parcel, range, until } from '../support/durable.js';

const SEED = Number(process.env.FAULT_SEED ?? 1);
/** Each takes a few seconds. */
const FAULTS = Number(process.env.FAULTS ?? 8);
const server = useServer();
const { sql, postgres } = server;
const folder = mkdtempSync(join(tmpdir(), 'events-faults-'));
afterAll(() => rmSync(folder, { recursive: true }));
let processes = 0;

function entriesOf(history: string): any[] {
  const lines = readFileSync(history, { encoding: 'utf8', flag: 'a+' }).split('\n');
  return lines.slice(0, -1).map((line) => JSON.parse(line));
}

async function startProcess(script: string, settings: object = {}) {
  const started = startChild(script, [
    JSON.stringify({ url: server.url, seed: SEED * 10_000 + processes++, ...settings }),
  ]);
  await started.printed('up');
  return started;
}

it(
  'loses nothing acknowledged, delivers nothing rolled back, and keeps keys in order through faults',
  async () => {
    const history = join(folder, 'history');
    await sql('CREATE TABLE counters (key text PRIMARY KEY, number int); CREATE TABLE committed (id text)');
    const proxies = await Promise.all(range(3).map(() => server.proxy()));
    const startInstance = (index: number) =>
      startProcess('fault-instance.js', { history, storeUrl: proxies[index].url });
    const all = await Promise.all(range(3).map(startInstance));
    /** Resolves when both listeners, or only the one named, have heard more events on the other instances. */
    async function othersGoOn(victim: number | undefined, ids = ['plain', 'keyed']) {
      const from = entriesOf(history).length;
      const victimsId = victim === undefined ? undefined : all[victim].child.pid;
      const heardSince = (id: string) =>
        entriesOf(history)
          .slice(from)
          .filter(({ heard, pid }) => heard === id && pid !== victimsId);
      await until(() => sleep(200).then(() => ids.every((id) => heardSince(id).length >= 10)), 30);
    }
    async function cut(victim: number, direction: 'requests' | 'answers') {
      proxies[victim].stall(direction);
      await othersGoOn(victim);
      proxies[victim].mend();
    }
    const faults: Record<string, (victim: number) => Promise<unknown>> = {
      async kill(victim) {
        all[victim].child.kill('SIGKILL');
        all[victim] = await startInstance(victim);
      },
      async freeze(victim) {
        all[victim].child.kill('SIGSTOP');
        await othersGoOn(victim);
        all[victim].child.kill('SIGCONT');
      },
      async lock() {
        const release = await server.hold(
          `SELECT FROM nestjs_events.job FOR UPDATE SKIP LOCKED; SELECT FROM nestjs_events.queue WHERE name = 'keyed/keyed' FOR UPDATE`,
        );
        await othersGoOn(undefined, ['plain']);
        await release();
      },
      cutRequests: (victim) => cut(victim, 'requests'),
      cutAnswers: (victim) => cut(victim, 'answers'),
      restart: () => postgres.stop().then(() => postgres.start()),
      crash: () => postgres.stop('SIGQUIT').then(() => postgres.start()),
      drop: () =>
        sql(
          `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()`,
        ),
    };
    const kinds = Object.keys(faults);
    const round = fc.tuple(fc.shuffledSubarray(kinds, { minLength: kinds.length }), fc.nat(2));
    for (const [order, victim] of fc.sample(round, {
      seed: SEED,
      numRuns: Math.ceil(FAULTS / kinds.length),
    })) {
      for (const kind of order) await sleep(1000).then(() => faults[kind](victim));
    }
    for (const { child } of all) child.kill('SIGUSR2');
    for (const { printed } of all) await printed('quiet');
    const open = `SELECT FROM nestjs_events.job WHERE state IN ('created', 'retry', 'active') UNION ALL SELECT FROM nestjs_events.durable_outbox LIMIT 1`;
    while ((await sql(open)).length > 0) await sleep(500);

    const entries = entriesOf(history);
    const committed = new Set((await sql('SELECT id FROM committed')).map(({ id }) => id));
    const acknowledged = entries.flatMap((entry) => entry.acknowledged ?? []);
    const promised = new Set([...committed, ...acknowledged]);
    const [plain, keyed] = ['plain', 'keyed'].map(
      (id) => new Set(entries.filter(({ heard }) => heard === id).map(({ id }) => id)),
    );
    const latest = new Map<string, number>();
    const outOfOrder = entries.filter(({ began, heard, id, key, number }) => {
      if ((began ?? heard) !== 'keyed' || !promised.has(id)) return false;
      const before = latest.get(key) ?? -1;
      latest.set(key, number);
      return number < before;
    });
    expect({
      lost: [...promised].filter((id) => !plain.has(id) || !keyed.has(id)),
      heardByOneOnly: [...plain, ...keyed].filter((id) => plain.has(id) !== keyed.has(id)),
      rolledBack: entries.filter(({ id, inTransaction }) => inTransaction && !committed.has(id)),
      outOfOrder,
    }).toEqual({ lost: [], heardByOneOnly: [], rolledBack: [], outOfOrder: [] });
    expect(Math.min(committed.size, acknowledged.length)).toBeGreaterThan(50);
  },
  240_000 + FAULTS * 10_000,
);

it('writes exactly one row for each of 10,000 events with markHandled, at both isolation levels', async () => {
  await sql('CREATE TABLE invoices (isolation text, number int)');
  const all = await Promise.all(range(3).map(() => startProcess('exactly-once-worker.js')));
  const { publish, publications } = await server.start([]);
  await Promise.all(range(10_000).map((number) => publish(new Parcel(number))));
  // As a lost heartbeat would, for the attempts of the living too. So attempts overlap.
  const takeOver = () =>
    sql(`UPDATE nestjs_events.job SET state = 'retry' WHERE id IN (
    SELECT id FROM nestjs_events.job WHERE state = 'active' FOR UPDATE SKIP LOCKED) RETURNING 1`);
  let takenOver = 0;
  for (const victim of range(3)) {
    await sleep(1000);
    all[victim].child.kill('SIGKILL');
    takenOver += (await takeOver()).length;
    all[victim] = await startProcess('exactly-once-worker.js');
    takenOver += (await takeOver()).length;
  }
  await until(
    () =>
      sleep(1000)
        .then(() => publications.counts())
        .then(({ pending, active }) => pending + active === 0),
    200,
  );
  expect(
    await sql(
      `SELECT isolation, count(*)::int AS rows, count(DISTINCT number)::int AS events FROM invoices GROUP BY 1 ORDER BY 1`,
    ),
  ).toEqual(
    ['READ COMMITTED', 'REPEATABLE READ'].map((isolation) => ({ isolation, rows: 10_000, events: 10_000 })),
  );
  expect(takenOver).toBeGreaterThan(20);
}, 300_000);

it('keeps to limits on three processes, and never loses the last event of a debounced key, through kills', async () => {
  const history = join(folder, 'flow');
  await sql('CREATE TABLE counters (key text PRIMARY KEY, number int)');
  const all = await Promise.all(range(3).map(() => startProcess('flow-instance.js', { history })));
  for (const victim of fc.sample(fc.nat(2), { seed: SEED, numRuns: 3 })) {
    await sleep(1500);
    const { child, exited } = all[victim];
    child.kill('SIGKILL');
    await exited;
    appendFileSync(history, `${JSON.stringify({ killed: child.pid })}\n`);
    all[victim] = await startProcess('flow-instance.js', { history });
  }
  for (const { child } of all) child.kill('SIGUSR2');
  for (const { printed } of all) await printed('quiet');
  // The shares of the dead come back by themselves.
  await until(async () => (await server.stored()).length === 0, 120);

  const entries = entriesOf(history);
  const mostAtOnce = (id: string, groupOf: (entry: any) => string) => {
    let running: any[] = [];
    let most = 0;
    for (const entry of entries) {
      if (entry.began === id) running.push(entry);
      const isOver = ({ pid, key, number }) =>
        pid === entry.killed ||
        (entry.ended === id && pid === entry.pid && key === entry.key && number === entry.number);
      running = running.filter((each) => !isOver(each));
      most = Math.max(most, running.filter((each) => groupOf(each) === groupOf(entry)).length);
    }
    return most;
  };
  const starts = entries.flatMap(({ began, at }) => (began === 'rate' ? at : [])).sort((a, b) => a - b);
  const counters = await sql('SELECT * FROM counters');
  const heard = (id: string, wanted: string) =>
    entries.flatMap(({ ended, fails, key, number }) =>
      ended === id && !fails && key === wanted ? number : [],
    );
  expect({
    global: mostAtOnce('global', () => 'all'),
    ofDebouncedKey: mostAtOnce('debounced', ({ key }) => key),
    tooEarly: starts.filter((at, index) => at - starts[index - 10] < 249),
    incomplete: counters.filter(({ key, number }) =>
      ['global', 'rate'].some((id) => new Set(heard(id, key)).size !== number),
    ),
    lastLost: counters.filter(({ key, number }) => heard('debounced', key).at(-1) !== number),
  }).toEqual({ global: 2, ofDebouncedKey: 1, tooEarly: [], incomplete: [], lastLost: [] });
  expect(counters.length).toBeGreaterThan(10);
  expect(entries.filter(({ began }) => began === 'debounced').length).toBeLessThan(starts.length);
}, 240_000);
