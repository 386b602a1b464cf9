import type { Publication } from '../events/publication.js';
import { DONE } from '../support/promises.js';

/** Names a piece of work. It is handed its arguments, which spares each waiting publish a closure. */
export type Describe<Subject> = (subject: Subject, publication: Publication) => string;

// A class, because after one burst the engine may put all objects of a literal into the old heap, which halves the speed.
export class Activity {
  newer: Activity | undefined = undefined;

  constructor(
    readonly sequence: number,
    readonly describe: Describe<never>,
    readonly subject: unknown,
    readonly publication: Publication | undefined,
    public older: Activity | undefined,
  ) {}
}

/** The work that is under way. A linked list, because it changes twice for every waiting publish. */
export class Activities {
  private newest: Activity | undefined = undefined;
  private sequence = 0;
  private waiters: { readonly upTo: number; readonly resolve: () => void }[] = [];

  begin(describe: () => string): Activity;
  begin<Subject>(describe: Describe<Subject>, subject: Subject, publication: Publication): Activity;
  begin(describe: Describe<never>, subject?: unknown, publication?: Publication): Activity {
    const { sequence, newest } = this;
    const activity = new Activity(sequence, describe, subject, publication, newest);
    if (newest) newest.newer = activity;
    this.newest = activity;
    this.sequence++;
    return activity;
  }

  end(activity: Activity): void {
    const { older, newer } = activity;
    // Cut loose, so that an ended activity in the old heap does not keep its successors from being collected.
    activity.older = undefined;
    activity.newer = undefined;
    if (newer) newer.older = older;
    else this.newest = older;
    if (older) older.newer = newer;
    else if (this.waiters.length > 0) this.wake(newer);
  }

  track(describe: () => string, work: Promise<void>): Promise<void> {
    if (work === DONE) return DONE;
    const activity = this.begin(describe);
    return work.finally(() => this.end(activity));
  }

  /** Resolves when nothing is under way. */
  whenIdle(): Promise<void> {
    return this.waitFor(Number.MAX_SAFE_INTEGER);
  }

  /** Resolves when all that is under way now has ended, whatever begins meanwhile. */
  whenCaughtUp(): Promise<void> {
    return this.waitFor(this.sequence);
  }

  /** Newest first. */
  describe(limit = Infinity): string[] {
    const names: string[] = [];
    for (let next = this.newest; next && names.length < limit; next = next.older) {
      names.push(next.describe(next.subject as never, next.publication!));
    }
    return names;
  }

  private waitFor(upTo: number): Promise<void> {
    return new Promise((resolve) => (this.newest ? this.waiters.push({ upTo, resolve }) : resolve()));
  }

  private wake(oldest: Activity | undefined): void {
    const reached = oldest?.sequence ?? Infinity;
    this.waiters = this.waiters.filter(({ upTo, resolve }) => {
      if (upTo <= reached) resolve();
      return upTo > reached;
    });
  }
}
