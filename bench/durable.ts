// npm run bench:durable [-- <part> …]. The parts are named below, in `parts`.
import { execFileSync } from 'node:child_process';
import { NatsServer } from '../test/services/nats.js';
import { RabbitMq } from '../test/services/rabbitmq.js';
import { MysqlServer } from '../test/support/mysql.js';
import { Postgres, query } from '../test/support/postgres.js';
import { format, inProcessOf, interleaved, median, printMachine, printTable } from './harness.js';

type Figures = Record<string, number>;

interface Conditions {
  readonly node?: string;
  readonly rounds?: number;
  /** Makes a database for one run. */
  readonly database?: () => Promise<Database>;
}

interface Database {
  readonly url: string;
  drop(): Promise<unknown>;
}

const ROUNDS = Number(process.env.ROUNDS ?? 3);
const TITLES: Record<string, string> = {
  rate: 'Per second',
  heap: 'Heap half-way, MB',
  statements: 'Statements per second',
  cpu: 'CPU of the app, %',
  latency: 'Median latency, ms',
  tail: '99th percentile, ms',
  counts: 'counts(), ms',
  log: 'KB of log for an event',
  share: 'Share of the limit, %',
  nest: 'An empty app before it, ms',
  first: 'First app, ms',
  later: 'Later app, ms',
};

// With the server's default settings, so each commit is flushed to disk.
const postgres = await new Postgres([]).create();

async function onPostgres(): Promise<Database> {
  const url = await postgres.database();
  const name = new URL(url).pathname.slice(1);
  return { url, drop: () => query(url.replace(/\w+$/, 'postgres'), `DROP DATABASE ${name} WITH (FORCE)`) };
}

/** Starts the server that `STORE` names, with its default settings too. */
async function withMysql(use: (conditions: Conditions) => Promise<void>): Promise<void> {
  const server = new MysqlServer(process.env.STORE ?? 'mysql8', []);
  const database = async (): Promise<Database> => {
    await server.query('CREATE DATABASE bench');
    return { url: server.url.replace(/\w+$/, 'bench'), drop: () => server.query('DROP DATABASE bench') };
  };
  try {
    await server.create();
    await use({ node: node24(), database });
  } finally {
    await server.destroy();
  }
}

/** `SCALE` makes the backlogs smaller or larger. */
const sized = (size: number): string => String(Math.ceil((size * Number(process.env.SCALE ?? 1)) / 2) * 2);

/** Runs a scenario once for each list of arguments in each round, each time on a new database. A list may begin with another scenario. */
async function compare(
  title: string,
  scenario: string,
  cases: string[][],
  { node = process.execPath, rounds = ROUNDS, database = onPostgres }: Conditions = {},
): Promise<void> {
  const results = await interleaved(cases, rounds, async (args) => {
    const made = await database();
    const [own, ...rest] = /^\w+\.\w+$/.test(args[0]!) ? args : [scenario, ...args];
    const figures = await inProcessOf<Figures>(node, 'durable/child.js', own!, made.url, ...rest);
    await made.drop();
    return figures;
  });
  const keys = new Set(results.flatMap(([first]) => Object.keys(first!)));
  const rows = cases.map((args, index) => {
    const runs = results[index]!;
    const row: Record<string, string> = { Case: args.join(', ') };
    for (const key of keys)
      row[TITLES[key] ?? key] = key in runs[0]! ? format(median(runs.map((each) => each[key]!))) : '';
    if (!('rate' in runs[0]!)) return row;
    const ratios = runs.map(({ rate }, round) => rate! / results[0]![round]!.rate!);
    return { ...row, '÷ first row': format(median(ratios)), 'In each round': ratios.map(format).join(' ') };
  });
  printTable(title, rows);
}

function node24(): string {
  const flags = ['scripts/node24.js', '-p', 'process.execPath'];
  return execFileSync(process.execPath, flags, { encoding: 'utf8' }).trim();
}

const keyedBacklogs = (sizes: Record<string, number>): string[][] =>
  Object.entries(sizes).flatMap(([keys, size]) => [
    [sized(size), keys],
    [sized(size), keys, 'under a snapshot'],
  ]);

