import type { Share } from '../driver/changes.js';
import type { Deliveries, Due, DueRequest } from '../driver/driver.js';

const LARGEST_PAGE = 1000;

/** Cuts each share to what its group's limits allow. */
export type Narrow = (shares: readonly Share[]) => Promise<readonly Share[]>;

/** Goes round one listener's groups, each time from where it last stopped. */
export class GroupTurns {
  private next = '';
  /** There are more groups than places, so each gets one, and it is enough to know that it has one. */
  private isCrowded = false;

  constructor(private readonly deliveries: Deliveries) {}

  /** The next groups that have due deliveries, enough to fill `request.most` places. */
  async read(request: DueRequest, narrow?: Narrow): Promise<Due> {
    const places = request.most;
    const most = this.isCrowded ? 1 : places;
    const start = this.next;
    const shares: Share[] = [];
    let [from, limit, hasWrapped] = [start, places, false];
    for (;;) {
      const due = await this.deliveries.readDue({ ...request, most, groups: { from, limit } });
      const page = hasWrapped ? due.shares.filter(({ groupKey }) => groupKey < start) : due.shares;
      shares.push(...(narrow ? await narrow(page) : page).filter(({ count }) => count > 0));
      const isAtEnd = page.length < limit;
      if (shares.length >= places || due.isPaused || (isAtEnd && (hasWrapped || start === ''))) {
        this.isCrowded = shares.length >= places;
        return { ...due, shares };
      }
      from = isAtEnd ? '' : justAfter(page.at(-1)!);
      if (isAtEnd) hasWrapped = true;
      else limit = Math.max(limit, Math.min(4 * limit, LARGEST_PAGE));
    }
  }

  /** These have had their turn. */
  served(shares: readonly Share[]): void {
    if (shares.length > 0) this.next = justAfter(shares.at(-1)!);
  }
}

// A space is lower than any character of a stored group.
function justAfter({ groupKey }: Share): string {
  return `${groupKey} `;
}
