import { withTimeLimit } from '../../../support/time-limit.js';
import { DatabaseTimeoutError } from './errors.js';

/** Runs no more than so many statements at once, so that the rest of the pool stays free for others. */
export class StatementLimit {
  private readonly waiting = new Set<() => void>();

  constructor(
    private free: number,
    private readonly timeoutMs: number,
  ) {}

  async run<Result>(statement: () => Promise<Result>): Promise<Result> {
    if (this.free > 0) this.free--;
    else await this.turn();
    try {
      return await statement();
    } finally {
      const [next] = this.waiting;
      if (next) next();
      else this.free++;
    }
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
