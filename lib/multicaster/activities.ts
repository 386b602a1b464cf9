export interface Activity {
  readonly sequence: number;
  readonly describe: () => string;
  older: Activity | undefined;
  newer: Activity | undefined;
}

/** The work that is under way, oldest first. A linked list, because it changes twice for every waiting publish. */
export class Activities {
  private oldest: Activity | undefined = undefined;
  private newest: Activity | undefined = undefined;
  private sequence = 0;
  private waiters: { readonly upTo: number; readonly resolve: () => void }[] = [];

  begin(describe: () => string): Activity {
    const activity: Activity = { sequence: this.sequence++, describe, older: this.newest, newer: undefined };
    if (this.newest) this.newest.newer = activity;
    else this.oldest = activity;
    return (this.newest = activity);
  }

  end(activity: Activity): void {
    const { older, newer } = activity;
    // Cut loose, so that an ended activity in the old heap does not keep its successors from being collected.
    activity.older = activity.newer = undefined;
    if (newer) newer.older = older;
    else this.newest = older;
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (!older && this.waiters.length > 0) this.wake();
  }

  track<T>(describe: () => string, work: Promise<T>): Promise<T> {
    const activity = this.begin(describe);
    return work.finally(() => this.end(activity));
  }

  get idle(): boolean {
    return !this.oldest;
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
    for (let next = this.newest; next && names.length < limit; next = next.older) names.push(next.describe());
    return names;
  }

  private waitFor(upTo: number): Promise<void> {
    return new Promise((resolve) => (this.idle ? resolve() : this.waiters.push({ upTo, resolve })));
  }

  private wake(): void {
    const reached = this.oldest?.sequence ?? Infinity;
    this.waiters = this.waiters.filter(({ upTo, resolve }) => {
      if (upTo <= reached) resolve();
      return upTo > reached;
    });
  }
}
