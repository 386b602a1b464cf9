import { setTimeout as sleep } from 'node:timers/promises';

/** Notes the most attempts that ran at once, under each name. */
export class Overlap {
  readonly most: Record<string, number> = {};
  private readonly running: Record<string, number> = {};

  /** The attempt lasts until `held` resolves, and a moment more. */
  async during(names: string[], held?: Promise<void>): Promise<void> {
    for (const name of names) {
      this.running[name] = (this.running[name] ?? 0) + 1;
      this.most[name] = Math.max(this.most[name] ?? 0, this.running[name]);
    }
    await held;
    await sleep(3);
    for (const name of names) this.running[name]--;
  }
}

/** The shortest time in which more than `limit` attempts began. A busy machine only makes it longer. */
export function shortestPeriod(starts: number[], limit: number): number {
  return Math.min(...starts.slice(limit).map((time, index) => time - starts[index]));
}
