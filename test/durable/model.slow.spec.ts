// FAULT_SEED picks the faults and the work, not their timing. FAULT_ROUNDS says how often each fault comes.
// FAULT_MUTATION names breaks of test/fixtures/fault-mutations.js, under which the test must fail. STORE picks MySQL or MariaDB.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, expect, it } from '@jest/globals';
import fc from 'fast-check';
import type {
  DeliveryStatus,
  EventPublications,
  EventSummary,
  KeptDelivery,
} from 'nestjs-context-events/durable';
import { Schedules } from 'nestjs-context-events/schedule';
import { bootDurable, until } from '../support/durable.js';
import { Cluster, WORKERS } from './model/cluster.js';
import { useModelDatabase } from './model/database.js';
import { Journal } from './model/journal.js';
import { Judge, STEADY_KEYS } from './model/judge.js';
import { unanswered } from './model/result-judge.js';

const SEED = Number(process.env.FAULT_SEED ?? 1);
const ROUNDS = Number(process.env.FAULT_ROUNDS ?? 1);
/** For this long the store may be neither empty nor shrinking. */
const PATIENCE_MS = 60_000;
const database = useModelDatabase();
let stopCluster: (() => Promise<void>) | undefined;
afterAll(() => stopCluster?.());

/** Each round has every kind once, in an order and with victims of its own. */
function planFaults(kinds: string[]): [kind: string, victim: number][] {
  const size = { minLength: kinds.length, maxLength: kinds.length };
  const round = fc.tuple(fc.shuffledSubarray(kinds, size), fc.array(fc.nat(WORKERS - 1), size));
  return fc
    .sample(round, { seed: SEED, numRuns: ROUNDS, unbiased: true })
    .flatMap(([order, victims]) => order.map((kind, index): [string, number] => [kind, victims[index]]));
}

function mayStay({ listenerId, state, attempts, error }: EventSummary): boolean {
  if (listenerId === 'reminders') return state === 'delayed' && attempts === 0;
  if (listenerId === 'jobs') return state === 'failed' && error === 'It cannot be done.';
  return listenerId === 'ticks' || listenerId === 'keyedTicks';
}

/** Resolves with the deliveries that will not go. */
async function drain(publications: EventPublications) {
  let fewest = Infinity;
  for (let shrunkAt = Date.now(); ; await sleep(250)) {
    await publications.resubmit({ listenerId: 'doomed' });
    const stored = await publications.list({ limit: 10_000 });
    const left = stored.filter((delivery) => !mayStay(delivery));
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

async function statusesOf(publications: EventPublications, journal: Journal) {
  const statuses = new Map<string, DeliveryStatus>();
  for (const { delivery } of journal.all('submitted'))
    statuses.set(delivery, await publications.status(delivery));
  return statuses;
}

it(
  'keeps the promise of every listener option through kills, freezes, blocked loops, cuts and restarts',
  async () => {
    const folder = mkdtempSync(join(tmpdir(), 'events-model-'));
    const path = join(folder, 'journal');
    writeFileSync(path, '');
    await database.sql(`CREATE TABLE counters (name varchar(20) PRIMARY KEY, number int);
      CREATE TABLE committed (parcel text); CREATE TABLE invoices (id text)`);
    const cluster = new Cluster(database, path, SEED);
    stopCluster = () => cluster.stop();
    await cluster.start();
    for (const [index, [kind, victim]] of planFaults(Object.keys(cluster.faults)).entries()) {
      if (index % 2 === 1) await database.holdSnapshot();
      await cluster.goesOn();
      await cluster.faults[kind](victim);
    }
    await cluster.goesOn();
    await cluster.quieten();

    const { app, publications } = await bootDurable({
      connectionString: database.url(),
      queryTimeoutSeconds: 60,
    });
    const leftInStore = await drain(publications);
    await cluster.notes('"listener":"ticks"', 3);
    for (const key of STEADY_KEYS) await cluster.notes(`"key":"${key}"`);
    const { survivors } = cluster;
    // The judge names those that are left.
    await until(() => sleep(250).then(() => unanswered(new Journal(path), survivors).length === 0)).catch(
      () => {},
    );
    const history = await wholeHistory(publications);
    const journal = new Journal(path);
    const statuses = await statusesOf(publications, journal);
    const judge = new Judge({
      journal,
      history,
      leftInStore,
      survivors,
      committed: (await database.sql('SELECT parcel FROM committed')).map(({ parcel }) => JSON.parse(parcel)),
      invoices: (await database.sql('SELECT id FROM invoices')).map(({ id }) => id),
      statuses,
      errors: readFileSync(`${path}.errors`, 'utf8'),
      scheduleKeys: (await app.get(Schedules).list()).flatMap(({ key }) => key ?? []),
    });
    const breaches = Object.entries(judge.verdict())
      .filter(([, found]) => found.length > 0)
      .map(([rule, found]) => ({ rule, times: found.length, first: found.slice(0, 3), journal: path }));
    expect(breaches).toEqual([]);

    // A rule says nothing of what has never happened.
    const answered = judge.operations.filter(({ count }) => count);
    expect(new Set(answered.map(({ action }) => action))).toEqual(new Set(['cancel', 'runNow']));
    for (const listenerId of [
      'keyed',
      'debounced',
      'rate',
      'everywhere',
      'notices',
      'ranked',
      'flood',
      'jobs',
      'unique',
      'grouped',
      'queuedToo',
      'keyedTicks',
    ])
      expect(journal.successesOf(listenerId).length).toBeGreaterThan(5);
    const states = [...statuses.values()].map(({ state }) => state);
    expect(new Set(states)).toEqual(new Set(['delivered', 'cancelled', 'failed', 'unknown']));
    expect(journal.all('signalled').length).toBeGreaterThan(0);
    const overran = journal.all('overran').map(({ listener }) => listener);
    expect(overran).toEqual(expect.arrayContaining(['keyed', 'global']));
    rmSync(folder, { recursive: true });
  },
  300_000 * (1 + ROUNDS),
);
