import type { Change, Verdict } from './driver/changes.js';
import type { Deliveries } from './driver/driver.js';

const MOST_ROWS = 2000;

interface Call {
  readonly change: Change;
  readonly resolve: (verdict: Verdict) => void;
  readonly reject: (error: unknown) => void;
}

/** Lets changes to one listener's deliveries share a request, if they come while another is under way. */
export class ChangeBatcher {
  /** For the listeners that have a request under way. */
  private readonly waiting = new Map<string, Call[]>();

  constructor(private readonly deliveries: Deliveries) {}

  apply(listener: string, change: Change): Promise<Verdict> {
    return new Promise((resolve, reject) => {
      const calls = this.waiting.get(listener);
      if (calls) calls.push({ change, resolve, reject });
      else void this.sendAll(listener, [{ change, resolve, reject }]);
    });
  }

  private async sendAll(listener: string, waiting: Call[]): Promise<void> {
    this.waiting.set(listener, waiting);
    while (waiting.length > 0) {
      const calls = waiting.splice(0, countThatFit(waiting));
      try {
        const changes = calls.map(({ change }) => change);
        const { verdicts } = await this.deliveries.apply({ listener, isExclusive: false, changes });
        calls.forEach(({ resolve }, index) => resolve(verdicts[index]!));
      } catch (error) {
        for (const { reject } of calls) reject(error);
      }
    }
    this.waiting.delete(listener);
  }
}

function countThatFit(calls: readonly Call[]): number {
  let count = 0;
  for (let rows = 0; count < calls.length && rows < MOST_ROWS; count++)
    rows += calls[count]!.change.rows.length;
  return count;
}
