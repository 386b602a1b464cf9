import { clearTimeout, setTimeout } from 'node:timers';
import { setImmediate } from 'node:timers/promises';
import { RefusedDataError } from './driver/driver.js';
import { DatabaseTimeoutError } from './sql/errors.js';

const MOST_WRITES = 1000;
const MOST_CHARACTERS = 4_000_000;

interface Write<Item> {
  readonly item: Item;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

interface Batch<Item> {
  readonly writes: Write<Item>[];
  characters: number;
  /** Counts from the batch's first write, or from the target's last success: a long queue of ours is no outage. */
  deadline: number;
  /** Gives up on a batch that still waits. One that is under way is left to the target, which can cancel it. */
  readonly timer: NodeJS.Timeout;
}

export interface BatchTarget<Item> {
  /** Never rejects. */
  whenReady(): Promise<void>;
  store(items: Item[], timeLeftMs: number): Promise<void>;
}

/** Lets concurrent writes share a commit. One batch is under way at a time, so writes keep their order. */
export class WriteBatcher<Item> {
  private readonly batches: Batch<Item>[] = [];
  private isFlushing = false;

  constructor(
    private readonly target: BatchTarget<Item>,
    private readonly timeoutMs: number,
  ) {}

  write(item: Item, characters: number): Promise<void> {
    const batch = this.openBatch();
    batch.characters += characters;
    if (!this.isFlushing) void this.flush();
    return new Promise((resolve, reject) => batch.writes.push({ item, resolve, reject }));
  }

  private openBatch(): Batch<Item> {
    const last = this.batches.at(-1);
    if (last?.writes.length && last.writes.length < MOST_WRITES && last.characters < MOST_CHARACTERS)
      return last;
    const writes: Write<Item>[] = [];
    const giveUp = (): void => rejectAll(writes.splice(0), new DatabaseTimeoutError(this.timeoutMs));
    const deadline = performance.now() + this.timeoutMs;
    const batch = { writes, characters: 0, deadline, timer: setTimeout(giveUp, this.timeoutMs) };
    this.batches.push(batch);
    return batch;
  }

  private async flush(): Promise<void> {
    this.isFlushing = true;
    for (let isFirst = true; this.batches.length > 0; isFirst = false) {
      // Lets the publishers of this turn join, those that the last commit has set free included.
      await setImmediate();
      // They may have kept the event loop for long, and the store has not been asked yet.
      if (isFirst) this.renewDeadlines();
      const { writes, deadline, timer } = this.batches.shift()!;
      await this.target.whenReady();
      clearTimeout(timer);
      if (writes.length > 0) await this.storeAll(writes, deadline);
    }
    this.isFlushing = false;
  }

  private renewDeadlines(): void {
    for (const batch of this.batches) {
      batch.deadline = performance.now() + this.timeoutMs;
      batch.timer.refresh();
    }
  }

  private async storeAll(writes: Write<Item>[], deadline: number): Promise<void> {
    try {
      const timeLeftMs = deadline - performance.now();
      if (timeLeftMs <= 0) throw new DatabaseTimeoutError(this.timeoutMs);
      const items = writes.map(({ item }) => item);
      await this.target.store(items, timeLeftMs);
      for (const { resolve } of writes) resolve();
      this.renewDeadlines();
    } catch (error) {
      // The target knows only what was left of the time.
      if (error instanceof DatabaseTimeoutError)
        return rejectAll(writes, new DatabaseTimeoutError(this.timeoutMs));
      if (writes.length === 1 || !(error instanceof RefusedDataError)) return rejectAll(writes, error);
      const half = Math.ceil(writes.length / 2);
      await this.storeAll(writes.slice(0, half), deadline);
      await this.storeAll(writes.slice(half), deadline);
    }
  }
}

function rejectAll(writes: readonly Write<unknown>[], error: unknown): void {
  for (const { reject } of writes) reject(error);
}
