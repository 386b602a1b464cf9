// npm run bench:durable
import { Postgres } from '../test/support/postgres.js';
import { format, inOwnProcess, interleaved, median, printMachine, printTable } from './harness.js';

type Figures = Record<'stored' | 'drained' | 'heap' | 'latency', number>;

const ROUNDS = Number(process.env.ROUNDS ?? 3);

printMachine();
// With the server's default settings, so each commit is flushed to disk.
const postgres = await new Postgres([]).create();
try {
  const rows = [];
  for (const jobs of [10_000, 100_000]) {
    const names = ['bare', 'ours'];
    const results = await interleaved(names, ROUNDS, async (name) =>
      inOwnProcess<Figures>('durable.child.js', name, await postgres.database(), jobs),
    );
    for (const [index, name] of names.entries()) {
      const of = (key: keyof Figures, which = index): number =>
        median(results[which]!.map((each) => each[key]));
      const rate = (key: keyof Figures): string =>
        format(of(key)) + (index > 0 ? ` (${format((100 * of(key)) / of(key, 0))}%)` : '');
      rows.push({
        Jobs: format(jobs),
        Contender: name,
        'Stored/s': rate('stored'),
        'Delivered/s': rate('drained'),
        'Heap at half-way, MB': format(of('heap')),
        'Idle latency, ms': format(of('latency')),
      });
    }
  }
  printTable('Durable listeners', rows);
} finally {
  await postgres.destroy();
}
