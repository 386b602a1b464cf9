// npm run bench [-- dispatch | one | ten | work | async | executor | others | names | patterns | start-up | memory]
// ROUNDS sets the number of rounds, and ONLY=emitAsync,floor the contenders of a dispatch case beside ours.
import type { ContenderName, Kind } from './contenders.js';
import {
  format,
  inOwnProcess,
  interleaved,
  median,
  printMachine,
  printTable,
  spread,
  startSampler,
} from './harness.js';

const ROUNDS = Number(process.env.ROUNDS ?? 5);
const ONLY = process.env.ONLY?.split(',');

async function dispatchCase(
  title: string,
  kind: Kind,
  listeners: number,
  all: [ContenderName, number?][],
): Promise<void> {
  const entries = all.filter(([name]) => name.startsWith('ours') || (ONLY?.includes(name) ?? true));
  const results = entries.map((): number[] => []);
  for (let round = 0; round < ROUNDS; round++) {
    const samplers = await Promise.all(
      entries.map(([name, others = 0]) => startSampler('dispatch.child.js', name, kind, listeners, others)),
    );
    await interleaved(samplers, 2, (sampler) => sampler.sample(200));
    const turns = await interleaved(samplers, 20, (sampler) => sampler.sample(20));
    turns.forEach((samples, index) => results[index]!.push(...samples));
    for (const sampler of samplers) sampler.stop();
  }
  const rows = entries.map(([name, others], index) => ({
    Contender: others ? `${name}, ${format(others)} others` : name,
    'ns per publish': format(median(results[index]!)),
    Spread: spread(results[index]!),
    'Time ÷ ours': format(median(results[index]!.map((time, turn) => time / results[0]![turn]!))),
  }));
  printTable(title, rows);
}

const everyone: [ContenderName][] = [
  ['ours'],
  ['emitAsync'],
  ['emit'],
  ['cqrs'],
  ['node:events'],
  ['tseep'],
  ['tapable'],
  ['floor'],
];

const dispatchCases: Record<string, () => Promise<void>> = {
  one: () => dispatchCase('1 plain listener', 'plain', 1, everyone),
  ten: () => dispatchCase('10 plain listeners', 'plain', 10, everyone),
  work: () => dispatchCase('10 listeners that each write a line of JSON', 'working', 10, everyone),
  async: () =>
    dispatchCase('10 async functions', 'async', 10, [['ours'], ['emitAsync'], ['tapable'], ['floor']]),
  executor: () =>
    dispatchCase('10 listeners on the executor, until idle', 'executor', 10, [
      ['ours'],
      ['emit'],
      ['emitAsync'],
    ]),
  others: () =>
    dispatchCase('1 plain listener, and listeners on other classes', 'plain', 1, [
      ['ours'],
      ['ours', 10_000],
    ]),
  names: () =>
    dispatchCase('10 plain listeners by name', 'plain', 10, [['ours by name'], ['emitAsync'], ['emit']]),
  async patterns() {
    const among = (others: number): [ContenderName, number][] => [
      ['ours by name', others],
      ['emitAsync', others],
      ['emit', others],
    ];
    await dispatchCase('8 of 1,000 names, each with 10 listeners, 9 by patterns', 'patterns', 10, among(992));
    await dispatchCase('All of 1,000 names, each heard exactly, by a * and by a **', 'patterns', 3, among(0));
  },
};

const parts: Record<string, () => Promise<void>> = {
  ...dispatchCases,

  async dispatch() {
    for (const run of Object.values(dispatchCases)) await run();
  },

  async 'start-up'() {
    const entries = [1000, 10_000].flatMap((size) =>
      ['ours', 'emit', 'floor'].map((name) => ({ name, size })),
    );
    const results = await interleaved(entries, ROUNDS, ({ name, size }) =>
      inOwnProcess<{ init: number; total: number }>('start-up.child.js', name, size),
    );
    const rows = entries.map(({ name, size }, index) => {
      const [init, total] = [
        results[index]!.map(({ init }) => init),
        results[index]!.map(({ total }) => total),
      ];
      return {
        Providers: format(size),
        Contender: name,
        'init() ms': `${format(median(init))} (${spread(init)})`,
        'With create() ms': `${format(median(total))} (${spread(total)})`,
      };
    });
    printTable('Start-up', rows);
  },

  async memory() {
    const rows = [];
    for (const [scenario, count, title] of [
      ['events', 1e6, 'events through a pool of 4 with a queue of 100, none lost'],
      ['events', 1e7, 'events through the same pool, none lost'],
      ['listeners', 1e5, 'listeners added, called and removed'],
      ['classes', 1e4, 'event classes made at run time, all collected'],
      ['names', 1e6, 'names made at run time, heard by one pattern'],
    ] as const) {
      const growth = await inOwnProcess<number>('memory.child.js', scenario, count);
      rows.push({ Scenario: `${format(count)} ${title}`, 'Heap growth MB': format(growth) });
    }
    printTable('Memory', rows);
  },
};

printMachine();
for (const name of process.argv.length > 2 ? process.argv.slice(2) : ['dispatch', 'start-up', 'memory']) {
  if (!parts[name])
    throw new Error(`There is no benchmark "${name}". Use one of: ${Object.keys(parts).join(', ')}.`);
  await parts[name]();
}
