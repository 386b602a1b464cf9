// FAULT_SEED picks the faults and the work, not their timing. FAULT_ROUNDS says how often each fault comes.
// FAULT_MUTATION names breaks of test/fixtures/fault-mutations.js, under which the test must fail.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import type { EventPublications, KeptDelivery } from 'nestjs-context-events/durable';
import { useServer } from '../support/durable-server.js';
import { Cluster, WORKERS } from './model/cluster.js';
import { Journal } from './model/journal.js';
import { Judge } from './model/judge.js';

const SEED = Number(process.env.FAULT_SEED ?? 1);
const ROUNDS = Number(process.env.FAULT_ROUNDS ?? 1);
/** For this long the store may be neither empty nor shrinking. */
const PATIENCE_MS = 60_000;
const server = useServer();

/** Each round has every kind once, in an order and with victims of its own. */
function planFaults(kinds: string[]): [kind: string, victim: number][] {
  const size = { minLength: kinds.length, maxLength: kinds.length };
  const round = fc.tuple(fc.shuffledSubarray(kinds, size), fc.array(fc.nat(WORKERS - 1), size));
  return fc
    .sample(round, { seed: SEED, numRuns: ROUNDS, unbiased: true })
    .flatMap(([order, victims]) => order.map((kind, index): [string, number] => [kind, victims[index]]));
}

/** Resolves with the deliveries that will not go. */
async function drain(publications: EventPublications) {
  let fewest = Infinity;
  for (let shrunkAt = Date.now(); ; await sleep(250)) {
    await publications.resubmit({ listenerId: 'doomed' });
    const stored = await publications.list({ limit: 10_000 });
    const left = stored.filter(
      ({ listenerId, state, attempts }) =>
        listenerId !== 'ticks' && !(listenerId === 'reminders' && state === 'delayed' && attempts === 0),
    );
    if (left.length < fewest) [fewest, shrunkAt] = [left.length, Date.now()];
    if (left.length === 0 || Date.now() - shrunkAt > PATIENCE_MS) return left;
  }
}

async function wholeHistory(publications: EventPublications): Promise<KeptDelivery[]> {
  const records: KeptDelivery[] = [];
  for (;;) {
    const page = await publications.history({ limit: 500, after: records.at(-1)?.id });
    if (page.length === 0) return records;
    records.push(...page);
  }
}

it(
  'keeps the promise of every listener option through kills, freezes, blocked loops, cuts and restarts',
  async () => {
    const folder = mkdtempSync(join(tmpdir(), 'events-model-'));
    const path = join(folder, 'journal');
    writeFileSync(path, '');
    await server.sql(`CREATE TABLE counters (key text PRIMARY KEY, number int);
      CREATE TABLE committed (parcel json); CREATE TABLE invoices (id text)`);
    const cluster = new Cluster(server, path, SEED);
    await cluster.start();
    for (const [index, [kind, victim]] of planFaults(Object.keys(cluster.faults)).entries()) {
      // Deleted rows pile up behind it until the database next drops its connections, and instances begin to skip them.
      if (index % 2 === 1) await server.hold('SELECT pg_current_xact_id()');
      await cluster.goesOn();
      await cluster.faults[kind](victim);
    }
    await cluster.goesOn();
    await cluster.quieten();

    const { publications } = await server.start([]);
    const leftInStore = await drain(publications);
    await cluster.notes('"listener":"ticks"', 3);
    const history = await wholeHistory(publications);
    const journal = new Journal(path);
    const judge = new Judge({
      journal,
      history,
      leftInStore,
      committed: (await server.sql('SELECT parcel FROM committed')).map(({ parcel }) => parcel),
      invoices: (await server.sql('SELECT id FROM invoices')).map(({ id }) => id),
      survivors: cluster.workers.map(({ child }) => child.pid!),
    });
    const breaches = Object.entries(judge.verdict())
      .filter(([, found]) => found.length > 0)
      .map(([rule, found]) => ({ rule, times: found.length, first: found.slice(0, 3), journal: path }));
    expect(breaches).toEqual([]);

    // A rule says nothing of what has never happened.
    const answered = judge.operations.filter(({ count }) => count);
    expect(new Set(answered.map(({ action }) => action))).toEqual(new Set(['cancel', 'runNow']));
    for (const listenerId of ['keyed', 'debounced', 'rate', 'everywhere', 'notices', 'ranked'])
      expect(journal.successesOf(listenerId).length).toBeGreaterThan(5);
    const overran = journal.all('overran').map(({ listener }) => listener);
    expect(overran).toEqual(expect.arrayContaining(['keyed', 'global']));
    rmSync(folder, { recursive: true });
  },
  300_000 * (1 + ROUNDS),
);