const parts: Record<string, () => Promise<void>> = {
  async transactions() {
    const cases = [['publishing'], ['delivering too'], ['publishing', 'a millisecond away']];
    await compare('Transactions on 32 connections', 'writing.transactions', cases);
    await compare('The same, on Node 24', 'writing.transactions', cases, { node: node24() });
  },
  async following() {
    const steps = [
      "TypeORM's callback",
      'A QueryRunner',
      'Plain pg',
      'A request to Express',
      'A request to Fastify',
    ];
    const cases = steps.map((step) => [step]);
    await compare('Transactions and requests that publish nothing, per second', 'following.following', cases);
    await compare('The same, on Node 24', 'following.following', cases, { node: node24() });
  },
  async bullmq() {
    const redises = ['Redis with appendfsync always', 'Redis with its defaults'];
    const publishers = redises.map((redis) => ['bullmq.publishers', redis]);
    await compare('64 publishers outside transactions', 'writing.publishers', [...publishers, ['ours']]);
  },
  log: () => compare('An event of 20 KB, by its number of listeners', 'draining.log', [['1'], ['10']]),
  backlogs() {
    const cases = [
      [sized(100_000), 'ours with its defaults'],
      ['graphile.backlog', 'a localQueue of 33', sized(50_000)],
      ['graphile.backlog', 'a localQueue of 500', sized(100_000)],
      ['bullmq.backlog', 'PostgreSQL', sized(6000)],
      ['bullmq.backlog', 'Redis with appendfsync always', sized(20_000)],
      ['bullmq.backlog', 'Redis with its defaults', sized(20_000)],
    ];
    return compare('A backlog on Node 24, 32 at once', 'draining.backlog', cases, { node: node24() });
  },
  mysql: () =>
    withMysql((conditions) => {
      const cases = [
        ['sidequest.backlog', sized(2000)],
        [sized(30_000), 'ours with its defaults'],
      ];
      return compare('A backlog on MySQL and Node 24, 32 at once', 'draining.backlog', cases, conditions);
    }),
  'mysql-keys': () =>
    withMysql((conditions) => {
      const cases = keyedBacklogs({ 'no keys': 20_000, '100 keys': 10_000, 'one key': 2000 });
      return compare('Backlogs with keys on MySQL', 'draining.backlog', cases, { ...conditions, rounds: 1 });
    }),
  latency: () =>
    compare(
      'From a commit to a listener in another process',
      'latency.latency',
      [['Graphile Worker'], ['ours']],
      { node: node24() },
    ),
  options: () =>
    compare('A backlog with options', 'draining.backlog', [
      ['40000'],
      ['40000', '10 priorities'],
      ['40000', 'keepSeconds'],
    ]),
  million: () =>
    compare(
      'A backlog beside a million others',
      'draining.backlog',
      [
        ['40000'],
        ['40000', 'a million waiting'],
        ['40000', 'a million delayed'],
        ['40000', 'a million failed'],
        ['40000', 'keepSeconds', 'a million kept'],
      ],
      { rounds: 1 },
    ),
  keys: () =>
    compare('A backlog with keys, and under a held snapshot', 'draining.backlog', [
      ...keyedBacklogs({ 'no keys': 40_000, '100 keys': 20_000, 'one key': 3000 }),
      ['20000', 'a key for each'],
      ['20000', 'a key for each', '50,000 behind a failed key'],
    ]),
  async blocks() {
    const options = [
      'no keys',
      '100 keys',
      'one key',
      'debounce',
      '10 priorities',
      'everyInstance',
      'globalConcurrency',
      'rateLimit',
    ];
    const cases = options.map((option) => [option]);
    await compare('Blocks read for a single event, under a held snapshot', 'draining.trickle', cases, {
      rounds: 1,
    });
  },
  limits: () =>
    compare('Limits on three processes', 'limits.limits', [
      ['rateLimit', '10'],
      ['rateLimit', '1000'],
      ['globalConcurrency', '4'],
      ['globalConcurrency', '100'],
    ]),
  idle: () => compare('200 idle listeners', 'idling.idle', [['PostgreSQL'], ['embedded']]),
  instances: () => compare('Three processes', 'idling.across', [['everyInstance']]),
  inspection: () =>
    compare(
      'A look at a backlog, ms',
      'operating.inspection',
      [
        ['5000', 'waiting'],
        ['500000', 'waiting'],
        ['500000', 'blocked'],
      ],
      { rounds: 1 },
    ),
  outage: () => compare('Retrying events, ms', 'operating.outage', [['500000']], { rounds: 1 }),
  pages: () => compare('The dashboard over 200 listeners, ms', 'pages.pages', [['1000000']], { rounds: 1 }),
  upgrade() {
    const size = process.env.UPGRADE_SIZE ?? '1000000';
    const cases = ['with no keys', 'with keys'].map((kind) => [size, kind]);
    return compare('The upgrade from stored format 5', 'upgrading.upgrade', cases, { rounds: 1 });
  },
  stores: () =>
    compare('Start-up, by the stores in one database', 'upgrading.startUp', [['20'], ['200']], { rounds: 1 }),
  async brokers() {
    const backlog = Number(process.env.BROKER_BACKLOG ?? 100_000);
    const sending = [
      ['the bare client sends', `${backlog}`],
      ['ours sends a backlog', `${backlog}`],
    ];
    const receiving = [
      ['the bare client receives', `${backlog}`],
      ['ours receives a backlog', `${backlog}`],
      ['ours receives a backlog with keys', `${backlog}`],
      ['from commit to listener', `${Math.ceil(backlog / 4)}`],
    ];
    const large = [['ours receives messages of 900 KB', `${Math.min(backlog, 300)}`]];
    for (const [title, Broker] of Object.entries({ RabbitMQ: RabbitMq, NATS: NatsServer })) {
      const broker = new Broker();
      try {
        await broker.create();
        process.env.BROKER_URL = broker.url;
        for (const [part, cases] of Object.entries({ sending, receiving, memory: large }))
          await compare(`${title}, ${part}`, 'brokers.brokers', cases, { rounds: 1 });
      } finally {
        await broker.destroy();
      }
    }
  },
  async results() {
    const contenders = [['Redis with appendfsync always'], ['Redis with its defaults'], ['ours']];
    await compare(
      "From submit to the result, beside BullMQ's waitUntilFinished",
      'results.roundTrip',
      contenders,
    );
    await compare('Waiters at once', 'results.waiters', [['1'], ['1000']]);
  },
  async fairness() {
    const beside = ['a group', 'a group at its concurrency', 'a key'].flatMap((kind) => [
      [kind, '10000'],
      [kind, '100000'],
    ]);
    await compare("An event beside another's backlog", 'fairness.beside', beside, { rounds: 1 });
    await compare('A backlog over many groups', 'fairness.spread', [
      ['100000', '0 groups'],
      ['100000', '10000 groups'],
      ['100000', '10000 groups', 'each with a concurrency'],
    ]);
  },
  async schedules() {
    const size = process.env.SCHEDULES ?? '10000';
    await compare('Schedules from data, all due every 15 seconds', 'schedules.ticking', [[size]], {
      rounds: 1,
    });
    await compare('Idle schedules', 'schedules.idle', [['10'], [size]], { rounds: 1 });
  },
  'in-memory': () => compare('Booting a test', 'idling.inMemory', [['withInMemoryStore']]),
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
