// npm run bench:durable [-- transactions | publishers | backlog | keys | idle | instances | inspection | in-memory]
import { Postgres, query } from '../test/support/postgres.js';
import { format, inOwnProcess, interleaved, median, printMachine, printTable } from './harness.js';

type Figures = Record<string, number>;

const ROUNDS = Number(process.env.ROUNDS ?? 3);
const TITLES: Record<string, string> = {
  rate: 'Per second',
  heap: 'Heap half-way, MB',
  statements: 'Statements per second',
  cpu: 'CPU of the app, %',
  latency: 'Median latency, ms',
  counts: 'counts(), ms',
  failed: 'failed(), ms',
  nest: 'An empty app before it, ms',
  first: 'First app, ms',
  later: 'Later app, ms',
};

// With the server's default settings, so each commit is flushed to disk.
const postgres = await new Postgres([]).create();

/** Runs a scenario once for each list of arguments in each round, each time on a new database. */
async function compare(
  title: string,
  scenario: string,
  cases: string[][],
  settings: string[] = [],
): Promise<void> {
  const results = await interleaved(cases, ROUNDS, async (args) => {
    const url = await postgres.database();
    const name = new URL(url).pathname.slice(1);
    for (const setting of settings) await query(url, `ALTER DATABASE ${name} SET ${setting}`);
    const figures = await inOwnProcess<Figures>('durable/child.js', scenario, url, ...args);
    await query(url.replace(/\w+$/, 'postgres'), `DROP DATABASE ${name} WITH (FORCE)`);
    return figures;
  });
  const rows = cases.map((args, index) => {
    const rounds = results[index]!;
    const row: Record<string, string> = { Case: args.join(', ') };
    for (const key of Object.keys(rounds[0]!))
      row[TITLES[key]!] = format(median(rounds.map((each) => each[key]!)));
    if (!('rate' in rounds[0]!)) return row;
    const ratios = rounds.map(({ rate }, round) => rate! / results[0]![round]!.rate!);
    return { ...row, '÷ first row': format(median(ratios)), 'In each round': ratios.map(format).join(' ') };
  });
  printTable(title, rows);
}

const parts: Record<string, () => Promise<void>> = {
  async transactions() {
    const cases = [['by hand'], ['ours'], ['ours, making jobs too'], ['ours, delivering too']];
    await compare('Transactions on 32 connections', 'transactions', cases);
    await compare('The same, if a flush takes 2 ms', 'transactions', cases, [
      'commit_delay = 2000',
      'commit_siblings = 0',
    ]);
  },
  publishers: () =>
    compare('64 publishers outside transactions', 'publishers', [['send'], ['send, no NOTIFY'], ['ours']]),
  backlog: () =>
    compare('A backlog', 'backlog', [
      ['work', '20000'],
      ['ours', '20000'],
    ]),
  keys: () =>
    compare('A backlog with keys', 'backlog', [
      ['a key for each', '5000'],
      ['a key for each', '50000'],
      ['a key for each, and 50,000 behind a failed key', '5000'],
      ['100 keys', '20000'],
    ]),
  idle: () => compare('200 idle listeners', 'idle', [['PostgreSQL'], ['embedded']]),
  instances: () => compare('Three processes', 'across', [['from one to another'], ['everyInstance']]),
  inspection: () => compare('Waiting events', 'inspection', [['5000'], ['500000']]),
  'in-memory': () => compare('Booting a test', 'inMemory', [['withInMemoryStore']]),
};

try {
  printMachine();
  for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)) {
    if (!parts[name])
      throw new Error(`There is no benchmark "${name}". Use one of: ${Object.keys(parts).join(', ')}.`);
    await parts[name]();
  }
} finally {
  await postgres.destroy();
}
