import { withTimeLimit } from '../../../../support/time-limit.js';
import { DatabaseTimeoutError } from '../../sql/errors.js';
import type { Database } from './database.js';

/** Runs no more than so many statements at once, so that the rest of the pool stays free for others. */
export class LimitedDatabase implements Database {
  private readonly waiting = new Set<() => void>();

  constructor(
    private readonly database: Database,
    private free: number,
    private readonly timeoutMs: number,
  ) {}

  async query<Row>(text: string, values?: readonly unknown[], timeoutMs?: number): Promise<Row[]> {
    if (this.free > 0) this.free--;
    else await this.turn();
    try {
      return await this.database.query<Row>(text, values, timeoutMs);
    } finally {
      const [next] = this.waiting;
      if (next) next();
      else this.free++;
    }
  }

  close(): Promise<void> {
    return this.database.close();
  }

  private turn(): Promise<void> {
    let begin: () => void;
    const turn = new Promise<void>((resolve) => {
      begin = () => {
        this.waiting.delete(begin);
        resolve();
      };
      this.waiting.add(begin);
    });
    return withTimeLimit(turn, this.timeoutMs, () => {
      if (this.waiting.delete(begin)) throw new DatabaseTimeoutError(this.timeoutMs);
    });
  }
}
